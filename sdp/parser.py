"""Text to lines, and lines to sections."""

import re

from sdp import grammar
from sdp.description import Media, SessionDescription
from sdp.lines import Line, SdpError

MAX_SIZE = 1 << 20
MAX_LINES = 2000
MAX_MEDIA = 128

_LINE_END = re.compile(r"\r\n|\r|\n")  # not str.splitlines, which also splits at U+2028 and others


def parse(text: str | bytes) -> SessionDescription:
    """Raises SdpError if this is not SDP at all. A line that makes no sense is kept as it is."""
    description = parse_fragment(text)
    if not description.lines or description.lines[0].kind != "v":
        raise SdpError("this is not SDP: it does not begin with v=0")
    if description.lines[0].value.strip() != "0":
        raise SdpError(f"SDP version {description.lines[0].value[:20]!r} is not known")
    return description


def parse_fragment(text: str | bytes) -> SessionDescription:
    """The same without the session's first lines, as trickle ICE sends it (RFC 8840 §9)."""
    if len(text) > MAX_SIZE:
        raise SdpError(f"the SDP is too large: the limit is {MAX_SIZE} bytes")
    if isinstance(text, bytes):
        text = text.decode(errors="surrogateescape")
    rows = _LINE_END.split(text.removeprefix("\ufeff").strip("\0"))
    if (count := len(rows) - rows.count("")) > MAX_LINES:
        raise SdpError(f"the SDP has {count} lines, and the limit is {MAX_LINES}")
    description = SessionDescription()
    lines = description.lines
    for position, row in enumerate(map(str.lstrip, rows), 1):
        if row.startswith("m="):
            fields = grammar.read("m", row[2:].strip())
            port = grammar.number(fields["port"], 65535) if fields and fields["protocol"] else None
            if port is None:
                words = f"line {position} is not m=MEDIA PORT PROTOCOL FORMATS: {row[:80]!r}"
                raise SdpError(words)
            if len(description.media) == MAX_MEDIA:
                raise SdpError(f"the SDP has too many m= lines: the limit is {MAX_MEDIA}")
            description.media.append(Media())
            lines = description.media[-1].lines
        if row:
            lines.append(Line(row[0], row[2:]) if row[1:2] == "=" else Line("", row))
    return description
