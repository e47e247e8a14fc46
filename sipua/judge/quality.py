"""Findings about audio that arrived, but with gaps, stalls or loss."""

from collections.abc import Iterator

from sipua.events import Finding
from sipua.judge.facts import OTHER, SIDES, CallFacts, HeardAudio, Pause, see
from sipua.judge.measures import ENOUGH_PACKETS, REPORT_DUE, promised

HIGH_LOSS = 0.05
OUTAGE = 0.5  # seconds; what is lost in a longer gap is not lost to congestion
STALL = 1.0
HIGH_JITTER = 100  # milliseconds, which few jitter buffers absorb


def judge_quality(facts: CallFacts) -> Iterator[Finding]:
    """For each side, the first stream that shows each fault. A relay's copy adds nothing."""
    if facts.answered is None:
        return
    for side in SIDES:
        found: dict[str, Finding] = {}
        for stream in sorted(facts.sides[side].audio, key=lambda stream: -stream.packets):
            for finding in _stream(facts, side, stream):
                found.setdefault(finding.code, finding)
        yield from found.values()
        reports = facts.sides[OTHER[side]].reports
        if not found and reports and reports.count >= 2 and reports.loss > HIGH_LOSS:
            words = (
                f"The {OTHER[side]}'s RTCP reports {reports.loss:.0%} of the {side}'s RTP as lost. "
                f"Look for a congested link near the {OTHER[side]}."
            )
            yield Finding("warning", "packet-loss", words + see(reports.frame))


def loop_stalled(longest: float) -> Finding:
    """The finding for a fault on our own side: the loop that runs the call has stood still."""
    words = (
        f"Our event loop stood still for up to {longest:.1f} s, so the peer heard a gap, and its "
        "audio came late. Use UserAgent(config, thread=True), or move blocking work to "
        "asyncio.to_thread. If that is done already, the machine is overloaded, or something holds "
        "the interpreter's lock: move that work to another process."
    )
    return Finding("warning", "loop-stalled", words)


def _stream(facts: CallFacts, side: str, stream: HeardAudio) -> Iterator[Finding]:
    promises = facts.sides[side].promises
    # One packet lost beside a silence does not make the silence an outage.
    bursts = [p for p in stream.pauses if p.missing >= max(1, 5 * _length(p)) and not p.stalled]
    outages = bursts if any(_length(burst) >= OUTAGE for burst in bursts) else []
    if gaps := [p for p in outages if promised(promises, p.start, p.end) >= _length(p) / 2]:
        worst = max(gaps, key=_length)
        words = (
            f"{sum(gap.missing for gap in gaps)} of the {side}'s packets are missing, in "
            f"{len(gaps)} gap(s) of up to {_length(worst):.1f} s, the longest at "
            f"{worst.start - facts.start:.1f} s. Either the path was down or led elsewhere for "
            f"that time{'' if facts.observer else ', or the capture leaves them out'}."
        )
        yield Finding("warning", "audio-gap", words + see(worst.frame))
    # A sender may stop its clock while it waits for an offer to be answered.
    stalls = [
        pause
        for pause in stream.pauses
        if pause.stalled and promised(promises, pause.start, pause.end) >= STALL
        if not any(pause.start - 1 < t < pause.end + 1 for t in facts.agreed[1:])
    ]
    if stalls:
        worst = max(stalls, key=_length)
        words = (
            f"The {side}'s audio stalled {len(stalls)} time(s), for up to {_length(worst):.1f} s, "
            f"with up to {stream.jitter_ms:.0f} ms of jitter. The packets came late. Look "
            "for an overloaded sender, or a link that queues them, such as Wi-Fi."
        )
        yield Finding("warning", "audio-stalled", words + see(worst.frame))
    elif stream.jitter_ms >= HIGH_JITTER and stream.packets >= ENOUGH_PACKETS:
        words = (
            f"The {side}'s audio came in bursts, with up to {stream.jitter_ms:.0f} ms of jitter. "
            "Look for an overloaded sender, or a link that queues packets, such as Wi-Fi."
        )
        yield Finding("warning", "audio-stalled", words)
    lost = stream.lost - sum(pause.missing for pause in outages)
    too_soon = facts.ongoing and stream.last - stream.first < REPORT_DUE
    if (
        stream.packets >= ENOUGH_PACKETS
        and not too_soon
        and lost > HIGH_LOSS * (lost + stream.packets)
    ):
        where = "" if facts.observer else ", lost before the point of capture or by the capture"
        words = (
            f"{lost / (lost + stream.packets):.0%} of the {side}'s RTP is missing ({lost} "
            f"packets from {stream.first - facts.start:.0f} s to {stream.last - facts.start:.0f} "
            f"s){where}. Look for a congested link."
        )
        yield Finding("warning", "packet-loss", words)


def _length(pause: Pause) -> float:
    return pause.end - pause.start
