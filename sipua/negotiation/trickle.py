"""Trickle ICE: candidates that are sent after their offer or answer (RFC 8838, RFC 8840)."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from ice.agent import Agent
from ice.description import Description
from ice.sessions.session import IceSession, SessionState
from sdp import Media, SessionDescription
from sipua.negotiation import fragment
from sipua.negotiation.context import NegotiationContext
from sipua.negotiation.descriptions.lines import MediaLines
from sipua.negotiation.dialect import named_in
from sipua.negotiation.streams.media_stream import MediaStream

C = TypeVar("C", bound=NegotiationContext)

PACKAGE = "trickle-ice"
MAX_EARLY_FRAGMENTS = 8
# Seconds that checks get after the last fragment, before we restart ICE. They differ by role,
# so that the two sides do not restart at once.
CONTROLLING_PATIENCE, CONTROLLED_PATIENCE = 1.0, 4.0


def assumes_support(context: NegotiationContext) -> bool:
    """Whether our first offer is sent before gathering ends, so that the peer must trickle."""
    settings = context.config.ice
    return (
        settings.trickle == "full" and settings.mode != "off" and named_in(context.config).trickles
    )


def without_assuming(context: C) -> C:
    """Return the context with half trickle in the place of full trickle (RFC 8840 §5.3)."""
    if context.config.ice.trickle != "full":
        return context
    settings = replace(context.config.ice, trickle="half")
    return replace(context, config=replace(context.config, ice=settings))


class Generation:
    """The candidates that the two sides have exchanged for one stream, until ICE restarts."""

    def __init__(self, session: IceSession, described: Description) -> None:
        self.session = session
        self.told = described  # our candidates as sent in SDP and fragments, in that order
        self._peer_has_ended = False
        self._in_sdp = set(described.candidates)

    @property
    def open(self) -> bool:
        """Whether candidates may still be trickled, which ends at nomination (RFC 8838 §13)."""
        if self.session.state not in (SessionState.NEW, SessionState.RUNNING):
            return False
        return not any(p.nominated or (p.use_candidate and p.valid) for p in self.session.checklist)

    @property
    def ended(self) -> bool:
        """Whether both sides have sent end-of-candidates."""
        return self.told.complete and self._peer_has_ended

    @property
    def exceeds_sdp(self) -> bool:
        """Whether we use a candidate that no offer or answer has held."""
        used = self.session.local_candidates.items()
        return any(c not in self._in_sdp and not base.closed for c, base in used)

    def extend(self, now: Description) -> bool:
        """Add new candidates to `told`, and return whether it has changed.

        Candidates that we have released keep their places in it (RFC 8840 §6).
        """
        before = self.told
        candidates = tuple(dict.fromkeys(before.candidates + now.candidates))
        if not before.complete:
            self.told = replace(before, candidates=candidates, complete=now.complete)
        return self.told != before

    def signalled(self, described: Description) -> None:
        """Record the candidates that we have sent in an offer or answer."""
        self._in_sdp.update(described.candidates)
        self.extend(described)

    def receive(self, remote: Description) -> None:
        """Give ICE the peer's candidates, unless they follow end-of-candidates (RFC 8838 §14)."""
        if not self._peer_has_ended:
            self.session.add_remote(remote.candidates)
        self._peer_has_ended |= remote.complete

    def receive_end(self) -> None:
        self._peer_has_ended = True


