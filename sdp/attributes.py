"""The types of attribute values, and descriptors that expose plain attributes."""

from enum import Enum
from typing import NamedTuple

from sdp.grammar import number
from sdp.lines import Section, word


class Direction(Enum):
    """Which way media flows, as seen by the side that wrote the SDP (RFC 3264 §5.1).

    Each member has the booleans `sends` and `receives`.
    """

    SENDRECV = "sendrecv"
    SENDONLY = "sendonly"
    RECVONLY = "recvonly"
    INACTIVE = "inactive"

    def __init__(self, name: str) -> None:
        self.sends = name in ("sendrecv", "sendonly")
        self.receives = name in ("sendrecv", "recvonly")

    @classmethod
    def of(cls, *, sends: bool, receives: bool) -> "Direction":
        """The direction of a side that does or does not send and receive."""
        if sends:
            return cls.SENDRECV if receives else cls.SENDONLY
        return cls.RECVONLY if receives else cls.INACTIVE


class RemoteCandidate(NamedTuple):
    """An entry of `a=remote-candidates`: the peer's address that ICE chose for a component."""

    component: int
    address: str
    port: int


class Flag:
    """An attribute without a value, as a property that is true if the line is there."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, section: Section, _owner: type) -> bool:
        return section.attribute(self._name) is not None

    def __set__(self, section: Section, value: bool) -> None:
        section.set_attribute(self._name, "" if value else None)


class Text:
    """An attribute's value as a property. It is None if absent, and setting None removes it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, section: Section, _owner: type) -> str | None:
        return section.attribute(self._name) or None

    def __set__(self, section: Section, value: str | None) -> None:
        section.set_attribute(self._name, value)


class Number:
    """An attribute's whole number as a property. It is None if absent or unreadable."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, section: Section, _owner: type) -> int | None:
        value = section.attribute(self._name)
        if not value:
            return None
        return number(value.removesuffix("ms").partition(".")[0], 10**10)  # as in 20.0 or 20ms

    def __set__(self, section: Section, value: int | None) -> None:
        section.set_attribute(self._name, None if value is None else str(value))


class Words:
    """The words on all lines of an attribute, as a property. Setting it writes one line."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, section: Section, _owner: type) -> tuple[str, ...]:
        return tuple(" ".join(section.attributes(self._name)).split())

    def __set__(self, section: Section, value: tuple[str, ...]) -> None:
        section.set_attribute(self._name, " ".join(map(word, value)) or None)
