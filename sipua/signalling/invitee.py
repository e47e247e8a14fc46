"""The callee's side of an INVITE: provisional responses, reliable or not, and the final one.

RFC 3261 §13.3, RFC 3262 §3, and for the answer in a provisional response, RFC 8839 §7.1.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from ice.clock import Timer
from ice.environment import ignore
from sdp import SessionDescription
from sipua.config import find_codec
from sipua.negotiation.context import UnacceptableError
from sipua.negotiation.formats import answered_formats
from sipua.negotiation.negotiation import Negotiation, Phase
from sipua.net.stack import Received
from sipua.signalling.channel import Channel
from sipua.signalling.context import CallContext
from sipua.signalling.descriptions import check_bodies, incompatible, put_sdp, sdp_of
from sipua.signalling.leg import Leg, LegOwner
from sipua.signalling.outcome import Ending
from sipua.sip.dialog import Dialog
from sipua.sip.fields import number
from sipua.sip.message import Header, Request, Response
from sipua.sip.transaction import TIMEOUT, Retransmitter

MAX_RINGING = 300.0
REMIND_PROXIES = 60.0  # §13.3.1.1
REPEATS_FOR_LITE = 3


class Invitee:
    """`on_alert` says that the user may be told. `done` gets the answered leg, or why not.

    The constructor raises UnacceptableError for an INVITE that we cannot take.
    """

    def __init__(
        self,
        call: CallContext,
        owner: LegOwner,
        invite: Received,
        on_alert: Callable[[], None],
        done: Callable[[Leg | Ending], None],
    ) -> None:
        request, clock = invite.request, call.env.clock
        check_bodies(request)
        offer = sdp_of(request)
        dialog = Dialog.as_server(request, invite.tag, call.env.rng.getrandbits(15))
        channel = Channel(call, dialog, invite.flow, we_called=False)
        channel.learn(request, None)
        negotiation = Negotiation(call, invite.flow.target.ip, ignore)
        negotiation.peer_trickles = channel.peer_trickles
        try:
            if offer:
                negotiation.accept_offer(offer)
        except Exception:
            negotiation.close()
            channel.close()
            raise
        self.leg = leg = Leg(call, owner, channel, negotiation)
        self.status: int | None = None
        self._call = call
        self._invite = invite
        self._offer = offer
        self._on_alert: Callable[[], None] | None = on_alert
        self._done = done
        self._may_be_reliable = "100rel" in request.tokens("supported", "require")
        self._must_be_reliable = "100rel" in request.tokens("require")
        self._want_ringing = self._want_early = self._want_answer = False
        self._headers: Sequence[Header] = ()
        self._sdp: SessionDescription | None = None
        self._making = self._rang = self._sdp_sent = self._sdp_delivered = False
        self._rseq = call.env.rng.randint(1, 2**30)
        self._unconfirmed: Response | None = None  # sent reliably, and not yet PRACKed
        self._last: Response | None = None
        self._repeats = 0
        self._repeater: Retransmitter | None = None
        self._prack_timer = Timer(clock, self._no_prack)
        self._reminder = Timer(clock, self._remind)
        self._expiry = Timer(clock, self._expire)
        self._expiry.start(min(number(request.get("expires")) or MAX_RINGING, MAX_RINGING))
        leg.on_prack, leg.on_early_end, leg.on_change = (
            self._receive_prack,
            self._leg_ended,
            self._review,
        )
        invite.on_cancel = self._cancelled

    @property
    def codec(self) -> str | None:
        """The one that our answer will choose."""
        streams, codecs = self.leg.negotiation.streams, self._call.codecs
        if self._offer is None or not streams:
            return None
        offered = answered_formats(codecs, tuple(self._offer.media[streams[0].index].formats))
        return find_codec(offered[0].name).name

    def start(self) -> None:
        if self._waits_for_connectivity():
            self.send_early()
        else:
            self._want_early = self._call.config.ice.early == "on" and self._early_is_possible
            self._alert()
        if self._last is None and self._invite.pending:
            self._invite.respond(100)

    def ring(self) -> None:
        self._want_ringing = True
        # RFC 3262 §5: the first reliable response must hold the offer that the INVITE lacks.
        self._want_early |= self._must_be_reliable and self._offer is None
        self._advance()

    def send_early(self) -> bool:
        """False where the INVITE has no offer, and ours could not be sent reliably."""
        self._want_early = self._early_is_possible
        self._advance()
        return self._want_early

    def answer(self, headers: Sequence[Header] = ()) -> None:
        self._want_answer, self._headers = True, headers
        self._advance()

    def reject(self, ending: Ending, headers: Sequence[Header] = ()) -> None:
        if not self._invite.pending:
            return
        self.status = ending.status or 500
        warning = ending.explanation if ending.failed else ""
        if ending.q850 is not None:
            headers = [*headers, *ending.headers]
        self._invite.respond(self.status, headers, warning=warning)
        self._stop_timers()
        self.leg.discard()
        self._done(ending)

    @property
    def _early_is_possible(self) -> bool:
        return self._offer is not None or self._may_be_reliable

    def _waits_for_connectivity(self) -> bool:
        """So that no phone rings for a call that cannot have audio."""
        offer, settings = self._offer, self._call.config.ice
        if self.leg.negotiation.has_mandatory_precondition:
            return True
        has_ice = offer is None or any(offer.ice_of(media) for media in offer.media)
        return (
            settings.early == "required"
            and settings.mode != "off"
            and has_ice
            and self._early_is_possible
        )

    def _alert(self) -> None:
        on_alert, self._on_alert = self._on_alert, None
        if on_alert:
            on_alert()

    def _review(self) -> None:
        main = self.leg.negotiation.agreed[:1]
        if not main or not self._invite.pending:
            return
        session = main[0].transport.session
        if self._unconfirmed is None and session and any(pair.heard for pair in session.checklist):
            self._stop_repeating()  # the caller has our answer, or it could not send checks
        if self._on_alert and main[0].precondition_met:
            self._alert()
        elif (
            self._on_alert
            and self.leg.ice_failed
            and (failure := self.leg.negotiation.supervisor.failure)
        ):
            self.reject(Ending("ice-failed", failure.explanation, status=580))

    def _advance(self) -> None:
        if not self._invite.pending or self._making:
            return
        if self._unconfirmed and (self._unconfirmed.body or not self._want_answer):
            return
        if self._sdp is None and (self._want_answer or self._want_early):
            self._making = True
            negotiation = self.leg.negotiation
            (negotiation.make_answer if self._offer else negotiation.make_offer)(self._made)
        elif self._want_answer:
            self._accept()
        elif self._want_early and not self._sdp_sent:
            self._send_provisional(180 if self._want_ringing and not self._rang else 183)
        elif self._want_ringing and not self._rang:
            self._send_provisional(180)

    def _made(self, made: SessionDescription | UnacceptableError) -> None:
        self._making = False
        if isinstance(made, UnacceptableError):
            self.reject(incompatible(made))
        else:
            self._sdp = made
            self._advance()

    def _send_provisional(self, status: int) -> None:
        self._stop_repeating()
        response = self.leg.channel.response(self._invite, status)
        put_sdp(response, None if self._sdp_delivered else self._sdp)
        self._rang |= status == 180
        self._sdp_sent |= bool(response.body)
        self._last = response
        if self._must_be_reliable or (response.body and self._may_be_reliable):
            self._rseq += 1
            response.add("Require", "100rel")
            response.add("RSeq", str(self._rseq))
            self._unconfirmed = response
            self._prack_timer.start(TIMEOUT)
        self._invite.send(response)
        self._reminder.start(REMIND_PROXIES)
        checks_will_come = any(s.transport.session for s in self.leg.negotiation.agreed)
        if self._unconfirmed or (response.body and checks_will_come):
            self._repeats = 0
            self._repeater = Retransmitter(self._call.env.clock, self._repeat, TIMEOUT)

    def _repeat(self) -> None:
        self._repeats += 1
        lite = self._offer is not None and self._offer.ice_lite  # it will never send a check
        if self._unconfirmed is None and self._repeats > (REPEATS_FOR_LITE if lite else 6):
            self._stop_repeating()
        elif self._last:
            self._invite.send(self._last, again=True)

    def _remind(self) -> None:
        if self._last and self._unconfirmed is None:
            self._send_provisional(self._last.status)

    def _receive_prack(self, prack: Received) -> None:
        response, leg = self._unconfirmed, self.leg
        expected = [str(self._rseq), str(self._invite.request.cseq[0]), "INVITE"]
        if response is None or (prack.request.get("rack") or "").split() != expected:
            prack.respond(481)
            return
        self._unconfirmed = None
        self._prack_timer.cancel()
        self._stop_repeating()
        self._sdp_delivered |= bool(response.body)
        if response.body and self._offer is None:
            prack.respond(200)
            leg.offers.take_answer(prack.request)
        else:
            leg.offers.receive(prack)
        leg.offers.early_updates = self._sdp_delivered
        self._advance()
        leg.offers.poll()

    def _accept(self) -> None:
        leg, request = self.leg, self._invite.request
        response = leg.channel.response(
            self._invite, 200, [*leg.offers.timer.accept(request), *self._headers]
        )
        put_sdp(response, None if self._sdp_delivered else self._sdp)
        self.status = 200
        self._stop_timers()
        leg.channel.accept(self._invite, response, self._acknowledged)
        leg.channel.confirmed = True
        if leg.negotiation.agreed:
            self._establish()

    def _acknowledged(self, ack: Request) -> None:
        answer_is_due = (
            self.leg.negotiation.phase is Phase.OFFERED and not self.leg.negotiation.agreed
        )
        self.leg.offers.acknowledged(ack)
        if answer_is_due and self.leg.ending is None:
            self._establish()

    def _establish(self) -> None:
        self.leg.confirm()
        self._done(self.leg)

    def _leg_ended(self, ending: Ending) -> None:
        if self._invite.pending:
            self.reject(
                Ending(ending.reason, ending.explanation, ending.failed, ending.status or 487)
            )
        else:
            self._done(ending)

    def _cancelled(self, cancel: Request) -> None:
        ending = Ending.by_peer(cancel, "cancelled", "the caller gave up")
        self.reject(replace(ending, status=487))

    def _no_prack(self) -> None:
        self.reject(Ending("no-ack", "no PRACK came for our provisional response", status=500))

    def _expire(self) -> None:
        self.reject(Ending("no-answer", "nobody answered", failed=False, status=480))

    def _stop_repeating(self) -> None:
        if self._repeater:
            self._repeater.cancel()
            self._repeater = None

    def _stop_timers(self) -> None:
        self._stop_repeating()
        for timer in (self._prack_timer, self._reminder, self._expiry):
            timer.cancel()
