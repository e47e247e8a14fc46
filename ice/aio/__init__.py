"""ICE on asyncio: the only part of the package with real sockets and timers."""

from ice.aio.transport import Transport

__all__ = ["Transport"]
