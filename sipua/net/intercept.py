"""Users' hooks, which see or change a SIP message on its way out."""

import logging
import re
from collections.abc import Callable, Sequence

Hook = Callable[[str], str | None]

log = logging.getLogger("sipua")


def intercepted(data: bytes, hooks: Sequence[Hook]) -> bytes:
    """Pass a message through each hook. The result is empty if a hook drops it.

    A hook that raises or returns None leaves the message as it was.
    """
    for hook in hooks:
        try:
            text = hook(data.decode(errors="surrogateescape")) if data else None
            if text is not None:
                data = _with_length(text.encode(errors="surrogateescape"), data)
        except Exception:
            log.warning("a hook given to intercept() failed", exc_info=True)
    return data


def _with_length(data: bytes, before: bytes) -> bytes:
    """Correct Content-Length if a hook has changed the body."""
    head, gap, body = data.partition(b"\r\n\r\n")
    if body == before.partition(b"\r\n\r\n")[2]:
        return data  # so a wrong length can be sent on purpose
    return re.sub(rb"(?im)^(content-length *: *)[0-9]+", rb"\g<1>%d" % len(body), head) + gap + body
