"""Turns the packets of a captured call into the facts that `sipua.judge` rules on."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from ice.address import is_unspecified
from sipua.diagnose.capture.calls import Body, CapturedCall
from sipua.diagnose.capture.flows import CapturedFlow
from sipua.diagnose.capture.tracks import DTLS, ICMP, RTCP, Track
from sipua.diagnose.capture.traffic import Sip
from sipua.judge.facts import (
    CALLEE,
    OTHER,
    SIDES,
    Bounces,
    CallFacts,
    DtlsProgress,
    FinalReply,
    Goodbye,
    IceOutcome,
    Promise,
    ReceiverReports,
    SentRequest,
    SideFacts,
    UnannouncedPair,
)
from sipua.judge.messages import detail_of, has_credentials, offered_in

OFFER_DUE = 2  # seconds after the nomination in which a final offer is expected
RETRY_DUE = 32  # seconds after which a challenge whose ACK is unseen was surely given up on
_FINAL_SIPFRAG = re.compile(rb"SIP/2\.0 ([2-6]\d\d) ?([^\r\n]{0,80})")


def facts_of(call: CapturedCall) -> CallFacts:
    """The facts of a call, as far as the capture shows them."""
    refusal, bye = call.refusal, call.bye
    first = call.rounds[-1 if refusal else 0].offer if call.rounds else None
    acknowledged = refusal and any(
        m.method == "ACK" and m.transaction == refusal.transaction for m in call.messages
    )
    agreed = [r.answer.sip.time for r in call.rounds if r.answer]
    return CallFacts(
        call.start,
        call.end,
        {side: _side(call, side) for side in SIDES},
        answered=call.answered,
        # A call that was up before the capture had its first answer before it too.
        agreed=[call.start, *agreed]
        if agreed and call.answered == call.start and call.joined
        else agreed,
        offer=offered_in(first.sdp) if first and not call.joined else None,
        refusal=_reply(refusal, call.messages) if refusal else None,
        settled=not call.joined
        and (bool(acknowledged) or call.capture_end - call.end >= RETRY_DUE),
        later_offers=[] if call.one_sided else list(_later_offers(call)),
        other_requests=[] if call.one_sided else list(_other_requests(call)),
        goodbye=_goodbye(call.requester_of(bye), bye) if bye else None,
        dtls=dtls_of(call.tracks),
        ice=_ice(call),
        uses_ice=bool(call.pairs),
        resolution=call.resolution,
        one_sided=call.one_sided,
    )


def _side(call: CapturedCall, side: str) -> SideFacts:
    body = call.agreed[-1].get(side) if call.agreed else None
    address = body.default if body and not body.ice else None
    promises = list(_promises(call, side))
    flows = [flow for flow in call.flows[side] if call.is_audio(flow)]
    others = {flow.destination for flow in call.flows[side]} - {f.destination for f in flows}
    tracks = [t for t in call.tracks[side] if call.is_audio(t) and t.destination not in others]
    return side_facts(promises, flows, tracks, address)


def side_facts(
    promises: Sequence[Promise],
    flows: Sequence[CapturedFlow],
    tracks: Sequence[Track],
    address: tuple[str, int] | None = None,
) -> SideFacts:
    """The facts of one side, from the packets that it sent."""
    rtcp = max((t for t in tracks if t.kind == RTCP and t.reports.count), key=_last, default=None)
    paths = {(flow.source, flow.destination) for flow in flows}
    return SideFacts(
        promises,
        [flow.heard for flow in flows],
        ReceiverReports.of(rtcp.reports, rtcp.frame) if rtcp else None,
        [
            Bounces(t.destination, t.reason, t.packets, t.occasions, t.first, t.last, t.frame)
            for t in tracks
            if t.kind == ICMP and (t.source, t.destination) in paths
        ],
        address,
    )


def _goodbye(side: str, bye: Sip) -> Goodbye:
    return Goodbye(side, bye.time, detail_of(bye.message), bye.packet.frame)


def _last(track: Track) -> float:
    return track.last


def dtls_of(tracks: dict[str, list[Track]]) -> DtlsProgress | None:
    """How far the handshake got, from the tracks of each side."""
    sent = [(side, t) for side in SIDES for t in tracks[side] if t.kind == DTLS]
    if not sent:
        return None
    return DtlsProgress(
        min(track.first for _, track in sent),
        frozenset(side for side, _ in sent),
        finished=len({side for side, track in sent if track.keyed}) == 2,
        alerted=any(track.alerted for _, track in sent),
        frame=max(track.frame for _, track in sent),
    )


def _ice(call: CapturedCall) -> IceOutcome | None:
    worked = [pair.answered for pair in call.pairs if pair.answered is not None]
    if not worked or not call.agreed or not all(body.ice for body in call.agreed[0].values()):
        return None
    return IceOutcome(
        min(worked),
        nominated=any(pair.nominated is not None for pair in call.pairs),
        both_controlled=all(pair.role == "controlled" for pair in call.pairs),
        unannounced=_unannounced(call),
    )


def _unannounced(call: CapturedCall) -> UnannouncedPair | None:
    bodies = call.agreed[0]
    if any(r.offer.sip.time > bodies[CALLEE].sip.time for r in call.rounds):
        return None
    for side in SIDES:
        chosen = [p for p in call.checks[side] if p.nominated is not None and p.component == 1]
        defaults = bodies[side].default, bodies[OTHER[side]].default
        if not chosen or any((p.mapped, p.destination) == defaults for p in chosen):
            continue
        pair = chosen[0]
        since = max(pair.nominated or 0, call.answer.time if call.answer else call.end)
        if call.end - since >= OFFER_DUE:
            optional = all(body.ice and "ice2" in body.ice.options for body in bodies.values())
            return UnannouncedPair(side, pair.mapped or pair.source, pair.destination, optional)
    return None


def _promises(call: CapturedCall, side: str) -> Iterator[Promise]:
    """What each answer promised, from then until the next offer that was answered."""
    if call.answered is None:
        return
    rounds = [(r.offer, r.answer) for r in call.rounds if r.answer]
    ends = [offer.sip.time for offer, _ in rounds[1:]] + [call.end]
    holds = list(_half_seen_holds(call))
    for (offer, answer), end in zip(rounds, ends, strict=False):
        bodies = {offer.side: offer, answer.side: answer}
        ours, theirs = bodies[side], bodies[OTHER[side]]
        start, end = max(answer.sip.time, call.answered), min(end, call.end)
        end = min([end, *(time for time in holds if time > start)])
        if start < end and _may_send(ours, theirs):
            yield Promise(start, end, _may_send(theirs, ours))


def _half_seen_holds(call: CapturedCall) -> Iterator[float]:
    """The times of SDP that stops a direction, where the capture lacks its offer or its answer."""
    for body in (r.offer for r in call.rounds if not r.answer):
        sip = body.sip
        if sip.method in ("INVITE", "UPDATE") and not _may_send(body, body):
            replies = (m.status for m in call.messages if m.transaction == sip.transaction)
            if max(replies) < 300:
                yield sip.time


def _may_send(sender: Body, receiver: Body) -> bool:
    reachable = receiver.ice or (receiver.default and not is_unspecified(receiver.default[0]))
    return sender.direction.sends and receiver.direction.receives and bool(reachable)


def _reply(sip: Sip, messages: Iterable[Sip]) -> FinalReply:
    key = sip.transaction, sip.method
    asked = (m for m in messages if not m.status and (m.transaction, m.method) == key)
    signed = any(has_credentials(m.message) for m in asked)
    phrase, packet = sip.label.partition(" ")[2], sip.packet
    detail, secures = detail_of(sip.message), bool(sip.message.get("security-server"))
    return FinalReply(
        sip.time, sip.status, phrase, packet.source, detail, signed, packet.frame, secures
    )


def transactions_in(messages: Iterable[Sip]) -> Iterable[list[Sip]]:
    """The messages of each transaction, on every hop."""
    groups: dict[object, list[Sip]] = defaultdict(list)
    for sip in messages:
        groups[sip.message.call_id, sip.transaction, sip.method].append(sip)
    return groups.values()


def requests_in(messages: Iterable[Sip]) -> Iterator[tuple[Sip, list[Sip]]]:
    """Each request as first seen, with all the messages of its transaction."""
    for group in transactions_in(messages):
        if request := next((sip for sip in group if not sip.status), None):
            yield request, group


def sent_request(side: str, request: Sip, group: Sequence[Sip]) -> SentRequest:
    """A request with its outcome. Success on any hop or fork counts."""
    finals = [sip for sip in group if sip.status >= 200]
    final = next((sip for sip in finals if sip.status < 300), finals[-1] if finals else None)
    description = request.description
    return SentRequest(
        side,
        request.method,
        request.time,
        request.packet.destination,
        1 + max(sip.repeats for sip in group if not sip.status),
        _reply(final, group) if final else None,
        offered_in(description) if description and description.media else None,
        request.packet.frame,
        over_udp=request.message.via.transport.upper() == "UDP",
    )


def unseen_request(side: str, success: Sip) -> SentRequest:
    """The request that a response shows to have been sent, although the capture missed it."""
    reply = _reply(success, ())
    return SentRequest(side, success.method, reply.time, reply.source, 1, reply, frame=reply.frame)


def _other_requests(call: CapturedCall) -> Iterator[SentRequest]:
    """Each BYE and REFER. The outcome of an accepted REFER is what its last NOTIFY reports."""
    for request, group in requests_in(m for m in call.messages if m.method in ("BYE", "REFER")):
        sent = sent_request(call.sender_of(request), request, group)
        if sent.method == "REFER" and sent.reply and sent.reply.status < 300:
            sent = replace(sent, reply=_notified(call, request) or sent.reply)
        yield sent


def _notified(call: CapturedCall, refer: Sip) -> FinalReply | None:
    for sip in (m for m in call.messages if m.method == "NOTIFY" and m.time >= refer.time):
        if line := _FINAL_SIPFRAG.match(sip.message.body):  # RFC 3515 §2.4.5
            phrase, packet = line[2].decode(errors="replace"), sip.packet
            return FinalReply(sip.time, int(line[1]), phrase, packet.source, frame=packet.frame)
    return None


def _later_offers(call: CapturedCall) -> Iterator[SentRequest]:
    acknowledged = {m.transaction for m in call.messages if m.method == "ACK"}
    for request, group in requests_in(m for m in call.messages if m.method in ("INVITE", "UPDATE")):
        later = request.method == "UPDATE" or call.answered is not None
        if later and request.message.recipient.tag:
            sent = sent_request(call.sender_of(request), request, group)
            if sent.reply or request.transaction not in acknowledged:
                yield sent
