"""A key press in the text body of an INFO."""

import re

DTMF_RELAY = "application/dtmf-relay"
# No RFC defines a key in a text body, so devices differ: `Signal=7`, `d=7`, or `7` alone.
KEY_TEXT_TYPES = (DTMF_RELAY, "application/dtmf", "application/vnd.nortelnetworks.digits")
_KEY = r"""["']?(0?[0-9]|1[0-5]|[*#A-D])["']?"""
_NAMED_KEY = re.compile(rf"(?:^|[\s;,])(?:signal|d)[ \t]*[=:][ \t]*{_KEY}(?:[\s;,]|$)", re.I)
_BARE_KEY = re.compile(rf"^[ \t]*{_KEY}(?:[ \t]*\r?$|[ \t]+duration)", re.I | re.M)
_BY_CODE = "0123456789*#ABCD"  # RFC 4733 §3.2


def key_in(body: bytes) -> str | None:
    """The key that a body of one of `KEY_TEXT_TYPES` names, if it names one."""
    text = body.decode("latin-1").replace("\0", "")
    if not (match := _NAMED_KEY.search(text) or _BARE_KEY.search(text)):
        return None
    key = match[1].upper()
    return _BY_CODE[int(key)] if key.isdigit() else key
