"""The peer's candidates: telling duplicates, learning peer-reflexive ones, resolving names."""

from collections.abc import Callable
from dataclasses import replace

from ice.address import Address, family, is_loopback
from ice.candidate import PRFLX, TCP, Candidate, foundation
from ice.checks.allowance import LOOKUP_COST, Allowance
from ice.checks.responder import InboundCheck
from ice.clock import Cancellable
from ice.environment import Network, Note
from ice.tcp import OPPOSITE

MAX_LOOKUPS = 16

Identity = tuple[int, str, str | None, Address]


def identity(candidate: Candidate) -> Identity:
    tcp_type = candidate.tcp_type if candidate.transport == TCP else None
    return candidate.component, candidate.transport, tcp_type, candidate.transport_address


def peer_reflexive(check: InboundCheck) -> Candidate:
    """Make the candidate for a check that came from an unknown address (RFC 8445 §7.3.1.3)."""
    local = check.base.candidate
    extensions = (("tcptype", OPPOSITE[local.tcp_type or ""]),) if local.transport == TCP else ()
    return Candidate(
        foundation(PRFLX, str(check.source)),
        local.component,
        local.transport,
        check.priority,
        *check.source,
        PRFLX,
        extensions=extensions,
    )


class Lookups:
    """Resolves those of a session's remote candidates that have a host name, as with mDNS."""

    def __init__(self, network: Network, allowance: Allowance, note: Note) -> None:
        self._network = network
        self._allowance = allowance
        self._note = note
        self._started: dict[Candidate, Cancellable] = {}

    def start(
        self, candidate: Candidate, ours: list[str], found: Callable[[list[Candidate]], None]
    ) -> None:
        """Look the candidate's name up, and pass it to `found` with an IP address in its place.

        `ours` are our own addresses. If the name has none in the same family, `found` is not
        called.
        """
        if candidate in self._started or len(self._started) >= MAX_LOOKUPS:
            return
        if candidate.address != "localhost" and all(map(is_loopback, ours)):
            self._note(f"skipped the candidate {candidate.label}: this call stays on loopback")
            return
        if not self._allowance.spend(LOOKUP_COST):
            self._note(f"skipped the candidate {candidate.label}: too many names and checks")
            return

        def resolved(addresses: list[str]) -> None:
            usable = [ip for ip in addresses if family(ip) in map(family, ours)]
            if usable:
                self._note(f"the candidate {candidate.address} is {usable[0]}")
                found([replace(candidate, address=usable[0])])
            else:
                self._note(f"skipped the candidate {candidate.label}: its name did not resolve")

        self._started[candidate] = self._network.resolve(candidate.address, resolved)

    def cancel(self) -> None:
        for lookup in self._started.values():
            lookup.cancel()
