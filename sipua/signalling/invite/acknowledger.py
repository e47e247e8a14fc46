"""Every 2xx to our INVITE gets its ACK, and an unwanted one a BYE (RFC 3261 §13.2.2.4)."""

import weakref
from collections import defaultdict
from dataclasses import replace

from sipua.negotiation.context import UnacceptableError
from sipua.negotiation.descriptions.writer import decline_all
from sipua.net.flow import Flow
from sipua.signalling.dialog.channel import Channel
from sipua.signalling.dialog.context import CallContext
from sipua.signalling.dialog.sdp_bodies import sdp_of
from sipua.signalling.invite.early_dialog import MAX_FORKS
from sipua.signalling.requests.outgoing import OutgoingRequest
from sipua.sip.dialog import Dialog
from sipua.sip.message import Request, Response

CSEQ_MARGIN = 100  # above any request of an early dialog that we have forgotten


class Acknowledger:
    """Acknowledges the 2xx responses to one call's INVITEs, even after the call has ended.

    Since it outlives a short call, it holds neither the legs nor the trace. `early` has the early
    dialogs by the peer's tag, so that a BYE can continue their CSeq numbers.
    """

    def __init__(self, call: CallContext, *, late_offer: bool) -> None:
        self.early: dict[str, Dialog] = {}
        self._call = replace(call, trace=call.stack.trace)
        self._trace = weakref.ref(call.trace)
        self._late_offer = late_offer
        self._acks: dict[Request, dict[str, OutgoingRequest | None]] = defaultdict(dict)

    def receive(self, invite: Request, flow: Flow, response: Response) -> None:
        """Handle an unwanted 2xx: a repeat, a second fork's, or one that crossed our CANCEL."""
        if self.note(invite, response):
            self.turn_away(invite, flow, response)

    def note(self, invite: Request, response: Response) -> bool:
        """Return whether the 2xx is new and needs an ACK. For a repeat, send its ACK again."""
        acks, tag = self._acks[invite], response.recipient.tag
        if tag not in acks and len(acks) < MAX_FORKS:
            acks[tag] = None
            return True
        if ack := acks.get(tag):
            ack.repeat()
        return False

    def sent(self, invite: Request, response: Response, ack: OutgoingRequest) -> None:
        self._acks[invite][response.recipient.tag] = ack

    def turn_away(self, invite: Request, flow: Flow, response: Response) -> None:
        """Acknowledge a 2xx, and end its dialog with a BYE."""
        dialog = Dialog.as_client(invite, response)
        if early := self.early.get(response.recipient.tag):
            dialog.local_cseq = max(dialog.local_cseq, early.local_cseq)
        else:
            dialog.local_cseq += CSEQ_MARGIN
        call = replace(self._call, trace=self._trace() or self._call.trace)
        channel = Channel(call, dialog, flow, None, we_called=True)
        self.decline(invite, channel, response)
        channel.hang_up()

    def decline(self, invite: Request, channel: Channel, response: Response) -> None:
        """Send the ACK if it has not been sent, declining every stream of an offer in the 2xx."""
        if self._acks[invite].get(response.recipient.tag):
            return
        try:
            offer = sdp_of(response) if self._late_offer else None
        except UnacceptableError:
            offer = None
        ack = channel.acknowledge(invite, decline_all(offer) if offer else None)
        self.sent(invite, response, ack)
