"""Parsing SDP text into the lines of a session and of its media descriptions."""

import re
from itertools import islice

from sdp import grammar
from sdp.description import Media, SessionDescription
from sdp.lines import Line, SdpError

MAX_SIZE = 1 << 20
MAX_LINES = 2000
MAX_MEDIA = 128
MAX_SLIPS = 8  # that are noted for one description

_PLAIN_STARTS = frozenset(f"{kind}=" for kind in "vosctba")
_MISSPELLED_KIND = re.compile(r"([vosctbma])[ \t]*=", re.IGNORECASE | re.ASCII)
# Matches at the start of each line that we use, and that does not follow RFC 4566 §9.
_SLIP = re.compile(
    r"""\n(?=[^\n])(?:
        (?![a-z]=)
      | (?=(o=)(?!\S++\ [0-9]++\ [0-9]++\ IN\ IP[46]\ \S++\ *+$))
      | (?=(c=)(?!IN\ IP[46]\ [^\s\[]++\ *+$))
      | (?=(m=)(?![a-z]++\ [0-9/]++(?:\ \S++)++\ *+$))
      | (?=(a=rtpmap)(?!:[0-9]++\ [^\s/]++/[0-9]++(?:/[0-9]++)?\ *+$))
      | (?=(a=fmtp)(?!:\S++\ \S))
      | (?=(a=ptime)(?!:[0-9.]++\ *+$))
      | (?=(a=)(?:[ \t]|(?=[a-z]*+[A-Z])(?i:rtpmap|fmtp|ptime|crypto|send|recv|inactive)))
    )""",
    re.MULTILINE | re.VERBOSE,
)


def parse(text: str | bytes) -> SessionDescription:
    """Parse an SDP. A line that makes no sense is kept as it is, and counts as absent.

    Raises SdpError if the text is not SDP, exceeds a limit, or has an `m=` line that cannot be
    read.
    """
    description = parse_fragment(text)
    first = description.lines[0].kind if description.lines else ""
    if first != "v":
        if first not in ("o", "s", "c") or not description.media:
            raise SdpError("this is not SDP: it does not begin with v=0")
        description.slips = ["it does not begin with v=0", *description.slips]
    if (versions := description.values("v")) and versions[0] != "0":
        raise SdpError(f"SDP version {versions[0][:20]!r} is not known")
    return description


def parse_fragment(text: str | bytes) -> SessionDescription:
    """Parse SDP that need not have the session's first lines, as in trickle ICE (RFC 8840 §9).

    Raises SdpError if the text exceeds a limit, or has an `m=` line that cannot be read.
    """
    if len(text) > MAX_SIZE:
        raise SdpError(f"the SDP is too large: the limit is {MAX_SIZE} bytes")
    if isinstance(text, bytes):
        text = text.decode(errors="surrogateescape")
    text = text.removeprefix("\ufeff").strip("\0").replace("\r\n", "\n").replace("\r", "\n")
    rows = text.split("\n")  # not str.splitlines, which also splits at U+2028 and others
    if (count := len(rows) - rows.count("")) > MAX_LINES:
        raise SdpError(f"the SDP has {count} lines, and the limit is {MAX_LINES}")
    description = SessionDescription()
    lines = description.lines
    for position, row in enumerate(map(str.lstrip, rows), 1):
        if not row:
            continue
        if row[:2] in _PLAIN_STARTS:
            lines.append(Line(row[0], row[2:]))
            continue
        if (row[1:2] != "=" or row[0] < "a") and (kind := _MISSPELLED_KIND.match(row)):
            row = f"{kind[1].lower()}={row[kind.end() :]}"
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
        lines.append(Line(row[0], row[2:]) if row[1:2] == "=" else Line("", row))
    description.slips = _slips("\n" + text)
    return description


def _slips(text: str) -> list[str]:
    """Each line of `text` follows a line feed. The words never quote it, as it may hold keys."""
    slips = []
    for match in islice(_SLIP.finditer(text), MAX_SLIPS):
        position = text.count("\n", 0, match.end())
        kind = f" ({match[match.lastindex]})" if match.lastindex else ""
        slips.append(f"line {position}{kind} does not follow the grammar")
    return slips
