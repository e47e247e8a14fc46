"""Results as JSON, JUnit XML and HTML. `changes` is None for a run without a baseline."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import get_args
from xml.etree import ElementTree

from sipua.diagnose.report.escape import escape
from sipua.diagnose.report.ladder import Row, draw
from sipua.diagnose.report.page import document, table
from sipua.probe.baseline import FORMAT, Change
from sipua.probe.result import Facts, Outcome, Result
from sipua.text import redacted

Changes = Sequence[Change] | None

_STYLES = {"pass": "good", "fail": "failed", "skip": "quiet"}


def count(results: Sequence[Result]) -> dict[str, int]:
    return {outcome: sum(r.outcome == outcome for r in results) for outcome in get_args(Outcome)}


def summary(results: Sequence[Result]) -> str:
    return "{pass} passed, {fail} failed, {skip} skipped".format_map(count(results))


def facts_of(results: Sequence[Result]) -> Facts:
    return {name: value for result in results for name, value in result.facts.items()}


def verdict(result: Result) -> str:
    """The evidence, with the rule that a failure breaks."""
    cited = not result.reference or result.reference in result.evidence
    return result.evidence if cited else f"{result.evidence} ({result.reference})"


def as_json(results: Sequence[Result], target: str | None, changes: Changes = None) -> str:
    fields = {
        "format": FORMAT,
        "target": target,
        "summary": count(results),
        "results": list(map(asdict, results)),
        "changes": None if changes is None else list(map(asdict, changes)),
    }
    return json.dumps(fields, indent=2)


def as_junit(results: Sequence[Result], target: str | None, changes: Changes = None) -> str:
    """With a baseline, a test case fails for a change, and a known failure is skipped."""
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(root, "testsuite", name=f"sipua probe {target or ''}".strip())
    for result in results:
        case = ElementTree.SubElement(
            suite, "testcase", classname="sipua.probe", name=result.title, time=str(result.seconds)
        )
        worse = [c.words for c in changes or () if c.check == result.title and c.fails]
        if worse or (result.outcome == "fail" and changes is None):
            words = "; ".join([*worse, verdict(result)])
            proof = (
                f"{m.time:.3f} {m.source} -> {m.destination}\n{m.text}" for m in result.messages
            )
            ElementTree.SubElement(case, "failure", message=words).text = redacted("\n".join(proof))
        elif result.outcome == "pass":
            ElementTree.SubElement(case, "system-out").text = result.evidence
        else:
            known = "fails as in the baseline: " * (result.outcome == "fail")
            ElementTree.SubElement(case, "skipped", message=known + verdict(result))
    suite.attrib |= {
        "tests": str(len(results)),
        "failures": str(len(suite.findall("*/failure"))),
        "errors": "0",
        "skipped": str(len(suite.findall("*/skipped"))),
        "time": f"{sum(result.seconds for result in results):.3f}",
    }
    return ElementTree.tostring(root, encoding="unicode") + "\n"


def as_html(results: Sequence[Result], target: str | None, changes: Changes = None) -> str:
    articles = (f"<article>{part}</article>\n" for part in _sections(results, changes))
    return document(summary(results), f"probe of {target or 'the network'}", "".join(articles))


def _sections(results: Sequence[Result], changes: Changes) -> Iterator[str]:
    if changes is not None:
        rows = (("failed" * change.fails, (change.check, change.words)) for change in changes)
        found = table(("Check", "Change"), rows) if changes else "<p>Nothing has changed.</p>"
        yield f"<h2>Since the baseline</h2>{found}"
    yield from (_failure(result) for result in results if result.outcome == "fail")
    if facts := facts_of(results):
        yield "<h2>Facts</h2>" + table(("What", "Found"), (("", fact) for fact in facts.items()))
    checks = ((_STYLES[r.outcome], (r.title, verdict(r), r.outcome)) for r in results)
    yield "<h2>Checks</h2>" + table(("Check", "Evidence", "Result"), checks)


def _failure(result: Result) -> str:
    box = (
        f'<div class="verdict error"><b>fail</b><code>{escape(result.title)}</code>'
        f"<p>{escape(verdict(result))}</p></div>"
    )
    if not result.messages:
        return box
    rows = [Row(m.time, m.source, m.destination, "sip", m.label, m.text) for m in result.messages]
    lanes = dict.fromkeys(end for row in rows for end in (row.source, row.destination))
    return box + draw(rows, list(lanes), rows[0].time)
