"""[MS-ICE2], the ICE of Lync and Skype for Business. docs/dialects.md has each requirement."""

import re
import zlib
from collections.abc import Sequence
from dataclasses import replace
from random import Random

from ice.address import Address, can_reach, family
from ice.candidate import HOST, SRFLX, TCP, UDP, Candidate, priority, reflexive_of
from ice.checks.messages import Fault, Wire
from ice.checks.pair import Pair
from ice.checks.role import Role
from ice.config import IceConfig, port_range
from ice.description import Credentials, Description
from ice.dialects.base import Dialect
from ice.dialects.microsoft_checks import MicrosoftSession
from ice.sessions.session import IceSession
from ice.stun import classic
from ice.stun.message import Attribute, Class, Method, StunError, StunMessage, fingerprint_of
from ice.tcp import ACTIVE, ACTIVE_PORT, PASSIVE

CANDIDATE_IDENTIFIER, IMPLEMENTATION_VERSION = 0x8054, 0x8070
RFC5389_VERSION = 3  # §3.1.5.2: from this one on, a peer knows the newer format
RETRIED_ERRORS = (401, 430, 431, 432, 500)
MAX_CANDIDATES, MAX_PAIRS, TIMEOUT = 40, 80, 10.0
_TRANSPORTS = {ACTIVE: "tcp-act", PASSIVE: "tcp-pass"}
_TCP_PREFERENCE, _DIRECTION_PREFERENCE = 6, {ACTIVE: 5, PASSIVE: 2}

# The CRC-32 table, with the one entry that early products had wrong (§3.1.4.8.2).
_LEGACY_TABLE = [zlib.crc32(bytes([n]), 0xFFFFFFFF) ^ 0xFFFFFFFF for n in range(256)]
_LEGACY_TABLE[90] = 0x08BBE8EA
_OWN_TCP = re.compile(r"\S+ +\S+ +TCP-(ACT|PASS) ", re.IGNORECASE)


def legacy_fingerprint(data: bytes) -> bytes:
    crc = 0xFFFFFFFF
    for byte in data:
        crc = _LEGACY_TABLE[(crc ^ byte) & 0xFF] ^ crc >> 8
    return (crc ^ 0xFFFFFFFF ^ 0x5354554E).to_bytes(4)


