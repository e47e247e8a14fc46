"""Finds the SDP in pasted or saved text, and keeps the line numbers that it has there."""

import codecs
import re

import sdp
from sdp import Line, Media, SdpError, SessionDescription

Level = SessionDescription | Media

_MARKS = (  # UTF-32 comes first, as its byte order mark begins with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COLOUR = re.compile(r"\x1b\[[0-9;]*[mK]")
_WHAT_FOLLOWS = re.compile(r"--|```|v=|SIP/2\.0 |[A-Z]+ \S+ SIP/2\.0$")


class Pasted:
    """The first SDP in a text, which may be a SIP message, a log, JSON or a quoted email.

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
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if b"v\0=\x000" in data:
        odd = data.index(b"v\0=\x000") % 2
        return data.decode("utf-16-be" if odd else "utf-16-le", errors="replace")
    return data.decode("utf-8-sig", errors="replace")


def _rows(text: str) -> list[str]:
    text = _COLOUR.sub("", text)
    if quoted := re.search(r'v=0(?:\\r)?\\n[^"\'\r\n]*', text):  # from JSON or a console
        text = re.sub(r"(\\r)?\\n", "\n", quoted[0]).replace("\\/", "/")
    text = text.replace("\xa0", " ").replace("\0", "").replace("\x1a", "")
    rows = (row for line in text.split("\n") for row in line.rstrip("\r").split("\r"))
    return [row.lstrip("> \t").strip() for row in rows]


def _ends_at(rows: list[str], n: int) -> bool:
    prose = rows[n] and rows[n][1:2] != "=" and not rows[n - 1]
    return bool(prose or _WHAT_FOLLOWS.match(rows[n]))
