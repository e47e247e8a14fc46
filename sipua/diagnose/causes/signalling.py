"""Findings from a captured call's SIP messages: those that got lost."""

from collections.abc import Iterator

from ice.address import format_address
from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.capture.traffic import Sip
from sipua.events import Finding, Severity
from sipua.judge.delivery import fragmented, unacknowledged, unanswered
from sipua.judge.facts import see
from sipua.judge.requests import TRANSACTION_TIMEOUT

MAX_UNFRAGMENTED = 1472


def judge_signalling(call: CapturedCall) -> Iterator[Finding]:
    if call.one_sided:
        words = (
            "The capture has the messages of only one direction, although they show that others "
            "came back. Check the capture's filter, and that a mirror port copies both ways."
        )
        yield Finding("note", "one-sided-capture", words)
    else:
        yield from _unanswered(call)
    yield from _unacknowledged(call)


def _unanswered(call: CapturedCall) -> Iterator[Finding]:
    invites = [m for m in call.messages if m.method == "INVITE"]
    answered = {m.message.via.branch for m in invites if m.status}
    # If another large INVITE got through, fragments are not the likely cause.
    carried = any(m.packet.fragmented and m.message.via.branch in answered for m in invites)
    first = (m for m in invites if not m.status and not m.message.recipient.tag)
    # A caller that tries one address again and again gets one finding, for its longest try.
    tries = sorted((m for m in first if m.message.via.branch not in answered), key=_persistence)
    for sip in {sip.packet.destination: sip for sip in tries}.values():
        packet, waited = sip.packet, call.capture_end - sip.time
        recovered = call.answer and call.answer.time > sip.time
        severity: Severity = "warning" if recovered else "error"
        sent = unanswered(packet.destination, sip.repeats + 1)
        large = (packet.fragmented or len(packet.data) > MAX_UNFRAGMENTED) and not carried
        bounces = [
            track
            for track in call.bounced
            if track.destination == packet.destination
            if track.first <= sip.last + 1 and track.last >= sip.time
        ]
        if bounces:
            words = (
                f"{sent} but ICMP {bounces[0].reason}. Check the address and the port, and that "
                f"the server runs.{see(bounces[0].frame)}"
            )
            yield Finding(severity, "no-response", words)
        elif (packet.fragment_lost and waited > 0) or (
            large and packet.sequence is None and sip.repeats
        ):
            size = None if packet.fragment_lost else len(packet.data)
            yield fragmented(packet.destination, sip.repeats + 1, size, severity)
        elif sip.repeats >= 2 or (packet.sequence is not None and waited >= TRANSACTION_TIMEOUT):
            words = (
                f"{sent}. The capture does not show whether it or the response was lost. Check "
                "the address, that something listens there, and the firewalls between."
            )
            yield Finding(severity, "no-response", words + see(packet.frame))


def _persistence(sip: Sip) -> tuple[int, bool]:
    return sip.repeats, sip.packet.fragment_lost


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
        evidence = f"{sip.label} was sent {sip.repeats + 1} times. {evidence}."
        yield unacknowledged(evidence, sip.message.get("contact") or "", sip.packet.frame)
        return