class MicrosoftWire(Wire):
    """The check messages of MS-ICE2, which has an old format and that of RFC 5389.

    Until the peer's first valid message shows which it uses, we send each of ours in all formats.
    """

    consent_replaces_keepalives = False  # §3.1.6.3

    def __init__(self) -> None:
        self._uses_rfc5389: bool | None = (
            None  # whether the peer uses RFC 5389, or None if not yet known
        )
        # The transaction IDs of our checks on pairs that were valid already.
        self._nominations: set[bytes] = set()

    @property
    def peer_gives_consent(self) -> bool:
        return bool(self._uses_rfc5389)  # §3.1.6.5 came with the newer format

    def decode(self, data: bytes) -> StunMessage:
        try:
            return StunMessage.decode(data)
        except StunError:
            if len(data) > 1500 or data[-4:] != legacy_fingerprint(data[:-8]):
                raise
            return StunMessage.decode(data[:-4] + fingerprint_of(data[:-8]))

    def encode(self, message: StunMessage, key: bytes | None) -> list[bytes]:
        if self._uses_rfc5389:
            return [message.encode(key)]
        old = classic.encode(message, key, fingerprint=True)
        if self._uses_rfc5389 is False:
            return [old]
        return list(
            dict.fromkeys([old, old[:-4] + legacy_fingerprint(old[:-8]), message.encode(key)])
        )

    def verify(self, message: StunMessage, key: bytes) -> bool:
        if Attribute.FINGERPRINT not in message.attributes:
            return False
        old = classic.verify(message, key)
        if not old and not message.verify(key):
            return False
        if self._uses_rfc5389 is None:
            version = _version(message)
            # The first products had no version attribute either, so then the signature tells.
            self._uses_rfc5389 = not old if version is None else version >= RFC5389_VERSION
        if message.transaction_id in self._nominations and message.error_code not in (None, 487):
            return False  # §3.1.5.3.3
        return message.kind is Class.REQUEST or _is_acceptable(message, old)

    def check(
        self, rng: Random, pair: Pair, local: Credentials, remote: Credentials, role: Role
    ) -> StunMessage:
        request = self.consent_check(rng, pair, local, remote, role)
        request.attributes[CANDIDATE_IDENTIFIER] = classic.padded(
            pair.base.candidate.foundation.encode()
        )
        if pair.valid:
            self._nominations.add(request.transaction_id)
        return request

    def consent_check(
        self, rng: Random, pair: Pair, local: Credentials, remote: Credentials, role: Role
    ) -> StunMessage:
        request = super().consent_check(rng, pair, local, remote, role)
        request.attributes[IMPLEMENTATION_VERSION] = RFC5389_VERSION.to_bytes(4)
        return request

    def success(self, request: StunMessage, source: Address) -> StunMessage:
        return _with_required_attributes(super().success(request, source), request)

    def failure(self, request: StunMessage, code: int, reason: str) -> StunMessage:
        return _with_required_attributes(super().failure(request, code, reason), request)

    def refusal(self, request: StunMessage, fault: Fault) -> StunMessage | None:
        """§3.1.5.2.2. A consent request, which has no identifier, gets no error (§3.1.6.5)."""
        if Attribute.FINGERPRINT not in request.attributes:
            return None
        if fault is Fault.UNSIGNED:
            return self.failure(request, 401, "Unauthorized")
        if fault is Fault.WRONG_SIGNATURE and CANDIDATE_IDENTIFIER in request.attributes:
            return self.failure(request, 431, "Integrity Check Failure")
        return None

    def keepalive(self, rng: Random) -> bytes:
        """Make a keepalive, which in this dialect is a Binding request (§2.2.3)."""
        attributes: dict[int, bytes] = {Attribute.MESSAGE_INTEGRITY: bytes(20)}
        return StunMessage(Method.BINDING, Class.REQUEST, rng.randbytes(12), attributes).encode(
            fingerprint=False
        )


def _version(message: StunMessage) -> int | None:
    value = message.attributes.get(IMPLEMENTATION_VERSION)
    return None if value is None else int.from_bytes(value)


def _with_required_attributes(response: StunMessage, request: StunMessage) -> StunMessage:
    """Add the attributes that MS-ICE2 wants in every response."""
    response.attributes[Attribute.USERNAME] = request.attributes[Attribute.USERNAME]
    response.attributes[IMPLEMENTATION_VERSION] = RFC5389_VERSION.to_bytes(4)
    return response


def _is_acceptable(response: StunMessage, old: bool) -> bool:
    """Whether to accept a response (§3.1.5.3). If not, its request goes on being retransmitted."""
    if old and Attribute.USERNAME not in response.attributes:
        return False
    if response.kind is Class.ERROR:
        return response.error_code not in RETRIED_ERRORS
    mapped = response.address(Attribute.XOR_MAPPED_ADDRESS)
    return mapped is not None and can_reach(mapped[0], mapped[0])


