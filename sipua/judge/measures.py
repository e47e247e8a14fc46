"""The thresholds and measures that the rules about audio share."""

from collections.abc import Sequence

from sipua.judge.facts import CallFacts, HeardAudio, Promise

ENOUGH_PACKETS = 50
STOPPED_AFTER = 4.0
REPORT_DUE = 8.0  # longer than the time between two RTCP reports
CHECKS_DUE = 30.0  # baresip sends nothing until it has checked each pair, which can take 25 s


def promised(promises: Sequence[Promise], start: float, end: float) -> float:
    """How many of the seconds from `start` to `end` lie within the promises."""
    return sum(max(0, min(end, p.end) - max(start, p.start)) for p in promises)


def due_from(facts: CallFacts, side: str) -> list[Promise]:
    """The times in which a side must send. One that holds the call need not play music."""
    return [promise for promise in facts.sides[side].promises if promise.two_way]


def busiest(audio: Sequence[HeardAudio]) -> HeardAudio:
    return max(audio, key=lambda stream: stream.packets)