class Trickle:
    """Decides which fragments to send in one dialog, and applies those of the peer.

    `tagged` tells whether the peer's SIP headers have announced support for trickle ICE.
    """

    def __init__(
        self,
        context: NegotiationContext,
        agent: Agent,
        lines: MediaLines,
        tagged: Callable[[], bool],
    ) -> None:
        self._context = context
        self._agent = agent
        self._lines = lines
        self._tagged = tagged
        self._generations: dict[MediaStream, Generation] = {}
        self._early: list[SessionDescription] = []
        self._announced: bool | None = None  # by the peer's latest SDP, once there is one
        self._usable = context.config.ice.trickle != "off"
        self._heard = False
        self._whole_sdp = False
        self._last: list[Generation] = []  # the generations in our latest fragment
        self._must_resend = False
        self._awaited = False
        self._active_at = 0.0  # when the latest fragment went, in either direction

    def is_dependable(self, offer: SessionDescription | None = None) -> bool:
        """Whether fragments will reach the peer's ICE. `offer` is the one being answered.

        The option alone is not enough: browsers have it, and their SIP stacks swallow an INFO.
        """
        if not self._usable or not (self._heard or self._tagged()):
            return False
        return fragment.announced_in(offer) if offer else bool(self._announced)

    def stranded_from(self, stream: MediaStream) -> float | None:
        """Return the time from which the stream has had candidates that the peer may lack.

        Only a restart is sure to deliver those. Trickled candidates count as well, once both sides
        have finished: pjsua answers 200 to fragments that it drops. None if there are none.
        """
        generation = self._generations.get(stream)
        if generation is None:
            return None
        session, trickling = generation.session, self.is_dependable()
        if (not trickling or generation.told.complete) and session.unpublished():
            return session.started_at
        if not trickling:
            return session.started_at if generation.exceeds_sdp else None
        if not generation.ended or not generation.exceeds_sdp or self._must_resend:
            return None
        patience = CONTROLLING_PATIENCE if self._agent.role.controlling else CONTROLLED_PATIENCE
        return max(session.started_at, self._active_at) + patience

    def begin_before_answer(self) -> None:
        """Start to trickle in an early dialog that has no answer yet (RFC 8840 §4.3.3)."""
        if self._announced is None and self._tagged():
            self._follow_streams()

    def exchanged(self) -> None:
        """Catch up with a completed exchange, and apply the fragments that came before it."""
        self._follow_streams()
        while self._early:
            self._apply(self._early.pop(0))
        options = []
        for stream, generation in self._generations.items():
            remote = stream.transport.remote
            if remote and remote.ice:
                options.append(remote.ice.options)
                if remote.ice.complete:
                    generation.receive_end()
        self._announced = bool(options) and all(fragment.OPTION in each for each in options)

    def confirm_dialog(self) -> None:
        """Make a fragment due even without news, as the peer waits for one (RFC 8840 §4.3.2)."""
        self._awaited = True

    def next_fragment(self) -> SessionDescription | None:
        """Return the fragment that is due, if any. It repeats all candidates (RFC 8840 §4.4)."""
        awaited, self._awaited = self._awaited, False
        if not self._usable or self._announced is False:
            return None
        due, current = awaited, {}
        for stream, generation in self._generations.items():
            ice = stream.transport.ice
            if ice is None or ice.latest is not generation.session:
                continue  # a restart has been proposed, and its SDP goes first
            current[stream.mid or str(stream.index)] = generation
            if not generation.told.complete and generation.open:
                due |= generation.extend(self._agent.describe(ice))
            due |= self._must_resend and generation in self._last and generation.open
        self._must_resend = False
        if not due or not current:
            return None
        self._last, self._active_at = list(current.values()), self._context.env.clock.time()
        return fragment.write({mid: g.told for mid, g in current.items()}, whole=self._whole_sdp)

    def lost(self) -> None:
        """Our latest fragment was not delivered, so send it again."""
        self._must_resend = True

    def refused(self) -> None:
        """Stop trickling, as the peer has refused a fragment. Before its answer, only pause."""
        if self._announced is None:
            self._generations = {}
        else:
            self._usable = False

    def accept(self, received: SessionDescription) -> None:
        """Apply the peer's fragment, or keep it if its credentials are not known yet."""
        received, self._heard = fragment.in_lower_case(received), True
        self._active_at = self._context.env.clock.time()
        if received.origin and not self._whole_sdp:
            # PJSIP does so. It answers 200 to a fragment of the standard form, and cannot read it.
            self._context.trace.add("sdp", "the peer trickles whole SDPs, so we do too")
            self._whole_sdp = self._must_resend = True
        if not self._apply(received):
            self._early.append(received)  # it may have overtaken its offer or answer
            del self._early[:-MAX_EARLY_FRAGMENTS]

    def _follow_streams(self) -> None:
        before, self._generations = self._generations, {}
        for stream in self._lines.streams:
            ice, described = stream.transport.ice, stream.transport.described
            if ice is None or described is None:
                continue
            generation = before.get(stream)
            if generation is None or generation.session is not ice.latest:
                generation = Generation(ice.latest, described)
            generation.signalled(described)
            self._generations[stream] = generation

    def _apply(self, received: SessionDescription) -> bool:
        """Apply a fragment, and return whether we know all of its credentials (RFC 8840 §4.4)."""
        found = []
        for position, media in enumerate(received.media):
            if remote := received.ice_of(media):
                found.append(generation := self._find(remote, media.mid, position))
                if generation:
                    generation.receive(remote)
        if not received.media and (remote := received.ice_of(Media())):
            found.append(self._find(remote, None, 0))
        if received.end_of_candidates and any(found):  # at this level, it is for every stream
            for generation in self._generations.values():
                generation.receive_end()
        return all(found)

    def _find(self, remote: Description, mid: str | None, position: int) -> Generation | None:
        generations = self._generations.items()
        same_peer = [(s.mid, g) for s, g in generations if g.session.remote == remote.credentials]
        if mid and any(line.mid == mid for line in self._lines.all):
            return next((g for its_mid, g in same_peer if its_mid == mid), None)
        # A peer that got no mid from us invents its own, so fall back on the order.
        return next((g for _, g in same_peer[position:]), None)
