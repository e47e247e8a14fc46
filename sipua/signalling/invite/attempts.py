"""Writing a call's INVITE, and a new one after a redirect or a refusal (RFC 3261 §8.1)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sdp import SessionDescription
from sipua.negotiation import trickle
from sipua.net.flow import Flow
from sipua.signalling.capabilities import session_headers
from sipua.signalling.dialog.context import CallContext
from sipua.signalling.dialog.session_timer import MIN_INTERVAL, asking_for
from sipua.signalling.requests.client import Destination
from sipua.sip.body import SDP, Part, attach
from sipua.sip.dialog import new_request
from sipua.sip.fields import NameAddress, number
from sipua.sip.message import Header, Request, Response
from sipua.sip.uri import Uri, parse_uri

MAX_TARGETS = 6
ANONYMOUS = NameAddress(parse_uri("sip:anonymous@anonymous.invalid"), "Anonymous")  # RFC 3323


@dataclass(frozen=True, slots=True)
class Invitation:
    """What the application has asked for in an outgoing call."""

    target: Uri
    headers: Sequence[Header] = ()
    parts: Sequence[Part] = ()
    sender: NameAddress | None = None
    late_offer: bool = False
    flow: Flow | None = None  # Set if only this flow reaches the target, as with our own users.
    timeout: float | None = None  # seconds until we give up waiting for the answer


class Attempts:
    """The INVITEs of one call. They share Call-ID and From, and each has the next CSeq."""

    def __init__(self, call: CallContext, invitation: Invitation) -> None:
        self.redirects = 0
        self.shortest_interval = MIN_INTERVAL
        self.requires_trickle = trickle.assumes_support(call) and not invitation.late_offer
        self.suggests_keys = call.config.media.srtp == "optional" and not invitation.late_offer
        self._call = call
        self._invitation = invitation
        self._identity = invitation.sender or (call.line.address if call.line else None)
        self._call_id, self._tag, self._cseq = call.stack.new_token(12), call.stack.new_token(), 0
        self._targets = [replace(invitation.target, headers="")]
        self._interval = call.config.sip.session_timer

    @property
    def target(self) -> Uri:
        return self._targets[self.redirects]

    def next_cseq(self) -> int:
        self._cseq += 1
        return self._cseq

    def invite(self, destinations: list[Destination], offer: SessionDescription | None) -> Request:
        call, invitation = self._call, self._invitation
        sender = (
            ANONYMOUS if call.anonymous else self._identity or call.client.own_address(destinations)
        )
        recipient = self._targets[0].bare if invitation.target.is_sip else invitation.target
        request = new_request(
            "INVITE",
            self.target,
            sender.with_tag(self._tag),
            NameAddress(recipient),
            self._call_id,
            self.next_cseq(),
            call.line.routes if call.line else [],
        )
        request.extend(self._headers())
        parts = [Part(SDP, str(offer).encode(), optional=False)] if offer else []
        attach(request, [*parts, *invitation.parts], call.stack.new_token(12))
        return request

    def try_again(self, failure: Response) -> bool:
        """Whether another INVITE may do better. If so, the next one is changed to suit."""
        shortest = number(failure.get("min-se")) or 0
        too_short = failure.status == 422 and shortest > self._interval
        if too_short and self.shortest_interval == MIN_INTERVAL:
            self._interval = self.shortest_interval = shortest  # RFC 4028 §7.3
            return True
        refused = failure.tokens("unsupported") or {trickle.PACKAGE}  # not every 420 says which
        if failure.status == 420 and self.requires_trickle and trickle.PACKAGE in refused:
            self.requires_trickle = False  # RFC 8840 §5.1
            self._call.trace.add("call", "the peer does not trickle, so we gather first")
            return True
        if failure.status == 488 and self.suggests_keys:
            self.suggests_keys = False  # FreeSWITCH refuses a=crypto in a clear profile
            self._call.trace.add("call", "the offer was refused, so we try one without SRTP keys")
            return True
        if 300 <= failure.status <= 302 and self._call.config.sip.follow_redirects:
            self._add_targets(failure)
        if self.redirects + 1 == len(self._targets) or failure.status >= 600:
            return False
        self.redirects += 1
        self._call.trace.add("call", f"redirected to {self.target}")
        return True

    def _headers(self) -> list[Header]:
        call, ice = self._call, self._call.config.ice
        headers = session_headers(call.config, reliable_provisionals=True)
        headers += asking_for(self._interval, self.shortest_interval)
        required = ["ice"] * ice.required + ["precondition"] * ice.precondition
        if required := required + [trickle.PACKAGE] * self.requires_trickle:
            headers.append(("Require", ",".join(required)))
        if call.anonymous:
            headers.append(("Privacy", "id"))
            if self._identity:
                headers.append(("P-Preferred-Identity", str(self._identity)))  # RFC 3325 §6
        return [*headers, *self._invitation.headers]

    def _add_targets(self, redirect: Response) -> None:
        """Add a redirect's Contacts, best first (§8.1.3.4). A sips call takes only sips ones."""

        def preference(contact: NameAddress) -> str:
            return (contact.parameter("q") or "1").rstrip("0")

        may_be_clear = self._targets[0].scheme != "sips"
        for contact in sorted(redirect.addresses("contact"), key=preference, reverse=True):
            uri = replace(contact.uri, headers="")
            secure_enough = uri.scheme == "sips" or (uri.is_sip and may_be_clear)
            if secure_enough and uri not in self._targets and len(self._targets) < MAX_TARGETS:
                self._targets.append(uri)
