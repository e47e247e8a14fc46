"""One stream's ICE session, which lasts from an exchange of credentials to the next restart."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Protocol

from ice.address import Address, parse_ip
from ice.base import Base, Path, Receiver
from ice.candidate import PRFLX, Candidate, foundation, reflexive_of
from ice.checks.checklist import Checklist, can_pair
from ice.checks.messages import Wire
from ice.checks.pair import Pair, PairState
from ice.checks.responder import InboundCheck
from ice.checks.role import Role
from ice.checks.scheduler import Scheduler
from ice.clock import Timer
from ice.config import IceConfig
from ice.description import Credentials, Description
from ice.environment import Environment, Note
from ice.gathering.gatherer import Gatherer
from ice.sessions.failure import Evidence, IceFailure, explain
from ice.sessions.remote_candidates import Identity, Lookups, identity, peer_reflexive
from ice.stun.message import StunMessage
from ice.tcp import OPPOSITE

MAX_REMOTE_CANDIDATES = 200
# Seconds that RTCP may still take once RTP has a selected pair: time for three retransmissions.
RTCP_PATIENCE = 5.0


class SessionState(Enum):
    NEW = "new"
    RUNNING = "running"
    COMPLETED = "completed"
    FAILED = "failed"


# docs/architecture.md draws this table. A step that it lacks is a fault in our code.
TRANSITIONS = {
    SessionState.NEW: {"start": SessionState.RUNNING, "end": SessionState.FAILED},
    SessionState.RUNNING: {"select": SessionState.COMPLETED, "end": SessionState.FAILED},
    SessionState.COMPLETED: {"end": SessionState.FAILED},
}


class Named(Enum):
    """What we know of a pair that the peer's final offer names (RFC 8839 §4.4.2)."""

    VALID = "valid"
    PENDING = "pending"  # the offer has overtaken a check, which may yet make it valid
    FAILED = "failed"
    UNKNOWN = "unknown"


class SessionRules(Protocol):
    """What sessions ask of their dialect."""

    def wire(self) -> Wire: ...
    def session_class(self, config: IceConfig) -> "type[IceSession]": ...
    def one_tcp_connection(self, candidate: Candidate) -> bool: ...


@dataclass(frozen=True, slots=True)
class AgentContext:
    """What the sessions of one agent share."""

    env: Environment
    config: IceConfig
    role: Role
    scheduler: Scheduler
    note: Note
    rules: SessionRules


