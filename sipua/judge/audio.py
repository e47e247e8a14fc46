"""Holds the audio that each side promised against what arrived, and looks for the cause."""

from collections.abc import Iterator, Sequence

from ice.address import format_address, is_private
from sipua.events import Finding, Severity
from sipua.judge.facts import OTHER, SIDES, CallFacts, HeardAudio, Promise, see

ENOUGH_PACKETS = 50
FEW_PACKETS = 10  # a phone may send as many just to open its NAT
HANDSHAKE_DUE = 3.0  # time for two retransmissions
STOPPED_AFTER = 4.0
QUIET_STOPPED_AFTER = 30.0  # the same for a sender that suppresses silence
MOVED_WITHIN = 2.0  # seconds around an answer in which audio may take another way


def judge_audio(facts: CallFacts) -> Iterator[Finding]:
    """Findings about audio that never came, did not get through, or stopped."""
    if facts.answered is None:
        return
    if not any(side.audio for side in facts.sides.values()):
        yield _dtls_failure(facts) or _no_audio(facts)
        return
    for side in SIDES:
        fault = _undelivered(facts, side) or _misdirected(facts, side) or _absent(facts, side)
        yield from [fault] if fault else _holes(facts, side)


def promised(promises: Sequence[Promise], start: float, end: float) -> float:
    """How many of the seconds from `start` to `end` lie within the promises."""
    return sum(max(0, min(end, p.end) - max(start, p.start)) for p in promises)


def _due(facts: CallFacts, side: str) -> list[Promise]:
    """The times in which a side must send. One that holds the call need not play music."""
    return [promise for promise in facts.sides[side].promises if promise.two_way]


def _busiest(audio: Sequence[HeardAudio]) -> HeardAudio:
    return max(audio, key=lambda stream: stream.packets)


def _dtls_failure(facts: CallFacts) -> Finding | None:
    dtls = facts.dtls
    if not dtls or dtls.finished:
        return None
    waited = facts.end - max(dtls.started, facts.answered or 0)
    if dtls.alerted:
        cause = "It ended with an alert: check the fingerprints, DTLS versions and cipher suites."
    elif waited < HANDSHAKE_DUE:
        return None
    elif len(dtls.senders) == 1:
        silent = OTHER[min(dtls.senders)]
        cause = f"The {silent} sent none of it in {waited:.0f} s: check a=setup and the firewalls."
    else:
        cause = (
            f"Both sides took part for {waited:.0f} s: check that a=setup makes only one of them "
            "active, and that large UDP packets get through."
        )
    words = f"The DTLS handshake never finished, so no audio went either way. {cause}"
    return Finding("error", "dtls-failed", words + see(dtls.frame))


def _no_audio(facts: CallFacts) -> Finding:
    due = promised(_due(facts, SIDES[0]), facts.start, facts.end)
    reports = next((side.reports for side in facts.sides.values() if side.reports), None)
    if reports and reports.empty == reports.count and due >= STOPPED_AFTER:
        words = (
            f"Neither side sent audio in {due:.0f} s, although both agreed to. RTCP is seen, and "
            "reports no source. Check the microphone or the media source of each side."
        )
        return Finding("error", "no-audio", words + see(reports.frame))
    words = (
        "The capture has no audio of this call, so it cannot say what was heard. Either none "
        "was sent, or it took another way: capture at one of the phones to tell."
    )
    return Finding("note", "no-media-seen", words)


def _undelivered(facts: CallFacts, side: str) -> Finding | None:
    """The side sends, but ICMP or the other side's RTCP says that its audio does not arrive."""
    ours, other = facts.sides[side], OTHER[side]
    reports = facts.sides[other].reports
    unheard = (
        reports
        and reports.empty >= 2
        and any(_sent_steadily_before(stream, reports.last) for stream in ours.audio)
    )
    said = f"The {other}'s RTCP reports no source" if unheard else ""
    # A few errors are usual as a call begins or ends, when a port is not open yet or any more.
    for bounce in ours.bounces:
        if bounce.occasions >= 3 and promised(ours.promises, bounce.first, bounce.last) >= 1:
            to = bounce.destination
            sources = [s.source for s in facts.sides[other].audio if s.source != to]
            origin = f" Its own audio comes from {format_address(sources[0])}." if sources else ""
            last = max((s.last for s in ours.audio if s.destination == to), default=0)
            lasting = unheard or min(last, facts.end) - bounce.last < STOPPED_AFTER
            words = (
                f"The {other} does not hear the {side}. RTP to {format_address(to)} came back "
                f"{bounce.count} times with ICMP {bounce.reason}, over "
                f"{bounce.last - bounce.first:.1f} s. {said and f'{said}. '}If that is a NAT's "
                f"outer address, the NAT does not forward the port.{origin} Turn on ICE, or "
                f"symmetric RTP at the {side}."
            )
            severity: Severity = "error" if lasting else "warning"
            return Finding(severity, "media-unreachable", words + see(bounce.frame))
    if reports and unheard:
        words = (
            f"{said} in its last {reports.empty} reports, while the {side} sent RTP to "
            f"{format_address(_busiest(ours.audio).destination)}. Either a NAT or firewall drops "
            f"it, or the {other} leaves it out of its reports. Capture at the {other} to tell."
        )
        return Finding("warning", "audio-not-received", words + see(reports.frame))
    return None


