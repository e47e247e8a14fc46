"""The values of structured header fields (RFC 3261 §20, §25). Parsers raise ValueError."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from ice.address import Address, canonical, format_host, parse_address
from sipua.sip.uri import Parameters, Uri, find_parameter, format_parameters, parse_uri

MAX_URI = 8192
_LONGEST_SENT_BY = 300  # a host name has at most 253 characters, and caches keep it

TOKEN = r"[A-Za-z0-9.!%*_+`'~-]+"
QUOTED = r'"(?:[^"\\]|\\.)*"'

_PIECE = re.compile(rf'{QUOTED}|<[^<>]*>|[^"<,;]+|.', re.DOTALL)
_NAME_ADDRESS = re.compile(rf'(?:({QUOTED})[ \t]*|([^"<>]*))<([^<>]*)>(.*)', re.DOTALL)
_NUMBER = re.compile(r"\s*0*([0-9]{1,10})(?![0-9])")
_VIA = re.compile(rf"SIP\s*/\s*({TOKEN})\s*/\s*({TOKEN})\s+([^;]+)(.*)", re.IGNORECASE | re.DOTALL)


def split(text: str, separator: str) -> list[str]:
    """At each comma or semicolon that is outside quotes and angle brackets."""
    if separator not in text:
        return [text.strip()]
    if '"' not in text and "<" not in text:
        return list(map(str.strip, text.split(separator)))
    parts: list[list[str]] = [[]]
    position, quotes_close = 0, True
    while position < len(text):
        if text[position] == '"' and not quotes_close:  # searching again would be quadratic
            piece = '"'
        else:
            match = _PIECE.match(text, position)
            assert match
            piece = match[0]
            quotes_close &= piece != '"'
        position += len(piece)
        if piece == separator:
            parts.append([])
        else:
            parts[-1].append(piece)
    return ["".join(part).strip() for part in parts]


def parse_parameters(text: str) -> Parameters:
    """Of `;name=value;flag`. Values keep their quotes."""
    if not text:
        return ()
    before, *parts = split(text, ";")
    if before or not all(parts):
        raise ValueError(f"{text!r} is not a list of parameters")
    parameters = []
    for part in parts:
        name, equals, value = part.partition("=")
        parameters.append((name.strip(), value.strip() if equals else None))
    return tuple(parameters)


def with_parameters(text: str) -> tuple[str, dict[str, str]]:
    """A value such as `active;expires=60`, read leniently."""
    if ";" not in text:
        return text.strip(), {}
    value, *parts = split(text, ";")
    pairs = (part.partition("=") for part in parts)
    return value, {name.strip().lower(): unquote(given.strip()) for name, _, given in pairs}


def on_one_line(text: str) -> str:
    """With a space for each line break or control character."""
    return text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)


def quote(text: str) -> str:
    return '"' + on_one_line(text).replace("\\", "\\\\").replace('"', '\\"') + '"'


def unquote(text: str) -> str:
    if len(text) < 2 or text[0] != '"' or text[-1] != '"':
        return text
    return re.sub(r"\\(.)", r"\1", text[1:-1], flags=re.DOTALL)


def number(text: str | None) -> int | None:
    """The digits at the start of a value such as `120 (busy);duration=60`, if 32 bits hold them."""
    match = _NUMBER.match(text) if text else None
    return int(match[1]) if match and int(match[1]) < 2**32 else None


def _uri(text: str) -> Uri:
    if len(text) > MAX_URI:
        raise ValueError(f"a URI is longer than {MAX_URI} characters")
    return parse_uri(text.strip())


@dataclass(frozen=True, slots=True)
class NameAddress:
    """The value of From, To, Contact, Route and their kin."""

    uri: Uri
    name: str = ""
    parameters: Parameters = ()

    @classmethod
    def parse(cls, text: str) -> "NameAddress":
        """Each message of a dialog has the same ones again, so the latest are remembered."""
        return _name_address(text) if len(text) < 500 else cls._parse(text)

    @classmethod
    def _parse(cls, text: str) -> "NameAddress":
        if match := _NAME_ADDRESS.fullmatch(text.strip()):
            name = unquote(match[1]) if match[1] else match[2].strip()
            return cls(_uri(match[3]), name, parse_parameters(match[4]))
        uri, semicolon, rest = text.partition(";")  # §20: without brackets they are the field's
        return cls(_uri(uri), "", parse_parameters(semicolon + rest))

    def __str__(self) -> str:
        name = f"{quote(self.name)} " if self.name else ""
        return f"{name}<{self.uri}>{format_parameters(self.parameters)}"

    @property
    def tag(self) -> str:
        return find_parameter(self.parameters, "tag") or ""

    def parameter(self, name: str) -> str | None:
        return find_parameter(self.parameters, name)

    def with_tag(self, tag: str) -> "NameAddress":
        others = tuple(p for p in self.parameters if p[0].lower() != "tag")
        return NameAddress(self.uri, self.name, (*others, ("tag", tag)))


_name_address = lru_cache(maxsize=1024)(NameAddress._parse)


@lru_cache(maxsize=256)
def _sent_by(text: str) -> Address:
    return parse_address("".join(text.split()), 0)


class Via(NamedTuple):
    transport: str
    host: str
    port: int | None
    parameters: Parameters = ()
    version: str = "2.0"

    @classmethod
    def parse(cls, text: str) -> "Via":
        match = _VIA.fullmatch(text.strip())
        if not match or len(match[3]) > _LONGEST_SENT_BY:
            raise ValueError(f"{text!r} is not SIP/2.0/TRANSPORT HOST")
        host, port = _sent_by(match[3])
        return cls(match[2].lower(), host, port or None, parse_parameters(match[4]), match[1])

    def __str__(self) -> str:
        sent_by = format_host(self.host) + (f":{self.port}" if self.port else "")
        parameters = format_parameters(self.parameters)
        return f"SIP/{self.version}/{self.transport.upper()} {sent_by}{parameters}"

    @property
    def branch(self) -> str:
        return find_parameter(self.parameters, "branch") or ""

    @property
    def wants_rport(self) -> bool:
        return find_parameter(self.parameters, "rport") is not None

    @property
    def seen_as(self) -> Address | None:
        """Where the next hop says that our request came from (RFC 3581)."""
        received = find_parameter(self.parameters, "received") or self.host
        port = number(find_parameter(self.parameters, "rport"))
        try:
            usable = port and port < 65536 and len(received) < 256  # a cache keeps the text
            return parse_address(received, port or 0) if usable else None
        except ValueError:
            return None

    def stamped(self, source: Address) -> "Via":
        """With `received` and `rport` filled in (§18.2.1, RFC 3581 §4)."""
        rport = self.wants_rport
        if not rport and canonical(self.host) == source[0]:
            return self
        kept = [p for p in self.parameters if p[0].lower() not in ("received", "rport")]
        kept.append(("received", source[0].partition("%")[0]))
        if rport:
            kept.append(("rport", str(source[1])))
        return self._replace(parameters=tuple(kept))
