"""The facts of a dialog's re-INVITEs and UPDATEs that were refused, or that get no response."""

from dataclasses import replace

from ice.clock import Clock
from sdp import SessionDescription
from sipua.judge.facts import CALLEE, CALLER, OTHER, FinalReply, OfferedMedia, SentRequest
from sipua.judge.messages import offered_in
from sipua.net.stack import Received
from sipua.signalling.outcome import reply_of
from sipua.signalling.requests.outgoing import OutgoingRequest
from sipua.sip.message import Response
from sipua.sip.status import PHRASES

MAX_KEPT = 8
OVERDUE = 8.0  # seconds, in which a request by UDP has been sent five times


class FailedOffers:
    """Keeps the latest of them, from both sides."""

    def __init__(self, clock: Clock, *, we_called: bool) -> None:
        self._clock = clock
        self._side = CALLER if we_called else CALLEE
        self._failed: list[SentRequest] = []
        self._pending: tuple[OutgoingRequest, SessionDescription | None, float, bool] | None = None

    def facts(self) -> list[SentRequest]:
        """Those that have failed, and ours if its response is overdue."""
        if self._pending and self._clock.time() - self._pending[2] >= OVERDUE:
            return [*self._failed, self._ours()]
        return self._failed

    def sent(
        self, request: OutgoingRequest, offer: SessionDescription | None, *, dispensable: bool
    ) -> None:
        self._pending = request, offer, self._clock.time(), dispensable

    def settled(self) -> None:
        """Our request needs no response any more."""
        self._pending = None

    def refused(self, response: Response) -> None:
        """Our request has failed for good. A 487 only follows the CANCEL by which we gave up."""
        if self._pending:
            unanswered = response.local_cause or response.status == 487
            reply = None if unanswered else reply_of(response, self._clock.time())
            self._keep(replace(self._ours(), reply=reply))

    def we_refused(
        self, received: Received, offer: SessionDescription | None, status: int, why: str
    ) -> None:
        now, target = self._clock.time(), received.flow.target
        peer = target.ip, target.port
        reply = FinalReply(now, status, PHRASES.get(status, ""), peer, why)
        method, side = received.request.method, OTHER[self._side]
        self._keep(SentRequest(side, method, now, peer, reply=reply, offer=_offered(offer)))

    def _ours(self) -> SentRequest:
        assert self._pending
        sending, offer, time, dispensable = self._pending
        flow = sending.flow
        return SentRequest(
            self._side,
            sending.request.method,
            time,
            (flow.target.ip, flow.target.port) if flow else (sending.request.uri.host, 0),
            sending.times_sent,
            offer=_offered(offer),
            dispensable=dispensable,
        )

    def _keep(self, request: SentRequest) -> None:
        self._failed = [*self._failed[1 - MAX_KEPT :], request]


def _offered(offer: SessionDescription | None) -> OfferedMedia | None:
    return offered_in(offer) if offer and offer.media else None
