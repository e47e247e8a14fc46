"""Watches a call's ICE: reports what happens, and decides when a restart would help."""

from collections.abc import Callable

from ice import events as ice_events
from ice.candidate import Candidate
from ice.clock import Timer
from ice.sessions.failure import RECOVERABLE, IceFailure
from ice.sessions.session import IceSession, Named, SessionState
from ice.streams.inflow import InflowState
from sdp import Direction
from sipua.events import CandidateInfo, Finding, IceFailed, IceSelected
from sipua.negotiation.context import NegotiationContext
from sipua.negotiation.streams.media_stream import MediaStream
from sipua.negotiation.wishes import Wishes

LATE_CANDIDATES_AFTER = 2.0
MAX_RESTARTS_A_MINUTE = 5
TOO_SOON_TO_TELL = 1.0


class Supervisor:
    """Turns ICE's events into the user's events, and into wishes for a restart.

    `failure` is the main stream's latest failure. `on_due` is called from a timer when it is time
    to call `review` again.
    """

    def __init__(
        self,
        context: NegotiationContext,
        towards: str,
        on_due: Callable[[], None],
        original: "Supervisor | None" = None,
    ) -> None:
        self.failure: IceFailure | None = None
        self._context = context
        self._clock = context.env.clock
        self._reported: IceFailure | None = None
        self._answered = self._restarted_for_silence = False
        self._towards: str = original._towards if original else towards
        self._source: str | None = original._source if original else None
        self._restarts: list[float] = []  # the times of the restarts in the last minute
        # For each stream, the last session that we restarted because of late candidates.
        self._late: dict[int, IceSession] = {}
        self._asked_to_move: set[int] = set()
        self._timer = Timer(self._clock, on_due)

    @property
    def has_moved(self) -> bool:
        """Whether the route to the next SIP hop has a new local address since we last gathered."""
        return self._context.env.network.route(self._towards) != self._source

    def begin_gathering(self, towards: str | None = None) -> str:
        """Remember our local address on the route to the next SIP hop, and return that hop."""
        self._towards = towards or self._towards
        self._source = self._context.env.network.route(self._towards)
        return self._towards

    def ice_event(self, event: ice_events.Event, *, main: bool, controlling: bool) -> Wishes:
        """Report a selected pair or a failure. Returns the restart or removal that is needed."""
        if isinstance(event, ice_events.Selected):
            self._context.trace.add("ice", f"selected {event.local.label} -> {event.remote.label}")
            self._context.emit(
                IceSelected,
                stream=event.stream,
                component=event.component,
                role=event.role,
                local=_info(event.local),
                remote=_info(event.remote),
            )
        elif isinstance(event, ice_events.Failed):
            failure = IceFailure(event.cause, event.explanation)
            self._context.trace.add("ice", event.explanation)
            self.failure = failure if main else self.failure
            if event.cause in RECOVERABLE and self._may_restart():
                return Wishes(restart={event.stream: event.cause})
            self.report(failure, event.stream)
            if not main and controlling:  # RFC 8445 §8.1.2
                return Wishes(remove={event.stream})
        return Wishes()

    def expect_audio(self, streams: list[MediaStream]) -> None:
        """The call has been answered, so silence counts from now."""
        self._answered = True
        for stream in streams:
            if stream.transport.ice:
                stream.transport.ice.inflow.look_again()

    def review(
        self, streams: list[MediaStream], stranded: Callable[[MediaStream], float | None]
    ) -> Wishes:
        """Return a wish for a restart, if late candidates or silence call for one.

        `stranded` gives the time from which a stream has had candidates unknown to the peer.
        """
        return self._for_late_candidates(streams, stranded) or self._for_silence(streams)

    def for_own_ports(self, streams: list[MediaStream]) -> Wishes:
        """Return a wish to move each stream without ICE off the shared port. It is made once."""
        moving = {s.index for s in streams if s.transport.needs_own_port} - self._asked_to_move
        self._asked_to_move |= moving
        if moving:
            words = "the peer has no ICE and cannot use ice.shared_port: offering another port"
            self._context.trace.add("ice", words)
        return Wishes(restart=dict.fromkeys(moving, "address-changed"))

    def unconfirmed(self, stream: MediaStream, named: Named) -> Wishes:
        """Decide on a restart when a final offer names an invalid pair (RFC 8839 §4.4.2)."""
        harmless = named is Named.UNKNOWN and stream.transport.connected
        if harmless or not self._may_restart():
            return Wishes()
        return Wishes(restart={stream.index: "path-lost"})

    def network_changed(self, streams: list[MediaStream]) -> Wishes:
        """Return a wish to restart each stream that has failed, or has a new address or route."""
        moved = self.has_moved
        restart = {}
        for stream in streams:
            transport = stream.transport
            transport.gatherer.drop_vanished()
            failed = (
                transport.session is not None and transport.session.state is SessionState.FAILED
            )
            if moved or failed or transport.has_lost_its_address():
                restart[stream.index] = "address-changed"
        return Wishes(restart=restart)

    def conclude(self, main: MediaStream) -> IceFailure | None:
        """As the call ends, report and return why ICE found no path, if it had time to try."""
        session = main.transport.session
        if session is None or main.transport.connected:
            return None
        unreported = self.failure if self.failure is not self._reported else None
        if session.state is SessionState.RUNNING:
            if self._clock.time() - session.started_at < TOO_SOON_TO_TELL:
                return None
            self.failure = session.explain()
        elif unreported and unreported.cause == "path-lost":
            return None  # the peer closes its TCP connections as it hangs up
        if self.failure:
            self.report(self.failure, main.index)
        return self.failure

    def report(self, failure: IceFailure, stream: int) -> None:
        if failure is not self._reported:
            self._reported = failure
            finding = Finding("warning", failure.cause, failure.explanation)
            self._context.trace.find(finding)
            self._context.emit(
                IceFailed, stream=stream, cause=failure.cause, explanation=failure.explanation
            )

    def close(self) -> None:
        self._timer.cancel()

    def _for_late_candidates(
        self, streams: list[MediaStream], stranded: Callable[[MediaStream], float | None]
    ) -> Wishes:
        """Restart a stream that has no valid pair, if the peer has missed candidates of ours."""
        for stream in streams:
            session = stream.transport.session
            if (
                session is None
                or session.state is not SessionState.RUNNING
                or session.checklist.best(1)
            ):
                continue
            if self._late.get(stream.index) is session:  # the peer may have refused the restart
                continue
            if (since := stranded(stream)) is not None:
                due = since + LATE_CANDIDATES_AFTER
                if self._clock.time() >= due - 0.001:
                    self._late[stream.index] = session
                    return Wishes(restart={stream.index: "late-candidates"})
                self._timer.start_at(due)
        return Wishes()

    def _for_silence(self, streams: list[MediaStream]) -> Wishes:
        """Restart a stream on which nothing arrives, though the peer should be sending.

        A restart tries every pair again, and offers the likeliest address as the default. It is
        done once in a call, as the peer may just have nothing to say.
        """
        for stream in streams if self._answered and not self._restarted_for_silence else ():
            ice, agreement = stream.transport.ice, stream.agreement
            silent = ice is not None and ice.inflow.flow is InflowState.SILENT
            if silent and agreement and agreement.direction is Direction.SENDRECV:
                self._restarted_for_silence = True
                self._context.trace.add("ice", "nothing comes from the peer, on any pair")
                return Wishes(restart={stream.index: "silence"})
        return Wishes()

    def _may_restart(self) -> bool:
        now = self._clock.time()
        self._restarts = [then for then in self._restarts if now - then < 60]
        if len(self._restarts) == MAX_RESTARTS_A_MINUTE:
            return False
        self._restarts.append(now)
        return True


def _info(candidate: Candidate) -> CandidateInfo:
    return CandidateInfo(candidate.type, candidate.address, candidate.port, candidate.transport)
