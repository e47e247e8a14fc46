"""Lines, and a section as a list of them. The text is the truth: typed values are views of it."""

from collections.abc import Iterable
from typing import NamedTuple

_ORDER = "vmosiuepcbtrzka"  # RFC 4566 §5


class SdpError(ValueError):
    """The text is not SDP, or a value cannot be put into it."""


class Line(NamedTuple):
    """`kind` is the letter before `=`, and empty for a line without one."""

    kind: str
    value: str

    def __str__(self) -> str:
        return f"{self.kind}={self.value}" if self.kind else self.value


class Section:
    """The session level, or one media description."""

    def __init__(self, lines: Iterable[Line] = ()) -> None:
        self.lines = list(lines)

    def __str__(self) -> str:
        text = "".join(f"{line}\r\n" for line in self.lines)
        if not text.count("\r") == text.count("\n") == len(self.lines):
            raise SdpError("a Line holds a line break")
        return text

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and str(other) == str(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.lines[0] if self.lines else ''}>"

    def values(self, kind: str) -> list[str]:
        return [line.value.strip() for line in self.lines if line.kind == kind]

    def attributes(self, name: str) -> list[str]:
        """The value of each `a=name`. That of a flag is empty."""
        return [
            value[len(name) + 1 :].strip()
            for kind, value in self.lines
            if kind == "a" and value.startswith(name) and _name(value) == name
        ]

    def attribute(self, name: str) -> str | None:
        return next(iter(self.attributes(name)), None)

    def set_attributes(self, name: str, values: Iterable[str]) -> None:
        """Replace every `a=name`, in the place of the first. An empty value writes a flag."""
        if not name or ":" in name or " " in name:
            raise SdpError(f"{name!r} is not the name of an attribute")
        fresh = [_line("a", f"{name}:{value}" if value else name) for value in values]
        old = [
            i
            for i, (kind, value) in enumerate(self.lines)
            if kind == "a" and value.startswith(name) and _name(value) == name
        ]
        self._replace(old, fresh, len(self.lines))

    def set_attribute(self, name: str, value: str | None) -> None:
        self.set_attributes(name, [] if value is None else [value])

    def set_values(self, kind: str, values: Iterable[str]) -> None:
        """Replace every line of that kind, keeping the order of RFC 4566 §5."""
        later = _ORDER[_ORDER.index(kind) + 1 :]
        old = [i for i, line in enumerate(self.lines) if line.kind == kind]
        after = (i for i, line in enumerate(self.lines) if line.kind and line.kind in later)
        self._replace(old, [_line(kind, value) for value in values], next(after, len(self.lines)))

    def _replace(self, old: list[int], fresh: list[Line], otherwise: int) -> None:
        for index in reversed(old):
            del self.lines[index]
        position = old[0] if old else otherwise
        self.lines[position:position] = fresh


def word(value: object) -> str:
    """A field of a line. With a space in it, it would pass for several."""
    text = str(value)
    if not text or " " in text:
        raise SdpError(f"{text!r} must be one word")
    return text


def _name(attribute: str) -> str:
    return attribute.partition(":")[0].rstrip()


def _line(kind: str, value: str) -> Line:
    # Other parsers also end lines at such characters as U+2028 and U+0085.
    if not value.isprintable():
        raise SdpError(f"{value!r} holds a line break or control character")
    return Line(kind, value)
