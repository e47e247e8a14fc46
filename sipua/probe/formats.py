"""Results as JSON, JUnit XML and HTML."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from html import escape
from typing import get_args
from xml.etree import ElementTree

from sipua.probe.result import Outcome, Result

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>sipua probe</title>
<style>
body { font: 15px/1.4 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; width: 100% }
th, td { text-align: left; vertical-align: top; padding: .4em .6em; border-bottom: 1px solid #ddd }
.pass { color: #17692e } .fail { color: #b3261e; font-weight: bold } .skip { color: #666 }
</style>
"""


def count(results: Sequence[Result]) -> dict[str, int]:
    return {outcome: sum(r.outcome == outcome for r in results) for outcome in get_args(Outcome)}


def summary(results: Sequence[Result]) -> str:
    return "{pass} passed, {fail} failed, {skip} skipped".format_map(count(results))


def as_json(results: Sequence[Result], target: str | None) -> str:
    document = {"target": target, "summary": count(results), "results": list(map(asdict, results))}
    return json.dumps(document, indent=2)


def as_junit(results: Sequence[Result], target: str | None) -> str:
    counts = count(results)
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(
        root,
        "testsuite",
        name=f"sipua probe {target or ''}".strip(),
        tests=str(len(results)),
        failures=str(counts["fail"]),
        errors="0",
        skipped=str(counts["skip"]),
        time=f"{sum(result.seconds for result in results):.3f}",
    )
    for result in results:
        case = ElementTree.SubElement(
            suite, "testcase", classname="sipua.probe", name=result.title, time=str(result.seconds)
        )
        if result.outcome == "pass":
            ElementTree.SubElement(case, "system-out").text = result.evidence
        else:
            tag = "failure" if result.outcome == "fail" else "skipped"
            ElementTree.SubElement(case, tag, message=result.evidence)
    return ElementTree.tostring(root, encoding="unicode") + "\n"


def as_html(results: Sequence[Result], target: str | None) -> str:
    rows = "".join(
        f'<tr><td>{escape(r.title)}<td class="{r.outcome}">{r.outcome}<td>{escape(r.evidence)}\n'
        for r in results
    )
    return (
        f"{_HEAD}<h1>Probe of {escape(target or 'the network')}</h1>\n<p>{summary(results)}</p>\n"
        f"<table>\n<tr><th>Check<th>Result<th>Evidence\n{rows}</table>\n</html>\n"
    )
