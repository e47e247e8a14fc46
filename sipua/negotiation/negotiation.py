"""The offer/answer state machine of one dialog, and the ICE agent that it drives."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from enum import Enum, auto
from operator import attrgetter

from ice import events as ice_events
from ice.agent import Agent
from ice.clock import Timer
from ice.dialects import Dialect
from ice.errors import IceError
from ice.sessions.session import Named, SessionState
from sdp import SdpError, SessionDescription
from sipua.events import Held, IceRestarted, Resumed
from sipua.negotiation.context import NegotiationContext, UnacceptableError
from sipua.negotiation.descriptions.anat import Anat
from sipua.negotiation.descriptions.blocks import Blocks
from sipua.negotiation.descriptions.lines import MediaLines
from sipua.negotiation.descriptions.writer import Writer
from sipua.negotiation.dialect import dialect_for, named_in, remark_on, speaking
from sipua.negotiation.streams.media_stream import MediaStream, Reading
from sipua.negotiation.streams.precondition import Precondition
from sipua.negotiation.supervisor import Supervisor
from sipua.negotiation.trickle import Trickle
from sipua.negotiation.wishes import Wishes

MAX_STREAMS = 4
RACE_PATIENCE = 5.0  # for the check that a final offer has overtaken

Done = Callable[[SessionDescription | UnacceptableError], None]

_agreement = attrgetter("agreement")


class Phase(Enum):
    STABLE = auto()
    MAKING_OFFER = auto()
    OFFERED = auto()
    MAKING_ANSWER = auto()
    CLOSED = auto()


class Negotiation:
    """`on_change` says to look again at `offer_needed`, the streams and the supervisor's verdict.

    It and each `done` are called from a timer, and so never in the middle of anything.
    `towards` is the address of the next SIP hop.
    """

    def __init__(
        self, context: NegotiationContext, towards: str, on_change: Callable[[], None]
    ) -> None:
        self.phase = Phase.STABLE
        self.wishes = Wishes()
        self.on_change = on_change
        self.towards = towards
        self.peer_trickles = False
        self.holding = False
        self.held = False
        self.exclusive = True  # no other dialog shares our candidates
        self.fatal: UnacceptableError | None = None  # the call cannot go on
        self.supervisor = Supervisor(context, self.poke)
        self._configured = context
        self._lines = MediaLines()
        self._speak(named_in(context.config))
        self._granting = Wishes()  # those that the offer under way is for
        self._offer: SessionDescription | None = None
        self._readings: dict[MediaStream, Reading] = {}
        self._restarting: dict[int, str] = {}
        self._gathering: set[MediaStream] = set()
        self._solicited = False
        self._encrypted = False
        self._failure: UnacceptableError | None = None
        self._done: Done | None = None
        self._step = Timer(context.env.clock, self._run)
        self._race = Timer(context.env.clock, self._run)

    @property
    def streams(self) -> list[MediaStream]:
        return self._lines.streams

    @property
    def agreed(self) -> list[MediaStream]:
        """The streams that carry media. The first is the main one."""
        return list(filter(_agreement, self._lines.streams))

    @property
    def has_mandatory_precondition(self) -> bool:
        """Of the offer that is being answered."""
        return any(r.precondition and r.precondition.mandatory for r in self._readings.values())

    @property
    def has_moved(self) -> bool:
        return self.supervisor.has_moved(self.towards)

    @property
    def offer_needed(self) -> bool:
        agreed = self.agreed if self.phase is Phase.STABLE else []
        if agreed and self.wishes:
            return True
        concluded, final_offer_due = True, False
        for stream in agreed:
            if stream.owes_word_of_precondition:
                return True
            if session := stream.transport.session:
                concluded &= session.state is not SessionState.RUNNING
                final_offer_due |= stream.transport.final_offer_due
        return concluded and final_offer_due

    def poke(self) -> None:
        """Have everything looked at again, soon."""
        if self.phase is not Phase.CLOSED and not self._step.running:
            self._step.start(0)

    def wish(self, wishes: Wishes) -> None:
        if not self.agent.dialect.restarts:
            wishes = replace(wishes, restart={})
        self.wishes = self.wishes.then(wishes)
        self.poke()

    def fork(self, on_change: Callable[[], None]) -> "Negotiation":
        """A negotiation of its own for one answer to our first offer (RFC 8839 §7.3)."""
        fork = Negotiation(self._context, self.towards, on_change)
        fork.phase, fork.exclusive = self.phase, False
        fork.agent.follow(self.agent)
        fork.supervisor.source = self.supervisor.source
        fork._blocks = copy(self._blocks)
        fork._writer = Writer(self._context, fork._blocks, self._writer)
        context, agent = self._context, fork.agent
        fork._lines.set(
            [MediaStream(context, agent, s.index, fork.poke, s) for s in self._lines.streams]
        )
        return fork

    def make_offer(self, done: Done, *, solicited: bool = False) -> None:
        """`solicited` is for an INVITE without an offer: everything, afresh (RFC 8839 §7.5)."""
        self._begin(Phase.MAKING_OFFER, done)
        wishes = self._granting = self.wishes
        self.wishes, self._offer = Wishes(), None
        lines = self._lines
        for index in wishes.remove:
            lines.remove(index)
        for _ in range(min(wishes.add, MAX_STREAMS - len(lines.streams)) if lines.all else 1):
            self._add_stream()
        for stream in lines.streams:
            self._prepare_offer(stream, wishes.restart.get(stream.index), solicited=solicited)
        self._granting = replace(wishes, codec=None) if solicited else wishes
        self._solicited = solicited
        self._gather(may_trickle=self.trickle.is_dependable() or not self.agreed)

    def accept_answer(self, answer: SessionDescription) -> None:
        """Raises UnacceptableError, after which the offer counts as refused."""
        self._context.trace.add("sdp", "answer received", answer)
        if not self.agreed:
            remark_on(self._configured, answer)
        answer = self._blocks.read_answer(answer)
        try:
            readings = self._read_answer(answer)
        except UnacceptableError:
            self.rollback()
            raise
        for stream in self._lines.streams:
            if stream not in readings:
                self._lines.declined_by(answer, stream)
        if self._granting.hold is not None and self._granting.hold != self.holding:
            self.holding = self._granting.hold
            self._context.emit(Held if self.holding else Resumed, by="local")
        self._complete(readings, is_offer=False)

    def accept_offer(self, offer: SessionDescription) -> SessionDescription:
        """Begin to gather for the answer. Raises UnacceptableError, having changed nothing.

        Returns the offer with one line for each stream, which is what their indices count.
        """
        self._context.trace.add("sdp", "offer received", offer)
        lines = self._lines
        if not lines.all:
            remark_on(self._configured, offer)
            dialect = dialect_for(self._configured, offer)
            if dialect is not named_in(self._context.config):
                self._speak(dialect)
        offer = self._blocks.read_offer(offer)
        if len(offer.media) < len(lines.all):
            raise UnacceptableError("bad-sdp", "the offer has fewer m= lines than the last one")
        self._begin(Phase.MAKING_ANSWER, None)
        self._offer = offer
        lines.set([*offer.media])
        problem = UnacceptableError("no-audio", "the offer has no audio stream")
        for index, media in enumerate(offer.media):
            if media.kind != "audio" or not media.port or len(self._readings) == MAX_STREAMS:
                continue
            old = lines.stream_before(index)
            stream = old or MediaStream(self._context, self.agent, index, self.poke)
            try:
                self._readings[stream] = self._read(stream, offer, is_offer=True)
                lines.put(index, stream)
            except UnacceptableError as error:
                problem = error
                if stream is not old:
                    stream.close()
        if not self._readings:
            self.rollback()
            raise problem
        lines.decline_the_rest()
        self._prepare_answer()
        return offer

    def make_answer(self, done: Done) -> None:
        """The answer to the accepted offer. Checks begin as it is handed to `done`."""
        self._done = done
        self._race.start(RACE_PATIENCE)
        self.poke()

    def rollback(self, *, try_again: bool = False) -> None:
        """Go on as if the exchange under way had never begun (RFC 3264 §8, RFC 8839 §4.4)."""
        if self.phase in (Phase.STABLE, Phase.CLOSED):
            return
        if self.phase is Phase.OFFERED:
            self.agent.withdraw()
        self._lines.rollback()
        for stream in self._lines.streams:
            stream.transport.withdraw()
            if try_again:
                stream.transport.repeat_final_offer()
        if try_again:
            self.wishes = self._granting.then(self.wishes)
        self._finish()

    def accept_fragment(self, fragment: SessionDescription) -> None:
        if self.agent.dialect.trickles:
            self.trickle.accept(fragment)
            self.poke()

    def become_exclusive(self) -> None:
        """The other forks have ended, so RTCP's candidates can go if they are not used."""
        self.exclusive = True
        for stream in self.agreed:
            stream.transport.become_exclusive()

    def network_changed(self) -> None:
        self.wish(self.supervisor.network_changed(self._lines.streams, self.towards))

    def close(self) -> None:
        if self.phase is not Phase.CLOSED:
            self.rollback()
            self.phase = Phase.CLOSED
            self.supervisor.close()
            for stream in self._lines.streams:
                stream.close()
            self._step.cancel()

    def _speak(self, dialect: Dialect) -> None:
        self._context = context = speaking(self._configured, dialect)
        self._blocks = Anat(context) if dialect.block_for_each_family else Blocks()
        self._writer = Writer(context, self._blocks)
        self.agent = Agent(
            context.env, context.config.ice, self._ice_event, context.trace.note("ice")
        )
        self.trickle = Trickle(context, self.agent, self._lines, lambda: self.peer_trickles)

    def _begin(self, phase: Phase, done: Done | None) -> None:
        self.phase, self._done, self._solicited, self._failure = phase, done, False, None

    def _add_stream(self) -> None:
        lines, config = self._lines, self._context.config
        stream = MediaStream(self._context, self.agent, lines.free_index(), self.poke)
        if config.ice.mode != "off" or config.media.srtp == "dtls":
            stream.mid = lines.free_mid(stream.index)
        if config.ice.precondition and not lines.all:
            stream.precondition = Precondition()
        lines.put(stream.index, stream)

    def _prepare_offer(self, stream: MediaStream, restart: str | None, *, solicited: bool) -> None:
        """`restart` is the reason for one, if it has been wished for."""
        transport = stream.transport
        if self.agent.dialect.restarts and not restart:
            if solicited:
                restart = "peer"
            elif transport.ice and transport.ice.state is SessionState.FAILED:
                restart = "failed"
            elif transport.ice is None and transport.ice_was_dropped:  # RFC 8839 §4.4.3.1
                restart = "peer"
        if stream.agreement and not restart:
            return
        stays_plain = stream.agreement and not (
            transport.ice or transport.ice_was_dropped or solicited
        )
        if self._context.config.ice.mode != "off" and not stays_plain:
            if transport.session and restart:
                self._restarting[stream.index] = restart
            transport.propose()
        self._gathering.add(stream)

    def _prepare_answer(self) -> None:
        for stream, reading in self._readings.items():
            transport = stream.transport
            if stream.restarts(reading):
                if transport.session:
                    self._restarting[stream.index] = "peer"
                transport.propose()
                self._gathering.add(stream)
            elif reading.transport.ice is None and not transport.serves_plainly(reading.transport):
                self._gathering.add(stream)
        self._gather(may_trickle=self.trickle.is_dependable(self._offer))

    def _gather(self, *, may_trickle: bool) -> None:
        wait = self._context.config.ice.trickle != "full" or not may_trickle
        self.supervisor.gathering(self.towards)
        gathering = self._gathering

        def gather(stream: MediaStream) -> None:
            def done() -> None:
                gathering.discard(stream)
                self.poke()

            reading = self._readings.get(stream)
            offer = reading.transport if reading else None
            stream.transport.gather(done, self.towards, offer, wait=wait)

        try:
            for stream in [s for s in self._lines.streams if s in gathering]:
                gather(stream)
        except IceError as error:
            self._failure = UnacceptableError(error.cause, error.explanation, 503)
        self.poke()

    def _read(self, stream: MediaStream, sdp: SessionDescription, *, is_offer: bool) -> Reading:
        reading = stream.read(sdp, sdp.media[stream.index], is_offer=is_offer)
        if self._encrypted and not reading.terms.method:
            words = "the call is encrypted, and a stream in the clear cannot join it"
            raise UnacceptableError("srtp-mismatch", words)
        return reading

    def _read_answer(self, answer: SessionDescription) -> dict[MediaStream, Reading]:
        readings = {
            stream: self._read(stream, answer, is_offer=False)
            for stream in self._lines.streams
            if stream.index < len(answer.media) and answer.media[stream.index].port
        }
        if not readings:
            raise UnacceptableError("no-audio", "the answer declines our audio")
        return readings

    def _ice_event(self, event: ice_events.Event) -> None:
        if self.phase is not Phase.CLOSED:
            streams, controlling = self.agreed or self._lines.streams, self.agent.role.controlling
            main = not streams or event.stream == streams[0].index
            self.wish(self.supervisor.ice_event(event, main=main, controlling=controlling))

    def _run(self) -> None:
        done = self._done
        if done and (self._failure or not (self._gathering or self._awaits_checks())):
            self._done = None
            done(self._write())
        if self.phase is Phase.CLOSED:
            return
        agreed = self.agreed
        for stream in agreed:
            if failure := stream.rtp.encryption.failure:
                self.fatal = UnacceptableError("dtls-failed", failure)
        if self.phase is Phase.STABLE:
            remedy = self.supervisor.review(agreed, self.trickle.stranded_from)
            if remedy and self.agent.dialect.restarts:
                self.wishes = self.wishes.then(remedy)
        self.on_change()

    def _awaits_checks(self) -> bool:
        """The race of a final offer with its checks (RFC 8839 §4.4.2)."""
        verdicts = {stream: stream.confirms(reading) for stream, reading in self._readings.items()}
        if Named.PENDING in verdicts.values() and self._race.running:
            return True
        for stream, named in verdicts.items():
            if named is Named.VALID:
                continue
            if self.agent.dialect.strict_final_offer:
                words = "the final offer names a pair that our checks have not found"
                self._failure = self.fatal = UnacceptableError("ice-failed", words)
            elif named is not Named.UNKNOWN or not stream.transport.connected:
                self.wishes = self.supervisor.named_pair_failed(stream).then(self.wishes)
        return False

    def _write(self) -> SessionDescription | UnacceptableError:
        try:
            if self._failure:
                raise self._failure
            return self._write_answer(self._offer) if self._offer else self._write_offer()
        except IceError as error:
            failure = UnacceptableError(error.cause, error.explanation, 503)
        except SdpError as error:  # something of the peer's that we must repeat, and cannot
            failure = UnacceptableError("bad-sdp", f"the SDP is malformed: {error}")
        except UnacceptableError as error:
            failure = error
        self.rollback()
        return failure

    def _write_offer(self) -> SessionDescription:
        wishes = self._granting
        hold = self.holding if wishes.hold is None else wishes.hold
        lines = []
        for line in self._lines.all:
            if isinstance(line, MediaStream):
                everything = self._solicited or line.agreement is None
                chosen = (wishes.codec,) if wishes.codec else None
                line = line.write_offer(self._context.codecs if everything else chosen, hold=hold)
            lines.append(line)
        self.agent.initiate()
        self.phase = Phase.OFFERED
        offer = self._writer.write(lines, self._lines.streams)
        final = any(media.remote_candidates for media in lines) and not wishes and bool(self.agreed)
        kind = "restart offer" if self._restarting else "final offer" if final else "offer"
        self._context.trace.add("sdp", f"{kind} sent", offer)
        return offer

    def _write_answer(self, offer: SessionDescription) -> SessionDescription:
        lines = []
        for line in self._lines.all:
            if isinstance(line, MediaStream):
                line = line.write_answer(self._readings[line], hold=self.holding)
            lines.append(line)
        answer = self._writer.write(lines, self._lines.streams, offer)
        self._context.trace.add("sdp", "answer sent", answer)
        self._complete(self._readings, is_offer=True)
        return answer

    def _complete(self, readings: dict[MediaStream, Reading], *, is_offer: bool) -> None:
        self._blocks.commit()
        for stream in self._lines.close_removed():
            self.wishes.remove.discard(stream.index)
        if ice := next((r.transport.ice for r in readings.values() if r.transport.ice), None):
            self.agent.meet(ice, initiating=not is_offer)
        for reason in dict.fromkeys(self._restarting.values()):
            self._context.emit(IceRestarted, reason=reason)
        for index in self._restarting if is_offer else ():
            self.wishes.restart.pop(index, None)  # the peer's restart has done what ours was to do
        for stream, reading in readings.items():
            stream.start(reading, is_offer=is_offer)
            self._encrypted |= bool(reading.terms.method)
        if self.held != (not self.agreed[0].peer_direction.receives):
            self.held = not self.held
            self._context.emit(Held if self.held else Resumed, by="remote")
        if self.exclusive:
            self.become_exclusive()
        self.trickle.exchanged()
        self._finish()

    def _finish(self) -> None:
        self.phase, self._done, self._offer = Phase.STABLE, None, None
        self._granting, self._readings, self._restarting, self._gathering = Wishes(), {}, {}, set()
        self._lines.commit()
        self._race.cancel()
        self.poke()