class Microsoft(Dialect):
    name = "ms-ice2"
    opt_in = True
    keeps_roles_on_restart = True
    restarts = trickles = muxes_rtcp = checks_lite_peers = False
    follows_plain_peers = False  # §3.1.4, §3.1.4.4.1
    final_offer = "always"  # §3.1.4.5
    answers_with_any_default = True  # §3.1.4.2
    final_offer_at_once = True
    strict_final_offer = True  # §3.1.4.6, §3.1.4.7
    prefers_ipv4 = True  # §3.1.4.8.1.1

    def recognises(self, lines: Sequence[str]) -> bool:
        return any(map(_OWN_TCP.match, lines))

    def accepts(self, remote: Description) -> bool:
        return not remote.options  # its agents announce none

    def adapt(self, config: IceConfig) -> IceConfig:
        ports = port_range(config)
        return replace(
            config,
            # MS-ICE2 counts the pairs of both components as one.
            max_pairs=min(config.max_pairs, 2 * MAX_PAIRS),
            timeout=min(config.timeout, TIMEOUT),
            gather_timeout=min(config.gather_timeout, TIMEOUT),
            ports=f"{max(ports[0], 1024)}-{max(ports[-1], 1024)}" if ports else None,
        )

    def wire(self) -> Wire:
        return MicrosoftWire()

    def session_class(self, config: IceConfig) -> type[IceSession]:
        return MicrosoftSession

    def host_kinds(self, config: IceConfig, component: int, *, tcp: bool) -> list[str]:
        """The kinds of base to open (§3.1.4.8.1.3). RTCP has no TCP base of its own."""
        over_tcp = [ACTIVE] if config.udp else [ACTIVE, PASSIVE]
        return ([UDP] if config.udp else []) + (over_tcp if component == 1 else [])

    def prioritised(self, host: Candidate) -> Candidate:
        """Give a TCP candidate the priority of §3.1.4.8.1.4.

        UDP and TCP have the same type preference here, so TCP is ranked lower by its local
        preference (§4).
        """
        if host.tcp_type is None:
            return host
        rest = (family(host.address) == 4) << 8 | host.priority >> 8 & 0xFF
        local = _TCP_PREFERENCE << 12 | _DIRECTION_PREFERENCE[host.tcp_type] << 9 | rest
        return replace(host, priority=priority(HOST, UDP, local, host.component))

    def goes_on(self, session: IceSession, remote: Description) -> bool:
        # The example in §4 changes its credentials in the final offer, and means no restart.
        return True

    def one_tcp_connection(self, candidate: Candidate) -> bool:
        return candidate.transport == TCP

    def write(self, description: Description) -> list[str]:
        ours = description.candidates
        written = [c for c in ours if c.transport == UDP]
        for candidate in (c for c in ours if c.transport == TCP):
            transport = _TRANSPORTS[candidate.tcp_type or ACTIVE]
            first = replace(_with_usable_port(candidate, ours), transport=transport, extensions=())
            written += [first, replace(first, component=2, priority=first.priority - 1)]
        # Relayed and reflexive ones first, as the default is among them.
        foundations = dict.fromkeys(
            c.foundation for c in sorted(written, key=lambda c: c.type == HOST)
        )
        kept = list(foundations)[:MAX_CANDIDATES]
        return [str(candidate) for candidate in written if candidate.foundation in kept]

    def read(self, lines: Sequence[str], usual: Description | None) -> Description | None:
        if usual is None:
            return None
        kinds = {transport: kind for kind, transport in _TRANSPORTS.items()}
        candidates = []
        for candidate in usual.candidates:
            if kind := kinds.get(candidate.transport):
                candidate = replace(candidate, transport=TCP, extensions=(("tcptype", kind),))
            if candidate.transport == UDP or candidate.component == 1:
                candidates.append(candidate)
        return replace(usual, candidates=tuple(candidates))


def _with_usable_port(candidate: Candidate, ours: Sequence[Candidate]) -> Candidate:
    """Replace port 9 of an active TCP candidate, which MS-ICE2 does not allow.

    It takes the port of another candidate on the same address. If that one is UDP (the regular mode
    of MS-ICE2), the candidate is also written as a server-reflexive one.
    """
    if candidate.port != ACTIVE_PORT:
        return candidate
    siblings = [
        c
        for c in ours
        if c.component == 1
        and c.port != ACTIVE_PORT
        and c.type in (HOST, SRFLX)
        and candidate.address in (c.address, c.related_address)
    ]
    sibling = max(siblings, key=lambda c: c.type == SRFLX, default=None)
    if sibling is None or sibling.transport == TCP:
        return replace(candidate, port=sibling.port if sibling else 1024)
    return replace(
        reflexive_of(candidate, SRFLX, sibling.transport_address),
        foundation=candidate.foundation,  # which is what its checks will name (§3.1.4.8.2.4)
        related_port=sibling.related_port or sibling.port,
    )


MS_ICE2 = Microsoft()
