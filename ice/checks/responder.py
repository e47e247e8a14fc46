"""Answers checks on a set of bases, and finds the session that each belongs to (RFC 8445 §7.3).

Several sessions share the bases when an offer forks, and for a while after a restart.
"""

from dataclasses import dataclass
from typing import Protocol

from ice.address import Address
from ice.base import Base
from ice.checks.messages import Fault, Wire
from ice.description import Credentials
from ice.stun.message import Attribute, Method, StunMessage

MAX_EARLY_CHECKS = 100


@dataclass(frozen=True, slots=True)
class InboundCheck:
    """An authenticated check from the peer, which has been answered with success."""

    base: Base
    source: Address
    local_ufrag: str
    remote_ufrag: str
    priority: int
    use_candidate: bool


class Checked(Protocol):
    """What a `Responder` needs of the sessions whose checks it answers."""

    local: Credentials
    remote: Credentials | None
    refused_checks: int
    wire: Wire

    def in_role_conflict(self, request: StunMessage) -> bool: ...
    def has_signalled(self, base: Base, source: Address) -> bool: ...
    def accept_data(self, base: Base, source: Address) -> None: ...
    def receive_check(self, check: InboundCheck) -> None: ...
    def unreachable(self, base: Base, remote: Address | None, reason: str) -> None: ...


class Responder:
    """Authenticates and answers the checks that arrive, and passes them on to their sessions."""

    def __init__(self, wire: Wire) -> None:
        self.wire = wire
        self.decode = wire.decode
        self.sessions: list[Checked] = []
        self._early: list[InboundCheck] = []
        self._directory: dict[str, Responder] = {}

    def list_in(self, directory: "dict[str, Responder]") -> None:
        """Be in `directory` under the ufrag of each session from now on, for a shared port."""
        self._directory = directory

    def add(self, session: Checked) -> None:
        self.sessions.append(session)
        self._directory[session.local.ufrag] = self

    def remove(self, session: Checked) -> None:
        self.sessions.remove(session)
        if all(other.local.ufrag != session.local.ufrag for other in self.sessions):
            self._directory.pop(session.local.ufrag, None)

    def will_answer(self, request: StunMessage) -> bool:
        """Whether a request is a check for one of the sessions, signed with its password."""
        local_ufrag, remote_ufrag = ufrags_of(request)
        session = self._find(local_ufrag, remote_ufrag)
        if session is None or (session.remote and session.remote.ufrag != remote_ufrag):
            return False
        return request.method == Method.BINDING and session.wire.verify(request, session.local.key)

    def take_early(self, local_ufrag: str, remote_ufrag: str) -> list[InboundCheck]:
        """Remove and return the checks that came before the peer's description did."""
        wanted = (local_ufrag, remote_ufrag)
        taken = [c for c in self._early if (c.local_ufrag, c.remote_ufrag) == wanted]
        for check in taken:
            self._early.remove(check)
        return [check for check in taken if not check.base.closed]

    def claim(self, base: Base, source: Address) -> None:
        """Route data from a new source to the session whose peer has a candidate there.

        Data may come from any of the peer's candidates to any of ours (RFC 8445 §12.2).
        """
        for session in reversed(self.sessions):
            if session.has_signalled(base, source):
                session.accept_data(base, source)
                return

    def unreachable(self, base: Base, remote: Address | None, reason: str) -> None:
        for session in list(self.sessions):
            session.unreachable(base, remote, reason)

    def receive_request(self, base: Base, request: StunMessage, source: Address) -> None:
        if request.method != Method.BINDING or not self.sessions:
            return
        local_ufrag, remote_ufrag = ufrags_of(request)
        session = self._find(local_ufrag, remote_ufrag)
        if session is None or not session.wire.verify(request, session.local.key):
            self._refuse(base, request, source, session)
            return
        if session.remote and session.remote.ufrag != remote_ufrag:
            # Chrome restarts by checking its new ufrag against our old one, before its offer is
            # here. If that succeeds, it never moves to our new one.
            return
        priority = request.integer(Attribute.PRIORITY)
        refusal = _refusal(session, request)
        for data in session.wire.encode(
            refusal or session.wire.success(request, source), session.local.key
        ):
            base.send(data, source)
        if refusal or priority is None:  # some peers leave PRIORITY out of their consent checks
            return
        nominates = Attribute.USE_CANDIDATE in request.attributes
        check = InboundCheck(base, source, local_ufrag, remote_ufrag, priority, nominates)
        if session.remote:
            session.receive_check(check)
        elif check not in self._early:
            self._early.append(check)
            del self._early[:-MAX_EARLY_CHECKS]
            session.accept_data(base, source)  # the peer may send as soon as it has our response

    def _refuse(
        self, base: Base, request: StunMessage, source: Address, session: Checked | None
    ) -> None:
        if Attribute.USERNAME not in request.attributes:
            fault = Fault.NO_USERNAME
        elif not request.signed and session:
            fault = Fault.UNSIGNED
        else:
            fault = Fault.WRONG_SIGNATURE if session else Fault.UNKNOWN_USERNAME
            (session or self.sessions[-1]).refused_checks += 1
        wire = session.wire if session else self.wire
        if refusal := wire.refusal(request, fault):
            base.send(wire.encode(refusal, None)[0], source)

    def _find(self, local_ufrag: str, remote_ufrag: str) -> Checked | None:
        """Find the session that a check is for, among those with our ufrag.

        The one with this peer is preferred, and then one that has no peer yet.
        """
        return max(
            (s for s in reversed(self.sessions) if s.local.ufrag == local_ufrag),
            key=lambda s: 1 if s.remote is None else 2 * (s.remote.ufrag == remote_ufrag),
            default=None,
        )


def ufrags_of(request: StunMessage) -> tuple[str, str]:
    """Our ufrag and the peer's, as a check's USERNAME has them."""
    username = request.attributes.get(Attribute.USERNAME, b"").rstrip(b"\0")
    local, _, remote = username.decode(errors="replace").partition(":")
    return local, remote


def _refusal(session: Checked, request: StunMessage) -> StunMessage | None:
    if unknown := request.unknown_attributes():
        response = session.wire.failure(request, 420, "Unknown Attribute")
        response.attributes[Attribute.UNKNOWN_ATTRIBUTES] = b"".join(n.to_bytes(2) for n in unknown)
        return response
    if session.in_role_conflict(request):
        return session.wire.failure(request, 487, "Role Conflict")
    return None
