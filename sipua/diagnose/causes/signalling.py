"""Findings from a captured call's SIP messages: lost messages and refusals."""

import re
from collections.abc import Iterator

from ice.address import format_address
from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.capture.traffic import Sip
from sipua.diagnose.causes.offers import codecs_of, encrypts
from sipua.events import Finding, Severity

MAX_UNFRAGMENTED = 1472
# The caller or the callee chose not to talk, so these are not faults.
_NOT_FAULTS = (480, 486, 487, 600, 603)


def judge_signalling(call: CapturedCall) -> Iterator[Finding]:
    yield from _unanswered(call)
    yield from _unacknowledged(call)
    if call.refusal:
        yield _refused(call, call.refusal)


def _unanswered(call: CapturedCall) -> Iterator[Finding]:
    invites = [m for m in call.messages if m.method == "INVITE"]
    answered = {m.message.via.branch for m in invites if m.status}
    for sip in (m for m in invites if not m.status and m.message.via.branch not in answered):
        packet = sip.packet
        recovered = call.answer and call.answer.time > sip.time
        severity: Severity = "warning" if recovered else "error"
        sent = (
            f"An INVITE to {format_address(packet.destination)} was sent {sip.repeats + 1} "
            "time(s) and got no response"
        )
        large = packet.fragmented or len(packet.data) > MAX_UNFRAGMENTED
        if packet.fragment_lost or (large and packet.sequence is None and sip.repeats):
            evidence = (
                "It was split into IP fragments, and only the first is in the capture."
                if packet.fragment_lost
                else f"At {len(packet.data)} bytes it needs IP fragments, which many NATs and "
                "firewalls drop. The capture does not show whether they arrived."
            )
            advice = "Use TCP or TLS, or offer fewer codecs and candidates."
            yield Finding(severity, "invite-fragmented", f"{sent}. {evidence} {advice}")
        elif sip.repeats >= 2:
            words = (
                f"{sent}. The capture does not show whether it or the response was lost. Check "
                "the address, that something listens there, and the firewalls between."
            )
            yield Finding(severity, "no-response", words)


def _unacknowledged(call: CapturedCall) -> Iterator[Finding]:
    # The ACK may take a route that the capture does not see. So only retransmissions of the 2xx
    # prove that it did not arrive.
    for sip in call.messages:
        if sip.method != "INVITE" or sip.status // 100 != 2 or sip.repeats < 3:
            continue
        acks = [m for m in call.messages if m.method == "ACK" and m.transaction == sip.transaction]
        if acks and max(ack.time for ack in acks) > sip.last - 3:
            continue
        evidence = (
            f"An ACK was sent to {format_address(acks[-1].packet.destination)}, to no effect"
            if acks
            else "The capture has no ACK"
        )
        words = (
            f"The answer was never acknowledged, which ends a call after 32 s. {sip.label} was "
            f"sent {sip.repeats + 1} times. {evidence}. Check that the answer's Contact, "
            f"{sip.message.get('contact')}, and its Record-Route can be reached."
        )
        yield Finding("error", "no-ack", words)
        return


def _refused(call: CapturedCall, sip: Sip) -> Finding:
    why = " ".join(sip.message.get_all("warning") + sip.message.get_all("reason"))
    said = f"{format_address(sip.packet.source)} refused the call with {sip.label}"
    said += f" ({why})." if why else "."
    if sip.status in _NOT_FAULTS or sip.status < 400:
        return Finding("note", "not-answered", f"The call ended with {sip.label}.")
    if sip.status in (401, 407):
        words = f"{said} No later INVITE was accepted. Check the user name and password."
        return Finding("error", "sip-credentials", words)
    if sip.status not in (488, 606) or not call.rounds:
        return Finding("error", "rejected", f"{said} Its log should say why.")
    offer = call.rounds[-1].offer
    blames_keys = re.search(r"(?i)srtp|crypt|savp|secur|dtls|^302 ", f"{why} {sip.label}")
    blames_codec = re.search(r"(?i)codec|^30[45] ", f"{why} {sip.label}")
    doubt = "" if blames_keys or blames_codec else " The refusal gives no reason, so it may be"
    if blames_keys or (encrypts(offer) and not blames_codec):
        words = (
            f"The two sides disagree about encryption. {said} The offer was "
            f"{offer.media.protocol}. Set both to the same kind of SRTP, or to none."
        )
        return Finding("error", "srtp-mismatch", words + (doubt and f"{doubt} the codecs instead."))
    words = (
        f"The callee takes none of the offered codecs. {said} The offer had "
        f"{', '.join(sorted(codecs_of(offer)))}. Enable one codec on both sides."
    )
    return Finding(
        "error", "no-common-codec", words + (doubt and f"{doubt} that SRTP is required.")
    )
