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
        self._indexed: list[Line] = []  # `lines` is the user's to change
        self._index: dict[str, list[str]] = {}

    def __str__(self) -> str:
        rows = [f"{kind}={value}\r\n" if kind else f"{value}\r\n" for kind, value in self.lines]
        text = "".join(rows)
        if not text.count("\r") == text.count("\n") == len(rows):
            raise SdpError("a Line holds a line break")
        return text

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and str(other) == str(self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.lines[0] if self.lines else ''}>"

    def values(self, kind: str) -> list[str]:
        return [value.strip() for its_kind, value in self.lines if its_kind == kind]

    def attributes(self, name: str) -> list[str]:
        """The value of each `a=name`. That of a flag is empty."""
        if self._indexed != self.lines:
            self._make_index()
        return list(self._index.get(name.lower(), ()))

    def attribute(self, name: str) -> str | None:
        if self._indexed != self.lines:
            self._make_index()
        values = self._index.get(name.lower())
        return values[0] if values else None

    def set_attributes(self, name: str, values: Iterable[str]) -> None:
        """Replace every `a=name`, in the place of the first. An empty value writes a flag."""
        if not name or ":" in name or " " in name:
            raise SdpError(f"{name!r} is not the name of an attribute")
        fresh, old, key = [], [], name.lower()
        for value in values:
            fresh.append(_line("a", f"{name}:{value}" if value else name))
        for index, (kind, value) in enumerate(self.lines):
            if kind == "a" and key in value.lower() and _attribute_name(value) == key:
                old.append(index)
        if old:
            self._replace(old, fresh)
        else:
            self.lines += fresh

    def set_attribute(self, name: str, value: str | None) -> None:
        self.set_attributes(name, () if value is None else (value,))

    def set_values(self, kind: str, values: Iterable[str]) -> None:
        """Replace every line of that kind, keeping the order of RFC 4566 §5."""
        fresh, old = [_line(kind, value) for value in values], []
        later, place = _ORDER[_ORDER.index(kind) + 1 :], len(self.lines)
        for index, (its_kind, _) in enumerate(self.lines):
            if its_kind == kind:
                old.append(index)
            elif index < place and its_kind and its_kind in later:
                place = index
        if old:
            self._replace(old, fresh)
        else:
            self.lines[place:place] = fresh

    def _replace(self, old: list[int], fresh: list[Line]) -> None:
        for index in reversed(old):
            del self.lines[index]
        self.lines[old[0] : old[0]] = fresh

    def _names(self) -> Iterable[str]:
        """The names of the attributes in lower case, in the order of their first lines."""
        if self._indexed != self.lines:
            self._make_index()
        return self._index.keys()

    def _make_index(self) -> None:
        self._indexed, self._index = self.lines.copy(), {}
        for kind, text in self.lines:
            if kind == "a":
                name, _, value = text.partition(":")
                self._index.setdefault(name.strip().lower(), []).append(value.strip())


def _attribute_name(text: str) -> str:
    return text.partition(":")[0].strip().lower()


def word(value: object) -> str:
    """A field of a line. With a space in it, it would pass for several."""
    text = str(value)
    if not text or " " in text:
        raise SdpError(f"{text!r} must be one word")
    return text


def _line(kind: str, value: str) -> Line:
    # Other parsers also end lines at such characters as U+2028 and U+0085.
    if not value.isprintable():
        raise SdpError(f"{value!r} holds a line break or control character")
    return Line(kind, value)
