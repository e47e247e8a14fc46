"""A session description and its media descriptions. Reading never raises; bad lines are skipped."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from types import MappingProxyType
from typing import NamedTuple

from ice.address import Address, canonical, family, is_host
from ice.candidate import Candidate
from ice.description import Credentials, Description
from sdp import formats, grammar
from sdp.attributes import (
    Direction,
    Flag,
    Number,
    RemoteCandidate,
    Text,
    Words,
)
from sdp.formats import Format
from sdp.grammar import number
from sdp.lines import Line, SdpError, Section, word

_DIRECTIONS = {direction.value: direction for direction in Direction}


def _host(text: str) -> str | None:
    text = text.removeprefix("[").removesuffix("]")  # some write IPv6 addresses as in a URI
    return canonical(text) if len(text) < 256 and is_host(text) else None  # a cache keeps the text


class Origin(NamedTuple):
    username: str
    session_id: str
    version: int
    address: str


class Level(Section):
    """What may stand at both levels. Each property sees only the lines of its own level."""

    ice_ufrag = Text("ice-ufrag")
    ice_pwd = Text("ice-pwd")
    ice_options = Words("ice-options")
    end_of_candidates = Flag("end-of-candidates")

    @property
    def connection(self) -> str | None:
        for value in self.values("c"):
            if (fields := grammar.read("c", value)) and (host := _host(fields["ip"].split("/")[0])):
                return host
        return None

    @connection.setter
    def connection(self, host: str) -> None:
        self.set_values("c", [grammar.write("c", version=family(host), ip=word(host))])

    @property
    def direction(self) -> Direction | None:
        return next(filter(None, map(_DIRECTIONS.get, self._names())), None)

    @direction.setter
    def direction(self, direction: Direction | None) -> None:
        for name in _DIRECTIONS.keys() & self._names():
            if _DIRECTIONS[name] is not direction:
                self.set_attribute(name, None)
        if direction:
            self.set_attribute(direction.value, "")

    def bandwidth(self, kind: str) -> int | None:
        for value in self.values("b"):
            if value.startswith(f"{kind}:"):
                return number(value.partition(":")[2], 10**12)
        return None


class Media(Level):
    mid = Text("mid")
    ptime = Number("ptime")
    rtcp_mux = Flag("rtcp-mux")
    ice_mismatch = Flag("ice-mismatch")
    _first: tuple[Line | None, Mapping[str, str]] = None, MappingProxyType({})  # as last read

    @classmethod
    def create(cls, kind: str, port: int, protocol: str, formats: Iterable[str] = ()) -> "Media":
        media = cls()
        payloads = " ".join(map(word, formats))
        kind, protocol = word(kind), word(protocol)
        if number(str(port), 65535) is None:
            raise SdpError(f"{port!r} is not a port")
        line = grammar.write("m", type=kind, port=port, protocol=protocol, payloads=payloads)
        media.set_values("m", [line.rstrip()])
        return media

    def _field(self, name: str) -> str:
        if self._first[0] is not self.lines[0]:
            self._first = self.lines[0], grammar.read("m", self.lines[0].value.strip()) or {}
        return self._first[1].get(name, "")

    @property
    def kind(self) -> str:
        return self._field("type").lower()

    @property
    def port(self) -> int:
        return number(self._field("port"), 65535) or 0

    @property
    def protocol(self) -> str:
        return self._field("protocol")

    @property
    def format_tokens(self) -> list[str]:
        """The formats of the `m=` line as written, which need not be RTP's."""
        return self._field("payloads").split()

    @property
    def formats(self) -> list[Format]:
        maps, parameters = self.attributes("rtpmap"), self.attributes("fmtp")
        return list(formats.read(self._field("payloads"), tuple(maps), tuple(parameters)))

    @formats.setter
    def formats(self, listed: Sequence[Format]) -> None:
        tokens, maps, parameters = formats.write(tuple(listed))
        if tokens != tuple(self.format_tokens):
            self.lines[0] = Media.create(self.kind, self.port, self.protocol, tokens).lines[0]
        self.set_attributes("rtpmap", maps)
        self.set_attributes("fmtp", parameters)

    @property
    def rtcp(self) -> tuple[str | None, int] | None:
        """Address, if one is given, and port (RFC 3605)."""
        value = self.attribute("rtcp")
        fields = grammar.read("rtcp", f"rtcp:{value}") if value else None
        if fields is None or (port := number(fields["port"], 65535)) is None:
            return None
        return _host(fields["address"]), port

    @rtcp.setter
    def rtcp(self, value: tuple[str | None, int] | None) -> None:
        if value is None:
            self.set_attribute("rtcp", None)
            return
        host, port = value
        where = {"netType": "IN", "ipVer": family(host), "address": word(host)} if host else {}
        self.set_attribute("rtcp", grammar.write("rtcp", port=port, **where).partition(":")[2])

    @property
    def candidates(self) -> list[Candidate]:
        found = []
        for value in self.attributes("candidate"):
            with suppress(ValueError):
                found.append(Candidate.parse(value))
        return found

    @candidates.setter
    def candidates(self, candidates: Iterable[Candidate]) -> None:
        values = {candidate: str(candidate) for candidate in candidates}
        for candidate, value in values.items():
            try:
                Candidate.parse(value)
            except ValueError as error:
                raise SdpError(f"the candidate {value!r} is not valid: {error}") from None
            related = (candidate.related_address, candidate.related_port)
            pairs = len(candidate.extensions) + 2 - related.count(None)
            if not value.count(" ") + 1 == len(value.split()) == 8 + 2 * pairs:
                raise SdpError(f"each field of the candidate {value!r} must be one word")
        self.set_attributes("candidate", values.values())

    @property
    def unusable_candidates(self) -> list[tuple[str, str]]:
        """The value of each candidate line that cannot be read, and why not."""
        found = []
        for value in self.attributes("candidate"):
            try:
                Candidate.parse(value)
            except ValueError as error:
                found.append((value, str(error)))
        return found

    @property
    def remote_candidates(self) -> list[RemoteCandidate]:
        words = " ".join(self.attributes("remote-candidates")).split()
        found = []
        for component, text, port in zip(words[::3], words[1::3], words[2::3], strict=False):
            if (c := number(component, 256)) and (p := number(port, 65535)) and (h := _host(text)):
                found.append(RemoteCandidate(c, h, p))
        return found

    @remote_candidates.setter
    def remote_candidates(self, candidates: Iterable[RemoteCandidate]) -> None:
        words = " ".join(word(field) for candidate in candidates for field in candidate)
        self.set_attribute("remote-candidates", words or None)


