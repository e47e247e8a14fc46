"""Chooses among the calls of a capture, and keeps those of one story together."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from sipua.diagnose.explanation import Explanation
from sipua.events import Finding


def selected(
    explanation: Explanation,
    *,
    number: str | None = None,
    call_id: str | None = None,
    failed: bool = False,
) -> Explanation:
    """What passes every filter. A call brings its related calls along."""

    def passes(users: Iterable[str | None], identity: str, found: Sequence[Finding]) -> bool:
        return (
            (not number or any(number in (user or "") for user in users))
            and (not call_id or call_id in identity)
            and (not failed or any(finding.severity == "error" for finding in found))
        )

    findings = explanation.findings
    passed = [c.id for c in explanation.calls if passes(c.numbers, c.id, findings[c.id])]
    wanted = set(by_story(passed, explanation.links))
    return replace(
        explanation,
        calls=[call for call in explanation.calls if call.id in wanted],
        findings={each: found for each, found in findings.items() if each in wanted},
        registrations=[
            (each, found)
            for each, found in explanation.registrations
            if passes([each.user.partition("@")[0]], "", found)
        ],
        streams=[(each, found) for each, found in explanation.streams if passes([], "", found)],
    )


def by_story(call_ids: Iterable[str], links: Mapping[str, Iterable[str]]) -> list[str]:
    """The Call-IDs in their order, each followed by all that are related to it."""
    ordered: dict[str, None] = {}
    for first in call_ids:
        story = [first]
        for each in story:
            if each not in ordered:
                ordered[each] = None
                story += links.get(each, ())
    return list(ordered)
