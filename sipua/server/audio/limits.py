"""The bounds that all of the service's WebSockets have, whichever side opened them."""

import asyncio
import socket
from contextlib import suppress

MAX_MESSAGE = 1 << 20
MAX_UNSENT = 1000  # messages to the other side, past which it is not read until it has caught up
SEND_BUFFER = 1 << 15
CLOSE_PATIENCE = 1.0


def keep_buffer_small(transport: asyncio.BaseTransport) -> None:
    """Otherwise the kernel would buffer minutes of data, and hide that the other side lags."""
    with suppress(OSError):
        raw = transport.get_extra_info("socket")
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER)
