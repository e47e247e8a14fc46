"""The verdict on a call's facts, and how far it reaches."""

from collections.abc import Iterator

from sipua.events import Finding
from sipua.judge.audio import judge_audio
from sipua.judge.facts import CallFacts
from sipua.judge.nomination import judge_nomination
from sipua.judge.quality import judge_quality
from sipua.judge.requests import judge_requests


def judge_facts(facts: CallFacts) -> Iterator[Finding]:
    """Every finding that the facts of a call support."""
    for rules in (judge_requests, judge_nomination, judge_audio, judge_quality):
        yield from rules(facts)


def reach_of(facts: CallFacts) -> tuple[list[str], list[str]]:
    """What the rules could check in a call, and what its facts do not show."""
    sides = facts.sides.values()
    heard, talked = any(side.audio for side in sides), facts.answered is not None
    reported = any(side.reports for side in sides)
    senders = [name for name, side in facts.sides.items() if side.audio]
    bound = [name for name, side in facts.sides.items() if side.promises]
    rtp = "RTP in each direction"
    if len(senders) == 1 and senders == bound:
        rtp = f"RTP from the {senders[0]} (the SDP lets only it send)"
    elif len(senders) == 1 and facts.one_sided:
        rtp = f"RTP from the {senders[0]}"
    checks = {
        "SIP": facts.signalled,
        "offers and answers": bool(facts.agreed),
        "ICE": facts.uses_ice,
        "DTLS": bool(facts.dtls),
        rtp: heard,
        "RTCP reports": reported,
    }
    blind = {
        "SIP and SDP": not facts.signalled,
        "the other direction": facts.one_sided,
        "whether it was answered": facts.signalled and not talked and not facts.refusal,
        "its end": facts.signalled and talked and not facts.goodbye,
        "any audio": talked and not heard,
        "whether the audio arrived (no readable RTCP)": heard and not reported,
        "how the audio sounded": heard,
    }
    return [name for name in checks if checks[name]], [name for name in blind if blind[name]]
