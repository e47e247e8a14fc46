"""Finds the SDP in pasted or saved text, and keeps the line numbers that it has there."""

import re

import sdp
from sdp import Line, Media, SdpError, SessionDescription
from sipua.diagnose.reading.logs import COLOUR, encoding_of
from sipua.diagnose.reading.ngrep import NGREP_HEADING, ngrep_payload

Level = SessionDescription | Media

_WHAT_FOLLOWS = re.compile(r"--|```|v=|SIP/2\.0 |[A-Z]+ \S+ SIP/2\.0$")


class Pasted:
    """The first SDP in a text, which may be a SIP message, a log, ngrep's output, JSON or an email.

    `more` is the number of the line on which another SDP begins, if one does. Raises SdpError.
    """

    def __init__(self, data: bytes) -> None:
        rows = _rows(_decode(data))
        if "v=0" not in rows:
            raise SdpError("there is no SDP in it: no line says v=0")
        start = rows.index("v=0")
        ends = (n for n in range(start + 1, len(rows)) if _ends_at(rows, n))
        end = next(ends, len(rows))
        self.more = rows.index("v=0", end) + 1 if "v=0" in rows[end:] else None
        # The empty lines in front make the parser's errors give the line numbers of the file.
        self.sdp = sdp.parse("\n" * start + "\n".join(rows[start:end]))
        numbers = (n + 1 for n in range(start, end) if rows[n])
        self._lines = {
            id(level): [(next(numbers), line) for line in level.lines] for level in self.levels
        }

    @property
    def levels(self) -> list[Level]:
        return [self.sdp, *self.sdp.media]

    def lines(self, level: Level) -> list[tuple[int, Line]]:
        return self._lines[id(level)]

    def attributes(self, level: Level, name: str) -> list[tuple[int, str]]:
        parts = (
            (n, line.value.partition(":")) for n, line in self.lines(level) if line.kind == "a"
        )
        return [(n, value.strip()) for n, (key, _, value) in parts if key.rstrip() == name]

    def line_of(self, level: Level, attribute: str = "") -> int:
        """The line number of an attribute, or if it is absent, that of the level's first line."""
        return [*self.attributes(level, attribute), *self.lines(level)][0][0]


def _decode(data: bytes) -> str:
    if (encoding := encoding_of(data[:4])) in ("utf-16", "utf-32"):
        return data.decode(encoding, errors="replace")
    if b"v\0=\x000" in data:
        odd = data.index(b"v\0=\x000") % 2
        return data.decode("utf-16-be" if odd else "utf-16-le", errors="replace")
    return data.decode("utf-8-sig", errors="replace")


def _rows(text: str) -> list[str]:
    text = COLOUR.sub("", text)
    if quoted := re.search(r'v=0(?:\\r)?\\n[^"\'\r\n]*', text):  # from JSON or a console
        text = re.sub(r"(\\r)?\\n", "\n", quoted[0]).replace("\\/", "/")
    text = text.replace("\xa0", " ").replace("\0", "").replace("\x1a", "")
    printed = [row for line in text.split("\n") for row in line.rstrip("\r").split("\r")]
    rows = [row.lstrip("> \t").strip() for row in printed]
    if "v=0" in rows:
        return rows
    if "v=0." in rows:  # ngrep -W byline prints each CR as a dot
        return ["" if row.startswith("#") else row.removesuffix(".") for row in rows]
    return _unwrapped(printed) or rows


def _unwrapped(rows: list[str]) -> list[str]:
    """The lines from the first SDP on, where ngrep has run them together with two dots between."""
    packets: list[tuple[str, list[str]]] = [("", [])]
    for row in rows:
        if heading := NGREP_HEADING.match(row):
            packets.append((heading["payload"] or "", []))
        elif row.startswith("  "):
            packets[-1][1].append(row)
        elif "v=0.." in row:
            packets.append((row, []))
    lines = "\n\n".join(ngrep_payload(*packet) for packet in packets).split("\n")
    return [line.strip() for line in lines[lines.index("v=0") :]] if "v=0" in lines else []


def _ends_at(rows: list[str], n: int) -> bool:
    prose = rows[n] and rows[n][1:2] != "=" and not rows[n - 1]
    return bool(prose or _WHAT_FOLLOWS.match(rows[n]))
