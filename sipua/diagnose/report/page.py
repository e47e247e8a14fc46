"""The report's sections."""

from collections.abc import Iterable, Iterator, Sequence
from difflib import unified_diff
from importlib.resources import files

from ice.address import Address, format_address
from sipua.diagnose.capture.calls import Body, CapturedCall
from sipua.diagnose.capture.flows import CapturedFlow
from sipua.diagnose.document import Entry, document_of
from sipua.diagnose.explanation import Explanation
from sipua.diagnose.report.escape import escape
from sipua.diagnose.report.ladder import ladder
from sipua.diagnose.report.plots import plots, timeline
from sipua.diagnose.selection import by_story
from sipua.diagnose.wording import causes_in, course_of, line_of, reach_in_words, relations_of
from sipua.events import Finding

POLICY = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
FINE = '<div class="verdict fine"><b>No fault found</b></div>'
_UNFINISHED = '<div class="verdict"><b>No outcome is seen</b></div>'
MAX_DRAWN = 100  # calls; the rest get a line each


def page(explanation: Explanation, name: str) -> str:
    listed, findings = document_of(explanation), explanation.findings
    entries = {entry["call_id"]: entry for entry in listed["calls"]}
    calls = {call.id: call for call in explanation.calls}
    order = by_story(sorted(findings, key=lambda each: _rank(findings[each])), explanation.links)
    body = finding_boxes(explanation.remarks)
    if len(calls) > 1 and (causes := causes_in(listed)):
        body += table(("Severity", "Cause", "How many", ""), (("", cause) for cause in causes))
    for each in order[:MAX_DRAWN]:
        if each in calls:
            body += f"<article>{''.join(_call(calls[each], entries[each], explanation))}"
        else:
            body += f"<article><h2>Call {escape(each)}</h2>{finding_boxes(findings[each])}"
            body += '<p class="quiet">The capture does not show this call.</p>'
        body += "</article>\n"
    if rest := [("", [line_of("calls", entries[i])]) for i in order[MAX_DRAWN:] if i in entries]:
        body += table([f"{len(rest)} more calls: choose one with --call-id to have it drawn"], rest)
    body += "\n".join(_besides_calls(explanation, listed))
    read = f"{explanation.frames} packets, {explanation.not_understood} not understood"
    return document(_headline(explanation), f"{name} · {read}", body)


def _rank(found: Iterable[Finding]) -> int:
    """0 with an error, 1 with a warning, and otherwise 2."""
    return min((("error", "warning", "note").index(f.severity) for f in found), default=2)


def _headline(explanation: Explanation) -> str:
    ranks = [_rank(found) for found in explanation.findings.values()]
    others = [_rank(found) for _, found in (*explanation.registrations, *explanation.streams)]
    if 0 in ranks:
        many = f"{ranks.count(0)} of {len(ranks)} calls went wrong"
        return many if len(ranks) > 1 else "The call went wrong"
    if any(_rank(found) == 0 for _, found in explanation.registrations):
        return "A registration failed"
    if min(ranks + others, default=2) < 2:
        return "Something may be wrong"
    if len(ranks) > 1:
        return f"None of {len(ranks)} calls went wrong"
    return "No fault found" if ranks else "No calls"


def _besides_calls(explanation: Explanation, listed: Entry) -> Iterator[str]:
    for registration, found in explanation.registrations:
        yield f"<article><h2>Registration of {escape(registration.user)}</h2>"
        yield _quiet(f"{registration.outcome} · from {registration.host}")
        yield f"{finding_boxes(found)}</article>"
    for (media, found), entry in zip(explanation.streams, listed["streams"], strict=True):
        ends = " → ".join(map(format_address, (media.opener, media.peer)))
        yield f"<article><h2>Media without SIP: {escape(ends)}</h2>{finding_boxes(found)}"
        drawn = timeline(media.facts) if any(media.flows.values()) else ""
        yield f"{_quiet(reach_in_words(entry))}{drawn}{_flows(media.flows)}</article>"


def _quiet(text: str) -> str:
    return f'<p class="quiet">{escape(text)}</p>'


