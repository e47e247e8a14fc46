"""Watches a call's ICE: reports what happens, and decides when a restart would help."""

from collections.abc import Callable

from ice import events as ice_events
from ice.candidate import Candidate
from ice.clock import Timer
from ice.sessions.failure import RECOVERABLE, IceFailure
from ice.sessions.session import IceSession, Named, SessionState
from ice.streams.inflow import InflowState
from sdp import Direction
from sipua.events import CandidateInfo, IceFailed, IceSelected
from sipua.negotiation.context import NegotiationContext
from sipua.negotiation.streams.media_stream import MediaStream
from sipua.negotiation.wishes import Wishes

LATE_CANDIDATES_AFTER = 2.0
MAX_RESTARTS_A_MINUTE = 5
TOO_SOON_TO_TELL = 1.0


class Supervisor:
    """`failure` is the latest one of the main stream. `on_due` says that a review is due."""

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
        self._answered = self._broke_silence = False
        self._towards: str = original._towards if original else towards
        self._source: str | None = original._source if original else None
        self._restarts: list[float] = []  # when those of the last minute were
        self._late: dict[
            int, IceSession
        ] = {}  # by stream, the last one restarted for its candidates
        self._timer = Timer(self._clock, on_due)

    @property
    def has_moved(self) -> bool:
        """Whether the peer now lies behind another of our addresses than at the last gathering."""
        return self._context.env.network.route(self._towards) != self._source

    def begin_gathering(self, towards: str | None = None) -> str:
        """Note which way the next SIP hop lies, and return its address."""
        self._towards = towards or self._towards
        self._source = self._context.env.network.route(self._towards)
        return self._towards

    def ice_event(self, event: ice_events.Event, *, main: bool, controlling: bool) -> Wishes:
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
        """The restart that is due, if there is one."""
        return self._for_late_candidates(streams, stranded) or self._for_silence(streams)

    def unconfirmed(self, stream: MediaStream, named: Named) -> Wishes:
        """The peer's final offer names a pair that is not valid for us (RFC 8839 §4.4.2)."""
        harmless = named is Named.UNKNOWN and stream.transport.connected
        if harmless or not self._may_restart():
            return Wishes()
        return Wishes(restart={stream.index: "path-lost"})

    def network_changed(self, streams: list[MediaStream]) -> Wishes:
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
        """The call is ending. If ICE has had its chance and there is no path, say why."""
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
            self._context.trace.find(failure.cause, failure.explanation)
            self._context.emit(
                IceFailed, stream=stream, cause=failure.cause, explanation=failure.explanation
            )

    def close(self) -> None:
        self._timer.cancel()

    def _for_late_candidates(
        self, streams: list[MediaStream], stranded: Callable[[MediaStream], float | None]
    ) -> Wishes:
        """Candidates that came too late for the SDP may be the ones that the call needs."""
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
        """A restart tries every pair again, and offers the likeliest address as the default.

        It is done once in a call, as the peer may just have nothing to say.
        """
        for stream in streams if self._answered and not self._broke_silence else ():
            ice, agreement = stream.transport.ice, stream.agreement
            silent = ice is not None and ice.inflow.flow is InflowState.SILENT
            if silent and agreement and agreement.direction is Direction.SENDRECV:
                self._broke_silence = True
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