class IceSession(ABC):
    """The part of a session that full and lite agents share: candidates, checklist and state.

    `on_change` is called whenever something may have changed, and always as the last act of a step.
    """

    # Once the session has completed, only the selected candidates are described and kept.
    narrows = True

    def __init__(
        self,
        context: AgentContext,
        gatherer: Gatherer,
        local: Credentials,
        restarts: int,
        receiver: Callable[[Path], Receiver],
        on_change: Callable[[], None],
    ) -> None:
        self.local = local
        self.wire = context.rules.wire()
        self.remote: Credentials | None = None
        self.state = SessionState.NEW
        self.failure: IceFailure | None = None
        self.components: list[int] = []
        self.checklist = Checklist(context.role)
        self.local_candidates: dict[Candidate, Base] = {}
        self.remote_candidates: dict[Identity, Candidate] = {}
        self.sources: set[Path] = set()  # the paths on which the peer's data is accepted
        self.refused_checks = 0
        self.started_at = 0.0
        self.overdue = False  # data flows, but nothing was nominated in time
        self._context = context
        self._note = context.note
        self._gatherer = gatherer
        self._restarts = restarts
        self._receiver = receiver
        self._left_out = 0  # the number of pairs that `max_pairs` excluded
        self._awaits_rtcp = True
        self._rtcp_timer = Timer(context.env.clock, self._stop_waiting_for_rtcp)
        self._on_change = on_change
        self._lookups = Lookups(context.env.network, context.scheduler.allowance, context.note)
        self._checks_timer = Timer(context.env.clock, self._time_is_up)
        gatherer.responder.add(self)

    @property
    def narrowed(self) -> bool:
        return self.narrows and self.state is SessionState.COMPLETED

    @property
    def selected(self) -> list[Pair]:
        """The selected pair of each component that has one."""
        return list(filter(None, map(self.checklist.selected, self.components)))

    @property
    def confirming_nomination(self) -> bool:
        """Whether the peer has nominated a pair on which our own check is still under way."""
        running = self.state is SessionState.RUNNING
        return running and any(pair.use_candidate and pair.undecided for pair in self.checklist)

    def publish(self) -> list[Candidate]:
        """Add newly gathered candidates to the session, and return them.

        Call it when they are about to be signalled, as a candidate is not paired before the peer is
        told of it.
        """
        fresh = self.unpublished()
        self.local_candidates |= fresh
        if fresh and self.state is SessionState.RUNNING:
            self._form_pairs()
        return list(fresh)

    def inherit(self, original: "IceSession") -> None:
        """Start with the candidates that `original` has published, as its offer has forked."""
        self.local_candidates = dict(original.local_candidates)

    def unpublished(self) -> dict[Candidate, Base]:
        known = {(c.transport_address, base) for c, base in self.local_candidates.items()}
        gathered = self._gatherer.candidates.items()
        return {
            self._with_restart_foundation(c): base
            for c, base in gathered
            if (c.transport_address, base) not in known
        }

    def start(self, remote: Description, components: Iterable[int]) -> None:
        self.remote = remote.credentials
        self.components = list(components)
        self._step("start")
        self.started_at = self._context.env.clock.time()
        self._checks_timer.start(self._context.config.timeout)
        self._begin(remote)
        self.add_remote(remote.candidates)
        for check in self._gatherer.responder.take_early(self.local.ufrag, self.remote.ufrag):
            self.receive_check(check)

    def add_remote(self, candidates: Iterable[Candidate]) -> None:
        learned = [candidate for candidate in candidates if self._learn(candidate)]
        if learned and self.state is SessionState.RUNNING:
            self._checks_timer.start(self._context.config.timeout)
            self._form_pairs()
            self._update()

    def confirm(self, component: int, local: Address, remote: Address) -> Named:
        """Select the pair that the peer's final offer names, if it is valid."""
        pairs = [p for p in self.checklist if (p.component, p.path[1]) == (component, remote)]
        for pair in pairs:
            if pair.valid and pair.local.transport_address == local:
                self._adopt(pair)
                return Named.VALID if pair.valid else Named.PENDING  # it may need fresh consent
        if any(pair.undecided for pair in pairs):
            return Named.PENDING
        return Named.UNKNOWN if all(pair.valid for pair in pairs) else Named.FAILED

    def follow(self, path: Path) -> None:
        """Select the pair that the peer's data comes along, if the peer has nominated it too."""
        pair = self.checklist.find(*path)
        if pair and pair.valid and pair.nominated and not self._context.role.controlling:
            self._adopt(pair)

    def explain(self) -> IceFailure:
        return explain(
            Evidence(
                list(self.local_candidates),
                list(self.remote_candidates.values()),
                list(self.checklist),
                self._gatherer.problems,
                self.refused_checks,
                self._context.config.mode == "lite",
                self._gatherer.udp_silent,
                self._left_out,
            )
        )

    def stop_checking(self) -> None:
        """Stop sending checks. The session still answers them, and its pairs still carry data."""
        self._checks_timer.cancel()
        self._rtcp_timer.cancel()
        self._lookups.cancel()

    def close(self) -> None:
        self.stop_checking()
        if self.state is not SessionState.FAILED:
            self._step("end")
        self._gatherer.responder.remove(self)

    def in_role_conflict(self, request: StunMessage) -> bool:
        # Later checks only test consent, and may straddle a restart that swapped the roles.
        settled = self.state in (SessionState.COMPLETED, SessionState.FAILED)
        now = self._context.env.clock.time()
        refused = not settled and self._context.role.must_refuse(request, now)
        if refused:
            self._note(f"role conflict: we stay {self._context.role}, and answer 487")
        return refused

    def has_signalled(self, base: Base, source: Address) -> bool:
        """Whether the peer has signalled a candidate at `source`, and we one on that base."""
        theirs = self._remote_at(base.candidate, source)
        return theirs is not None and base in self.local_candidates.values()

    def accept_data(self, base: Base, source: Address) -> None:
        if len(self.sources) < 2 * self._context.config.max_pairs:
            self.sources.add((base, source))
            if self.remote or source not in base.routes:
                base.routes[source] = self._receiver((base, source))

    def unreachable(self, base: Base, remote: Address | None, reason: str) -> None:
        pairs = [p for p in self.checklist if p.base is base and remote in (None, p.path[1])]
        self.lose(pairs, IceFailure("path-lost", f"The path broke: {reason}."))

    def lose(self, pairs: list[Pair], why: IceFailure) -> None:
        """Mark pairs as failed because they have stopped working.

        If component 1 was using one of them and the time for checks is over, the session fails, and
        only a restart helps.
        """
        in_use = self.checklist.best(1) in pairs
        for pair in pairs:
            pair.cancel_checks()
            pair.state = PairState.FAILED
        if in_use and (self.state is SessionState.COMPLETED or not self._checks_timer.running):
            self._fail(why)
        elif pairs:
            self._update()

    def role_switched(self) -> None:  # noqa: B027
        """React to a change of role. A message is being handled, so do not call `on_change`."""

    @abstractmethod
    def receive_check(self, check: InboundCheck) -> None: ...

    @abstractmethod
    def _begin(self, remote: Description) -> None: ...

    @abstractmethod
    def _form_pairs(self) -> None: ...

    def _step(self, step: str) -> None:
        self.state = TRANSITIONS[self.state][step]

    def _with_restart_foundation(self, candidate: Candidate) -> Candidate:
        """Give a candidate a foundation that differs from those before the last restart.

        Asterisk takes new credentials for a restart only if the candidates differ too.
        """
        if not self._restarts:
            return candidate
        return replace(candidate, foundation=foundation(candidate.foundation, str(self._restarts)))

    def _local_at(self, pair: Pair, mapped: Address) -> Candidate:
        """Our candidate at the address that the peer saw, or a peer-reflexive one (§7.2.5.3.1)."""
        for candidate, base in self.local_candidates.items():
            if base is pair.base and candidate.transport_address == mapped:
                return candidate
        return reflexive_of(pair.base.candidate, PRFLX, mapped)

    def _adopt(self, pair: Pair) -> None:
        """Make this the selected pair of its component, in place of any other."""
        if self.checklist.selected(pair.component) is not pair:
            for other in self.checklist:
                other.nominated &= other.component != pair.component
            pair.nominated = pair.use_candidate = True
            self._update()

    def _possible_pairs(self) -> list[tuple[Base, Candidate]]:
        bases = dict.fromkeys(self.local_candidates.values())
        return [
            (base, remote)
            for base in bases
            if not base.closed and base.candidate.component in self.components
            for remote in self.remote_candidates.values()
            if can_pair(base.candidate, remote)
        ]

    def _pair_of(self, check: InboundCheck) -> Pair | None:
        """The pair that a check came along, made if need be (§7.3.1.3, §7.3.1.4)."""
        local = check.base.candidate
        if local.component not in self.components:
            return None
        self.accept_data(check.base, check.source)
        pair = self.checklist.find(check.base, check.source)
        if pair is None:
            remote = self._remote_at(local, check.source) or peer_reflexive(check)
            pair = self.checklist.add(check.base, remote)
        pair.heard = True
        self.checklist.limit(self._context.scheduler.pairs_per_checklist)
        return self.checklist.find(check.base, check.source)

    def _remote_at(self, local: Candidate, address: Address) -> Candidate | None:
        tcp_type = OPPOSITE.get(local.tcp_type or "")
        return self.remote_candidates.get((local.component, local.transport, tcp_type, address))

    def _learn(self, candidate: Candidate) -> bool:
        """Store a remote candidate, and return whether it is new. A name is resolved first."""
        if not parse_ip(candidate.address):
            if self.state is SessionState.RUNNING:
                ours = [local.address for local in self.local_candidates]
                self._lookups.start(candidate, ours, self.add_remote)
            return False
        key = identity(candidate)
        if key in self.remote_candidates or len(self.remote_candidates) >= MAX_REMOTE_CANDIDATES:
            return False
        self.remote_candidates[key] = candidate
        for pair in self.checklist:  # it may have been known as peer-reflexive until now
            if identity(pair.remote) == key:
                pair.remote = candidate
        return True

    def _update(self) -> None:
        """Complete the session if each component has a selected pair, and report the change."""
        main = self.checklist.selected(1)
        if main and self._context.rules.one_tcp_connection(main.local):
            self.components = [1]
        if self.state is SessionState.RUNNING and main:
            # A component with a valid pair is worth waiting for until it is nominated.
            awaited = [c for c in self.components if self._awaits_rtcp or self.checklist.best(c)]
            if all(map(self.checklist.selected, awaited)):
                self._step("select")
                self._checks_timer.cancel()
                self._rtcp_timer.cancel()
            elif self._awaits_rtcp and not self._rtcp_timer.running:
                self._rtcp_timer.start(RTCP_PATIENCE)
        self._on_change()

    def _stop_waiting_for_rtcp(self) -> None:
        if not all(map(self.checklist.best, self.components)):
            self._note("RTCP has found no pair, so ICE concludes without it")
        self._awaits_rtcp = False
        self._update()

    def _time_is_up(self) -> None:
        """Fail the session, unless it has a valid pair.

        It does not fail sooner even if all its pairs have, as a check from the peer may still bring
        a new one (RFC 8863).
        """
        if self.checklist.best(1):
            # Ending a call whose audio flows would help nobody.
            self._note("ICE did not conclude, but data flows on a valid pair")
            self.overdue = True
            self._on_change()
        else:
            self._fail(self.explain())

    def _fail(self, failure: IceFailure) -> None:
        if self.state is not SessionState.FAILED:
            self.stop_checking()
            self._step("end")
            self.failure = failure
        self._on_change()