def _flows(flows: dict[str, list[CapturedFlow]]) -> str:
    rows = [
        ("", (side, *map(format_address, (f.source, f.destination)), f.packets, f.lost))
        for side, sent in flows.items()
        for f in sent
    ]
    return table(("Sender", "From", "To", "Packets", "Lost"), rows) if rows else ""


def document(headline: str, subject: str, body: str) -> str:
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{headline}: {escape(subject)}</title><style>{style}</style></head><body>"
        f'<header><p class="quiet">sipua · {escape(subject)}</p><h1>{headline}</h1></header>\n'
        f"{body}</body></html>\n"
    )


def finding_boxes(verdicts: Iterable[Finding]) -> str:
    return "".join(
        f'<div class="verdict {escape(v.severity)}"><b>{escape(v.severity)}</b>'
        f"<code>{escape(v.code)}</code><p>{escape(v.message)}</p></div>"
        for v in verdicts
    )


def _call(call: CapturedCall, entry: Entry, explanation: Explanation) -> Iterator[str]:
    verdicts = explanation.findings[call.id]
    yield f"<h2>{escape(entry['caller'])} → {escape(entry['callee'])}</h2>"
    yield _quiet(f"{call.outcome} · {entry['duration']:.1f} s · Call-ID {call.id}")
    yield from map(_quiet, (course_of(entry), *relations_of(entry)))
    # Green is for a call that was answered, and whose audio was seen.
    yield finding_boxes(verdicts) or (FINE if call.answered is not None else _UNFINISHED)
    yield _quiet(reach_in_words(entry))
    if any(call.flows.values()):
        yield f"<h3>Audio</h3>{timeline(explanation.facts[call.id])}"
    yield f"<h3>What was sent</h3>{ladder(call)}"
    if call.pairs:
        yield f"<h3>Candidate pairs</h3>{_pairs(call)}"
    if changes := "".join(_changes(call)):
        yield f"<h3>What changed between SDPs</h3>{changes}"
    if any(call.flows.values()):
        yield f"<h3>Media</h3>{plots(call)}{_flows(call.flows)}"


def table(heads: Sequence[str], rows: Iterable[tuple[str, Sequence[object]]]) -> str:
    body = "".join(
        f'<tr class="{style}">{"".join(f"<td>{escape(cell)}</td>" for cell in row)}</tr>'
        for style, row in rows
    )
    head = "".join(f"<th>{name}</th>" for name in heads)
    return f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'


def _pairs(call: CapturedCall) -> str:
    types = {c.transport_address: c.type for body in call.bodies for c in body.media.candidates}

    def end(address: Address) -> str:
        return f"{format_address(address)} {types.get(address, 'prflx')}"

    rows = [
        (
            "good" if p.answered is not None else "failed",
            (
                f"{side}, {p.role}" if p.role else side,
                end(p.source),
                end(p.destination),
                f"TURN {format_address(p.relay)}" if p.relay else "TCP" if p.tcp else "UDP",
                p.sent,
                p.fate,
            ),
        )
        for side, pairs in call.checks.items()
        for p in pairs
    ]
    return table(("Checked by", "From", "To", "Over", "Checks", "Fate"), rows)


def _changes(call: CapturedCall) -> Iterator[str]:
    """Show each SDP of a side as a diff against its previous one."""
    latest: dict[str, Body] = {}
    seen: set[str] = set()
    for body in call.bodies:
        if (text := str(body.sdp)) in seen:
            continue
        seen.add(text)
        before, latest[body.side] = latest.get(body.side), body
        if before is None:
            continue
        same = before.sip.transaction == body.sip.transaction and before.sip.label == body.sip.label
        yield f"<p>The {body.side}'s SDP in {escape(body.sip.label)} at "
        yield f"{body.sip.time - call.start:.3f} s, against "
        yield "the same message on an earlier hop:" if same else "its previous one:"
        yield "</p><pre>"
        lines = list(unified_diff(str(before.sdp).split("\r\n"), text.split("\r\n"), n=0))[2:]
        for line in (line for line in lines if line[0] != "@"):
            tag = "ins" if line[0] == "+" else "del"
            yield f"<{tag}>{line[0]} {escape(line[1:])}</{tag}>"
        yield "</pre>"
