"""Reads a capture file, and works out the findings for each call in it."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from math import inf
from pathlib import Path

from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.capture.facts import facts_of
from sipua.diagnose.capture.owners import calls_in
from sipua.diagnose.capture.stories import links_between
from sipua.diagnose.capture.traffic import Traffic
from sipua.diagnose.capture.uncalled import (
    BareMedia,
    CapturedRegistration,
    bare_media_in,
    registrations_in,
)
from sipua.diagnose.causes import judge
from sipua.diagnose.causes.connectivity import judge_bare_checks
from sipua.diagnose.reading.errors import NotCaptureError
from sipua.errors import UsageError
from sipua.events import Finding
from sipua.judge.facts import CallFacts
from sipua.judge.requests import judge_registration
from sipua.judge.rules import judge_facts

STDIN = Path("-")


@dataclass(frozen=True, slots=True)
class Explanation:
    """The calls of a capture, with their `facts` and `findings` by Call-ID.

    `remarks` concern the file. `links` has each call's related calls. `not_understood` counts the
    packets that told nothing.
    """

    frames: int
    calls: list[CapturedCall]
    facts: dict[str, CallFacts]
    findings: dict[str, list[Finding]]
    remarks: list[Finding]
    registrations: list[tuple[CapturedRegistration, list[Finding]]]
    streams: list[tuple[BareMedia, list[Finding]]]
    links: dict[str, dict[str, str]]
    not_understood: int


def explain(
    path: Path, known: Mapping[str, Sequence[Finding]] | None = None, *, keep_rtp: bool = False
) -> Explanation:
    """Read and judge a capture or a log. `known` has findings of a live agent.

    With `keep_rtp`, the flows hold their packets, so that their audio can be written. Raises
    UsageError.
    """
    name = name_of(path)
    try:
        with nullcontext(sys.stdin.buffer) if path == STDIN else path.open("rb") as file:
            traffic = Traffic(file, keep_rtp=keep_rtp)
    except OSError as error:
        raise UsageError(f"cannot read {name}: {error.strerror}") from None
    except NotCaptureError as error:
        raise UsageError(f"cannot read {name}: {error}") from None
    return explain_traffic(traffic, known)


def name_of(path: Path) -> str:
    return "standard input" if path == STDIN else str(path)


def explain_traffic(
    traffic: Traffic, known: Mapping[str, Sequence[Finding]] | None = None
) -> Explanation:
    """Judge what has been read."""
    calls = calls_in(traffic)
    findings = {call_id: list(verdicts) for call_id, verdicts in (known or {}).items()}
    facts = {call.id: facts_of(call) for call in calls}
    findings |= {call.id: judge(call, facts[call.id], findings.get(call.id, ())) for call in calls}
    remarks = list(_remarks(traffic, calls))
    if not findings:
        words = "No INVITE is in the capture. SIP over TLS cannot be read."
        remarks.append(Finding("note", "no-calls", words))
    return Explanation(
        traffic.frames,
        calls,
        facts,
        findings,
        remarks,
        [(r, judge_registration(r.attempts, traffic.end)) for r in registrations_in(traffic)],
        [(media, _judge_bare(media, traffic.end)) for media in bare_media_in(traffic, calls)],
        links_between(calls),
        traffic.unknown + traffic.problems.total(),
    )


def _remarks(traffic: Traffic, calls: Sequence[CapturedCall]) -> Iterator[Finding]:
    for what, count in traffic.problems.items():
        yield Finding("warning", "unread-packets", f"{count} packet(s) {what}.")
    if traffic.damage is not None:
        words = f"The file is cut short or damaged after {traffic.frames} packets, which were read"
        yield Finding("warning", "truncated", f"{words}{traffic.damage and f': {traffic.damage}'}.")
    if traffic.from_log:
        words = "This is a text log, so it shows no audio, and a frame's number is its line. " + (
            "It has no times, so those given here are not real: each message counts as a second."
            if traffic.resolution == inf
            else "Its times are given as they are written there, whatever their zone."
        )
        yield Finding("note", "text-log", words)
    elif traffic.unordered and traffic.tracks.flows:
        words = (
            "The packets are not in the order of their times, so the findings about audio may be "
            "wrong. Sort them with reordercap."
        )
        yield Finding("warning", "unordered", words)
    if strays := len(traffic.sip) - len(calls):
        words = f"{strays} Call-ID(s) have only responses or an ACK, and are not counted as calls."
        yield Finding("note", "stray-messages", words)


def _judge_bare(media: BareMedia, end: float) -> list[Finding]:
    found = [*judge_bare_checks(media.pairs, end), *judge_facts(media.facts)]
    return [finding for finding in found if finding.code != "no-media-seen"]