class SessionDescription(Level):
    """`str()` gives the SDP, with every line that was parsed, in its place, and CRLF endings."""

    ice_lite = Flag("ice-lite")
    ice_pacing = Number("ice-pacing")

    def __init__(self, lines: Iterable[Line] = (), media: Iterable[Media] = ()) -> None:
        super().__init__(lines)
        self.media = list(media)
        self.slips: Sequence[str] = ()

    def __str__(self) -> str:
        return super().__str__() + "".join(map(str, self.media))

    @classmethod
    def create(cls, origin: Origin) -> "SessionDescription":
        description = cls([Line("v", "0"), Line("s", "-"), Line("t", "0 0")])
        description.origin = origin
        return description

    @property
    def origin(self) -> Origin | None:
        fields = grammar.read("o", next(iter(self.values("o")), ""))
        if fields is None or (version := number(fields["sessionVersion"], 10**20)) is None:
            return None
        return Origin(fields["username"], fields["sessionId"], version, fields["address"])

    @origin.setter
    def origin(self, origin: Origin) -> None:
        line = grammar.write(
            "o",
            username=word(origin.username),
            sessionId=word(origin.session_id),
            sessionVersion=origin.version,
            netType="IN",
            ipVer=family(origin.address),
            address=word(origin.address),
        )
        self.set_values("o", [line])

    def direction_of(self, media: Media) -> Direction:
        return media.direction or self.direction or Direction.SENDRECV

    def destination_of(self, media: Media, component: int = 1) -> Address | None:
        """Where RTP (1) or RTCP (2) would go without ICE: the default destination."""
        host = media.connection or self.connection
        if host is None or component == 1:
            return (host, media.port) if host else None
        rtcp_host, port = media.rtcp or (None, min(media.port + 1, 65535))
        return rtcp_host or host, port

    def ice_of(self, media: Media) -> Description | None:
        """The ICE attributes that apply, from both levels. None without ufrag and password."""
        ufrag, password = media.ice_ufrag or self.ice_ufrag, media.ice_pwd or self.ice_pwd
        if not ufrag or not password or max(len(ufrag), len(password)) > 256:
            return None
        if not (ufrag + password).isprintable():
            return None
        return Description(
            Credentials(ufrag, password),
            tuple(media.candidates),
            self.ice_lite or media.attribute("ice-lite") is not None,  # some servers put it there
            self.ice_options + media.ice_options,
            self.ice_pacing,
            self.end_of_candidates or media.end_of_candidates,
        )
