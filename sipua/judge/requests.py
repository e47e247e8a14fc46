"""Findings from the outcome of requests: the INVITE, later offers, the BYE and registrations."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ice.address import format_address
from sipua.events import Finding, Severity
from sipua.judge.facts import CALLER, OTHER, CallFacts, SentRequest, see
from sipua.judge.refusals import CHALLENGES, advice_for, label_of, refused, refused_call

AT_ONCE = 0.5  # seconds; nobody picks up and hangs up so fast
SCRIPTED = 0.05  # a call that is answered sooner was answered by a program
TRANSACTION_TIMEOUT = 32
_TRY_AGAIN = *CHALLENGES, 422, 423, 491  # these ask for another try, and are no fault if one comes
# What a BYE's Reason says when no person hung up. The numbers are Q.850's for a failed network, a
# lack of resources, incompatible ends, an expired timer and a protocol error.
_FAULT = re.compile(
    r"(?i)time.?out|timer|expired|inactiv|\bno.(rtp|media|ack)|fail|sip ?; ?cause=(408|488|5\d\d)"
    r"|q\.850 ?; ?cause=(38|4[1247]|58|65|88|102|111)\b"
)


def judge_requests(facts: CallFacts) -> Iterator[Finding]:
    """Findings about a refused call, later offers that failed, and a call that ended at once."""
    if facts.refusal:
        yield refused_call(facts.refusal, facts.offer, settled=facts.settled)
    latest = {offer.side: offer for offer in facts.later_offers}
    found: dict[tuple[str, str], Finding] = {}
    for offer in facts.later_offers:
        if finding := _later_offer(facts, offer, retried=latest[offer.side] is not offer):
            found.setdefault((finding.code, finding.severity), finding)
    yield from found.values()
    yield from list(_ended_at_once(facts)) or _ended_by_fault(facts)
    last = {request.method: request for request in facts.other_requests}
    yield from filter(None, (_other_request(facts, request) for request in last.values()))


def _unanswered(request: SentRequest, now: float) -> bool:
    # Over UDP, only a final response ends the repeats, unless it is an INVITE (RFC 3261 §17.1.2.2).
    # So a request that was sent once was answered, even if the capture missed that.
    if request.over_udp and request.sent == 1 and request.method != "INVITE":
        return False
    return not request.reply and (request.sent >= 4 or now - request.time >= TRANSACTION_TIMEOUT)


def _later_offer(facts: CallFacts, request: SentRequest, *, retried: bool) -> Finding | None:
    name = "re-INVITE" if request.method == "INVITE" else request.method
    what = f"The {request.side}'s {name} at {request.time - facts.start:.1f} s"
    reply, offer = request.reply, request.offer
    if _unanswered(request, facts.end):
        words = (
            f"{what} was sent {request.sent} time(s) to {format_address(request.destination)}, and "
            f"got no final response. Check that the {OTHER[request.side]}'s Contact can be "
            "reached, and that no NAT has closed the way to it."
        )
        severity: Severity = "warning" if request.dispensable else "error"
        return Finding(severity, "offer-unanswered", words + see(request.frame))
    if not reply or reply.status < 300 or reply.status == 487 or reply.time > facts.end:
        return None
    if reply.status == 491 or (retried and reply.status in (*_TRY_AGAIN, 500)):
        return None
    said = f"was refused with {label_of(reply)}."
    if offer and not offer.enabled:
        words = f"{what} had port 0 in each stream, so it offered no media, and {said}"
        return Finding("warning", "no-media-offered", words + see(reply.frame))
    if offer and offer.fax:
        words = (
            f"{what} asked for T.38 fax, and {said} Enable T.38 at the {OTHER[request.side]}, or "
            "have both sides fax over G.711."
        )
        return Finding("error", "fax-refused", words + see(reply.frame))
    # RFC 3261 §12.2.1.2: 408 and 481 end the dialog. After any other, the call is as it was.
    fatal = reply.status in (408, 481) or (facts.goodbye and facts.goodbye.time - reply.time < 1)
    fatal = fatal and not request.dispensable
    words = f"{what} {said} {advice_for(reply)}{see(reply.frame)}"
    return Finding("error" if fatal else "warning", "offer-refused", words)


def _other_request(facts: CallFacts, request: SentRequest) -> Finding | None:
    what = f"The {request.side}'s {request.method} at {request.time - facts.start:.1f} s"
    if not request.reply and request.sent >= 4:
        words = (
            f"{what} was sent {request.sent} times to {format_address(request.destination)}, and "
            f"got no response, so the {OTHER[request.side]} may not know of it. Check that its "
            "Contact can be reached, and that no NAT has closed the way to it."
        )
        return Finding("warning", "no-response", words + see(request.frame))
    if request.method == "REFER" and (reply := request.reply) and reply.status >= 400:
        words = f"{what} asked for a transfer, which failed with {label_of(reply)}."
        return Finding("warning", "transfer-failed", words + see(reply.frame))
    return None


def _ended_by_fault(facts: CallFacts) -> Iterator[Finding]:
    if (bye := facts.goodbye) and facts.answered is not None and _FAULT.search(bye.detail):
        words = (
            f"The {bye.side} ended the call {bye.time - facts.answered:.1f} s after the answer, "
            f"and its BYE gives a fault as the reason: {bye.detail}.{see(bye.frame)}"
        )
        yield Finding("warning", "ended-by-fault", words)


def _ended_at_once(facts: CallFacts) -> Iterator[Finding]:
    bye, answered = facts.goodbye, facts.answered
    if not bye or answered is None or not facts.offer:
        return
    if not 0 <= bye.time - answered < AT_ONCE - facts.resolution:
        return
    # Live, a program's brief call is no fault: its audio had begun, or was waiting for ICE.
    if facts.observer and (facts.sides[bye.side].audio or (facts.uses_ice and not bye.detail)):
        return
    scripted = bye.side == CALLER and answered - facts.start < SCRIPTED and not bye.detail
    cause = (
        "It was also answered at once, as the calls of a test tool are."
        if scripted
        else "A device does so when it cannot use the SDP or start its audio: see its log."
    )
    words = (
        f"The {bye.side} hung up {1000 * (bye.time - answered):.0f} ms after the answer"
        f"{bye.detail and f' ({bye.detail})'}. {cause}{see(bye.frame)}"
    )
    severity: Severity = "note" if scripted else "warning"
    yield Finding(severity, "ended-at-once", words)


def judge_registration(attempts: Sequence[SentRequest], now: float) -> list[Finding]:
    """Findings about the REGISTERs of one user. A fault is a warning if a later one succeeded."""
    found: dict[object, Finding] = {}
    accepted = max((a.time for a in attempts if a.reply and a.reply.status < 300), default=None)
    challenged = False
    for attempt in attempts:
        reply, finding = attempt.reply, None
        recovered = accepted is not None and accepted > attempt.time
        if not reply and attempt.bounced:
            words = (
                f"A REGISTER to {format_address(attempt.destination)} came back with ICMP "
                f"{attempt.bounced}. Check the address and the port, and that the server runs."
            )
            finding = Finding("error", "no-response", words + see(attempt.frame))
        elif _unanswered(attempt, now):
            words = (
                f"A REGISTER to {format_address(attempt.destination)} was sent {attempt.sent} "
                "time(s) and got no final response. Check the address, that something listens "
                "there, and the firewalls between."
            )
            finding = Finding("error", "no-response", words + see(attempt.frame))
        elif reply and reply.status in _TRY_AGAIN:
            # Credentials with an old nonce are challenged too, so only a second challenge counts.
            last = attempt is attempts[-1] and not reply.secures
            given_up = last and now - reply.time >= TRANSACTION_TIMEOUT
            if not recovered and (given_up or (challenged and reply.after_credentials)):
                finding = refused(reply, "the registration")
        elif reply and reply.status >= 400:
            finding = refused(reply, "the registration")
        challenged = bool(reply and reply.status in CHALLENGES)
        if finding and recovered:
            words = f"{finding.message} A later REGISTER succeeded."
            finding = replace(finding, severity="warning", message=words)
        if finding:
            found[finding.code, reply and reply.status] = finding
    return list(found.values())