def _sent_steadily_before(stream: HeardAudio, time: float) -> bool:
    since = time - STOPPED_AFTER
    paused = any(pause.end > since and pause.start < time for pause in stream.pauses)
    return stream.first < since and stream.last > time - 1 and not paused


def _misdirected(facts: CallFacts, side: str) -> Finding | None:
    """The side sends across the internet to a private address."""
    other = OTHER[side]
    audio, back = facts.sides[side].audio, facts.sides[other].audio
    if not audio or not back or facts.uses_ice or not _due(facts, side):
        return None
    stream = _busiest(audio)
    if (
        stream.packets < ENOUGH_PACKETS
        or is_private(stream.source[0])
        or not all(is_private(s.destination[0]) for s in audio)
        or any(is_private(s.source[0]) for s in back)
        # Seen from behind a NAT, the other side's audio is on its way from that private address.
        or any(s.source == stream.destination for s in back)
    ):
        return None
    words = (
        f"The {other} hears nothing. The {side} sends to the private address "
        f"{format_address(stream.destination)}, while the {other}'s audio comes from "
        f"{format_address(back[0].source)}. Turn on ICE or STUN at the {other}, or symmetric RTP "
        f"at the {side}."
    )
    return Finding("error", "one-way-audio", words + see(stream.frame))


def _absent(facts: CallFacts, side: str) -> Finding | None:
    """The side sent next to nothing, while the other side's audio flowed."""
    other = OTHER[side]
    audio, theirs = facts.sides[side].audio, facts.sides[other]
    if not theirs.audio or sum(s.packets + s.lost for s in audio) > FEW_PACKETS:
        return None
    stream, count = _busiest(theirs.audio), sum(s.packets for s in audio)
    due = promised(_due(facts, side), stream.first, stream.last)
    if stream.packets < ENOUGH_PACKETS * (2 if count else 1) or due < 1:
        return None
    if any(s.ends_in_comfort_noise for s in audio) and due < QUIET_STOPPED_AFTER:
        return None
    advice = (
        f"The {other}'s SDP has a private address: if the two are on different networks, turn "
        "on ICE or STUN there."
        if theirs.address and is_private(theirs.address[0]) and not count
        else f"Capture at the {side} to see whether it sends none, or a firewall drops it."
    )
    agreed = ", although both agreed to send" if facts.signalled else ""
    words = (
        f"Audio goes one way only. The {other} sent {stream.packets} RTP packets to "
        f"{format_address(stream.destination)}, and {f'only {count}' if count else 'none'} came "
        f"from the {side}{agreed}. {advice}"
    )
    severity: Severity = "error" if facts.signalled else "note"
    return Finding(severity, "one-way-audio", words + see(stream.frame))


def _holes(facts: CallFacts, side: str) -> Iterator[Finding]:
    """The longest time in which a side had to send, and none of its streams was running."""
    audio, back = facts.sides[side].audio, facts.sides[OTHER[side]].audio
    # With no SDP, a short stream or one of WebRTC, which mutes by not sending, promises nothing.
    brief = sum(stream.packets for stream in audio) < ENOUGH_PACKETS
    if not audio or (not facts.signalled and (brief or facts.uses_ice)):
        return
    due, start, frame, holes = _due(facts, side), facts.start, 0, []
    for stream in sorted(audio, key=lambda stream: stream.first):
        holes.append((start, stream.first, frame or stream.frame))
        if stream.last > start:
            start, frame = stream.last, stream.frame
    quiet = any(
        s.ends_in_comfort_noise or any(not p.missing and not p.stalled for p in s.pauses)
        for s in audio
    )
    patience = QUIET_STOPPED_AFTER if quiet else STOPPED_AFTER

    def alone(begin: float, end: float) -> float:
        return max((promised(due, max(begin, s.first), min(end, s.last)) for s in back), default=0)

    begin, end, shown = max(holes, key=lambda hole: alone(*hole[:2]))
    if alone(begin, end) >= patience:
        words = (
            f"No audio came from the {side} between {begin - facts.start:.1f} s and "
            f"{end - facts.start:.1f} s, while the {OTHER[side]}'s went on. Capture at the {side} "
            "to see whether it sent any."
        )
        yield Finding("warning", "audio-gap", words + see(shown))
    left, at = promised(due, start, facts.end), f"{start - facts.start:.1f} s"
    if alone(start, facts.end) >= patience:
        words = (
            f"The {side}'s audio stopped at {at}, and the {OTHER[side]}'s went on for "
            f"{alone(start, facts.end):.1f} s more. "
            + ("No SDP put it on hold. " if facts.signalled else "It may have been on hold. ")
            + f"Look for a NAT or firewall that lost its mapping, or a fault at the {side}."
        )
        sure = facts.signalled and not quiet
        yield Finding("error" if sure else "warning", "audio-stopped", words + see(frame))
    elif left >= patience and facts.goodbye and back and start >= max(s.last for s in back):
        if side != SIDES[0] and start == max(s.last for s in back):
            return
        moved = any(abs(time - start) < MOVED_WITHIN for time in facts.agreed[1:])
        cause = (
            "An offer was answered just then, so it may have taken another way."
            if moved
            else "No SDP changed then. Either the path broke, or the capture leaves the rest out."
        )
        words = f"No audio is seen either way after {at}, for the last {left:.0f} s. {cause}"
        yield Finding("note" if moved else "warning", "audio-stopped", words + see(frame))
