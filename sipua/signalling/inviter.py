"""The caller's INVITE: its early dialogs, forks and redirects (RFC 3261 §13.2, RFC 3262 §4)."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

from ice.environment import ignore
from sdp import SessionDescription
from sipua.negotiation.context import UnacceptableError
from sipua.negotiation.negotiation import Negotiation, Phase
from sipua.negotiation.stream import Stream
from sipua.negotiation.writer import decline_all
from sipua.net.flow import Flow
from sipua.signalling.capabilities import session_headers
from sipua.signalling.channel import Channel, sdp_of
from sipua.signalling.client import Exchange, Way, target_of
from sipua.signalling.context import CallContext
from sipua.signalling.leg import Leg, LegOwner
from sipua.signalling.offers import answer_in_reply, incompatible
from sipua.signalling.outcome import Ending
from sipua.signalling.session_timer import MIN_INTERVAL, asking_for
from sipua.sip.body import SDP, Part, attach, find_part
from sipua.sip.dialog import Dialog, new_request
from sipua.sip.fields import NameAddress, number
from sipua.sip.message import Header, Request, Response
from sipua.sip.uri import Uri, parse_uri

MAX_FORKS = 20
MAX_TARGETS = 6
ANONYMOUS = NameAddress(parse_uri("sip:anonymous@anonymous.invalid"), "Anonymous")  # RFC 3323


@dataclass(frozen=True, slots=True)
class Invitation:
    target: Uri
    headers: Sequence[Header] = ()
    parts: Sequence[Part] = ()
    sender: NameAddress | None = None
    late_offer: bool = False
    flow: Flow | None = None  # the only way to the target, as to a user behind a NAT


@dataclass(slots=True)
class Branch:
    """One early dialog."""

    leg: Leg
    rseq: int | None = None
    sdp: bytes | None = None  # the answer in use
    reliable_sdp: bool = False


class Inviter:
    """`done` gets the leg that was answered and its 2xx, or why there is none."""

    def __init__(
        self,
        call: CallContext,
        owner: LegOwner,
        invitation: Invitation,
        on_provisional: Callable[[Response], None],
        done: Callable[[Leg | Ending, Response | None], None],
    ) -> None:
        self.branches: dict[str, Branch] = {}
        self._call = call
        self._owner = owner
        self._invitation = invitation
        self._on_provisional = on_provisional
        self._done: Callable[[Leg | Ending, Response | None], None] | None = done
        self._call_id, self._tag, self._cseq = call.stack.new_token(12), call.stack.new_token(), 0
        self._targets = [replace(invitation.target, headers="")]
        self._tried = 0
        self._interval, self._shortest = call.config.sip.session_timer, MIN_INTERVAL
        self._template: Negotiation | None = None  # made the offer, and answers early checks
        self._exchange: Exchange | None = None
        self._attempt: Request | None = None  # the INVITE that the branches have come of
        self._problem: Ending | None = None  # why we ended a branch
        self._acks: dict[str, Exchange | None] = {}
        self._stray_acks: dict[tuple[Request, str], Exchange] = {}

    def start(self) -> None:
        line, flow = self._call.line, self._invitation.flow
        located = partial(self._call.guard.run, self._located)
        if flow and not self._tried:
            self._call.client.has_no_tcp(flow.target)
            self._located(self._target, [flow])
        elif line:
            line.find_ways(partial(located, line.hop))
        else:
            self._call.client.find_ways(self._target, None, partial(located, self._target))

    def cancel(self, headers: Sequence[Header] = ()) -> None:
        self._done = None
        self._discard_branches()
        if self._exchange:
            self._exchange.cancel(headers)

    @property
    def _target(self) -> Uri:
        return self._targets[self._tried]

    def _located(self, hop: Uri, ways: list[Way]) -> None:
        if self._done is None:
            return
        reachable = [w for w in ways if self._call.stack.transports.source_for(target_of(w).ip)]
        if not reachable or self._invitation.late_offer:
            self._send(hop, reachable or ways, None)
            return
        self._template = Negotiation(self._call, target_of(reachable[0]).ip, ignore)
        self._template.make_offer(partial(self._send, hop, reachable))

    def _send(
        self, hop: Uri, ways: list[Way], offer: SessionDescription | UnacceptableError | None
    ) -> None:
        if isinstance(offer, UnacceptableError):
            self._finish(Ending(offer.cause, str(offer)), None)
            return
        call, invitation = self._call, self._invitation
        sender, routes = (
            self._sender(ways).with_tag(self._tag),
            call.line.routes if call.line else [],
        )
        recipient = NameAddress(
            self._targets[0].bare if invitation.target.is_sip else invitation.target
        )
        request = new_request(
            "INVITE", self._target, sender, recipient, self._call_id, self._next_cseq(), routes
        )
        request.extend(self._headers())
        parts = [Part(SDP, str(offer).encode(), optional=False)] if offer else []
        attach(request, [*parts, *invitation.parts], call.stack.new_token(12))
        self._exchange = Exchange(
            call.client,
            request,
            partial(call.guard.run, self._receive),
            trace=call.trace,
            authenticator=call.authenticator,
            next_cseq=self._next_cseq,
            prepare=self._add_contact,
            on_stray=self._receive_stray,
        )
        self._exchange.start_on(ways, hop)

    def _sender(self, ways: list[Way]) -> NameAddress:
        call = self._call
        if call.anonymous:
            return ANONYMOUS
        if sender := self._invitation.sender or (call.line.address if call.line else None):
            return sender
        host = call.stack.transports.source_for(target_of(ways[0]).ip) if ways else None
        return NameAddress(Uri("sip", "sipua", host or "localhost"))

    def _headers(self) -> list[Header]:
        call, ice = self._call, self._call.config.ice
        headers = session_headers(call.config, reliable_provisionals=True)
        headers += asking_for(self._interval, self._shortest)
        if required := ["ice"] * ice.required + ["precondition"] * ice.precondition:
            headers.append(("Require", ",".join(required)))
        if call.anonymous:
            headers.append(("Privacy", "id"))
            if identity := self._invitation.sender or (call.line.address if call.line else None):
                headers.append(("P-Preferred-Identity", str(identity)))  # RFC 3325 §6
        return [*headers, *self._invitation.headers]

    def _next_cseq(self) -> int:
        self._cseq += 1
        return self._cseq

    def _add_contact(self, request: Request, flow: Flow) -> None:
        request.set("Contact", self._call.contact(flow))

    def _receive(self, response: Response) -> None:
        assert self._exchange
        if self._attempt is not self._exchange.request:  # after a challenge, or at another server
            self._attempt, self._problem = self._exchange.request, None
            for branch in self.branches.values():
                branch.leg.discard()
            self.branches = {}
        if response.is_success:
            self._receive_success(response)
        elif self._done is None or response.status == 100:
            return
        elif response.is_final:
            self._receive_failure(response)
        else:
            self._receive_provisional(response)

    def _channel(self, response: Response) -> Channel:
        assert self._exchange and self._exchange.flow
        dialog = Dialog.as_client(self._exchange.request, response)
        return Channel(self._call, dialog, self._exchange.flow, we_called=True)

    def _leg(self, channel: Channel) -> Leg:
        negotiation = (
            self._template.fork(ignore)
            if self._template
            else Negotiation(self._call, channel.flow.target.ip, ignore)
        )
        negotiation.peer_trickles = channel.peer_trickles
        leg = Leg(self._call, self._owner, channel, negotiation)
        leg.on_early_end = ignore  # other branches may still answer
        return leg

    def _renew(self, branch: Branch) -> None:
        """Go on in the same dialog, with our offer still to be answered."""
        old = branch.leg.channel
        branch.leg.discard()
        channel = Channel(self._call, old.dialog, old.flow, we_called=True)
        channel.peer_allows, channel.peer_trickles = old.peer_allows, old.peer_trickles
        branch.leg, branch.sdp, branch.reliable_sdp = self._leg(channel), None, False

    def _branch(self, response: Response) -> Branch:
        tag = response.recipient.tag
        if tag not in self.branches:
            self.branches[tag] = Branch(self._leg(self._channel(response)))
        leg = self.branches[tag].leg
        leg.channel.learn(response, None)
        leg.negotiation.peer_trickles = leg.channel.peer_trickles
        return self.branches[tag]

    def _receive_provisional(self, response: Response) -> None:
        tag = response.recipient.tag
        if tag and (tag in self.branches or len(self.branches) < MAX_FORKS):
            branch = self._branch(response)
            if response.status == 199:  # RFC 6228
                branch.leg.discard()
            if branch.leg.ending:
                return
            rseq = number(response.get("rseq")) if "100rel" in response.tokens("require") else None
            if rseq is None:
                self._take_early_answer(branch, response, reliable=False)
            elif branch.rseq is None or rseq == branch.rseq + 1:
                branch.rseq = rseq
                self._receive_reliable(branch, response, rseq)
            else:
                return
        if self._done:
            self._on_provisional(response)

    def _receive_reliable(self, branch: Branch, response: Response, rseq: int) -> None:
        leg = branch.leg

        def confirmed(answer: Response) -> None:
            if answer.is_success and branch.reliable_sdp:
                branch.leg.offers.early_updates = True
                branch.leg.offers.poll()

        def prack(answer: SessionDescription | None = None) -> None:
            body = (SDP, str(answer).encode()) if answer else None
            leg.channel.send(
                "PRACK", confirmed, [("RAck", f"{rseq} {response.cseq[0]} INVITE")], body
            )

        has_sdp = not branch.reliable_sdp and find_part(response, SDP) is not None
        if has_sdp and self._template is None:
            answer_in_reply(
                leg.negotiation, response, prack, lambda problem: self._fail_branch(leg, problem)
            )
        else:
            prack()
            self._take_early_answer(branch, response, reliable=True)
        branch.reliable_sdp |= has_sdp

    def _take_early_answer(self, branch: Branch, response: Response, *, reliable: bool) -> None:
        if branch.reliable_sdp:
            return
        self._renew_for(branch, response)
        negotiation = branch.leg.negotiation
        try:
            if answer := self._new_answer(branch, response):
                negotiation.accept_answer(answer)
                branch.sdp = find_part(response, SDP)
        except UnacceptableError as error:
            if reliable:
                self._fail_branch(branch.leg, error)
                return
            self._call.trace.add("sdp", f"early answer ignored: {error}")
            if not negotiation.streams:  # it has taken the offer for refused
                self._renew(branch)

    def _new_answer(self, branch: Branch, response: Response) -> SessionDescription | None:
        """It must be the same in every response, but servers do change it after early media.

        Raises UnacceptableError.
        """
        outdated = branch.reliable_sdp and branch.leg.offers.begun
        if self._template is None or outdated or find_part(response, SDP) == branch.sdp:
            return None
        return sdp_of(response)

    def _renew_for(self, branch: Branch, response: Response) -> None:
        """A changed answer may take up a part of our offer that the first one had turned down."""
        agreed = branch.leg.negotiation.agreed
        if self._template is None or not agreed or branch.leg.offers.begun:
            return
        with suppress(UnacceptableError):  # it is raised again when the answer is taken
            answer = self._new_answer(branch, response)
            if answer and _needs_whole_offer(answer, self._template.streams[0], agreed[0]):
                self._renew(branch)

    def _fail_branch(self, leg: Leg, problem: UnacceptableError | None) -> None:
        if problem:
            self._problem = incompatible(problem)
            leg.hang_up(self._problem)

    def _receive_success(self, response: Response) -> None:
        tag = response.recipient.tag
        if tag in self._acks:
            if ack := self._acks[tag]:
                ack.repeat()
            return
        if len(self._acks) >= MAX_FORKS:
            return
        self._acks[tag] = None
        assert self._exchange
        invite = self._exchange.request
        late = self._done is None or len(self._acks) > 1
        if late or (tag in self.branches and self.branches[tag].leg.ending):
            self._turn_away(invite, response)
            return
        branch = self._branch(response)
        self._renew_for(branch, response)
        del self.branches[tag]
        self._discard_branches()
        leg = branch.leg
        leg.channel.dialog.learn_routes(response)
        leg.channel.confirmed = True
        self.branches[tag] = branch

        def acknowledge(answer: SessionDescription | None = None) -> None:
            self._acks[tag] = leg.channel.acknowledge(invite, answer)

        def conclude(problem: UnacceptableError | None) -> None:
            if problem:
                leg.hang_up(incompatible(problem))
                self._finish(incompatible(problem), response)
                return
            leg.negotiation.become_exclusive()
            leg.offers.timer.shortest = self._shortest
            leg.offers.timer.answered(invite, response)
            leg.confirm()
            del self.branches[tag]  # not sooner: after an exception above, it must be hung up
            self._finish(leg, response)

        if self._invitation.late_offer and not branch.reliable_sdp:
            answer_in_reply(leg.negotiation, response, acknowledge, conclude)
        else:
            acknowledge()
            conclude(self._take_final_answer(branch, response))

    def _take_final_answer(self, branch: Branch, response: Response) -> UnacceptableError | None:
        negotiation = branch.leg.negotiation
        try:
            if answer := self._new_answer(branch, response):
                negotiation.accept_answer(answer)
        except UnacceptableError as error:
            if not branch.reliable_sdp:  # or that answer stands (RFC 3261 §13.2.1)
                return error
        if not negotiation.agreed or (
            negotiation.phase is Phase.OFFERED and not branch.reliable_sdp
        ):
            return UnacceptableError("bad-sdp", "the peer sent no answer to our offer")
        return None

    def _turn_away(self, invite: Request, response: Response) -> None:
        """A 2xx from a second fork, or one that crossed our CANCEL (§13.2.2.4)."""
        channel = self._channel(response)
        branch = self.branches.get(response.recipient.tag)
        channel.dialog.local_cseq = (
            self._cseq + 100 if branch is None else branch.leg.channel.dialog.local_cseq
        )
        self._acks[response.recipient.tag] = self._end_at_once(channel, invite, response)
        if len(self._acks) == 1:
            ending = Ending("refused", "the branch that answered had already ended")
            self._finish(self._problem or ending, response)

    def _receive_stray(self, invite: Request, flow: Flow, response: Response) -> None:
        key = invite, response.recipient.tag
        if key in self._stray_acks:
            self._stray_acks[key].repeat()
        elif len(self._stray_acks) < MAX_FORKS:
            channel = Channel(self._call, Dialog.as_client(invite, response), flow, we_called=True)
            self._stray_acks[key] = self._end_at_once(channel, invite, response)

    def _end_at_once(self, channel: Channel, invite: Request, response: Response) -> Exchange:
        """Returns the ACK."""
        try:
            offer = sdp_of(response) if self._invitation.late_offer else None
        except UnacceptableError:
            offer = None
        ack = channel.acknowledge(invite, decline_all(offer) if offer else None)
        channel.hang_up()
        return ack

    def _receive_failure(self, response: Response) -> None:
        self._discard_branches()
        self.branches = {}
        shortest = number(response.get("min-se")) or 0
        if response.status == 422 and self._shortest == MIN_INTERVAL and shortest > self._interval:
            self._interval = self._shortest = shortest  # RFC 4028 §7.3
            self.start()
            return
        if 300 <= response.status <= 302 and self._call.config.sip.follow_redirects:
            self._add_targets(response)
        if self._tried + 1 < len(self._targets) and response.status < 600:
            self._tried += 1
            self._call.trace.add("call", f"redirected to {self._target}")
            self.start()
            return
        if self._problem and response.status == 487:  # the outcome of our own BYE
            self._finish(self._problem, None)
            return
        line = self._call.line
        ending = Ending.refusal(response, has_password=bool(line and line.account.password))
        self._finish(ending, None if response.local_cause else response)

    def _add_targets(self, redirect: Response) -> None:
        """§8.1.3.4. A secure call is not redirected into the clear."""

        def preference(contact: NameAddress) -> str:
            return (contact.parameter("q") or "1").rstrip("0")

        for contact in sorted(redirect.addresses("contact"), key=preference, reverse=True):
            uri = replace(contact.uri, headers="")
            secure_enough = uri.scheme == "sips" or (
                uri.is_sip and self._targets[0].scheme != "sips"
            )
            if secure_enough and uri not in self._targets and len(self._targets) < MAX_TARGETS:
                self._targets.append(uri)

    def _discard_branches(self) -> None:
        for tag, branch in self.branches.items():
            if tag in self._acks:  # answered, while its offer was still being answered
                branch.leg.hang_up(Ending("hangup", "we hung up", failed=False))
            branch.leg.discard()
        if self._template:
            self._template.close()

    def _finish(self, outcome: Leg | Ending, response: Response | None) -> None:
        done, self._done = self._done, None
        self._discard_branches()
        if done:
            done(outcome, response)


def _needs_whole_offer(answer: SessionDescription, offered: Stream, agreed: Stream) -> bool:
    """Raises UnacceptableError. Never true for a change from encrypted to clear."""
    if not answer.media or not answer.media[0].port:
        return False
    reading = offered.read(answer, answer.media[0], is_offer=False)
    if agreed.security.terms.method and not reading.terms.method:
        return False
    try:
        agreed.read(answer, answer.media[0], is_offer=False)
    except UnacceptableError:
        return True
    return reading.transport.ice is not None and agreed.transport.ice is None
