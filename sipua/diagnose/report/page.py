"""The report's sections."""

from collections.abc import Iterable, Iterator, Sequence
from difflib import unified_diff
from importlib.resources import files

from ice.address import Address, format_address
from sipua.diagnose.capture.calls import Body, CapturedCall
from sipua.diagnose.capture.facts import facts_of
from sipua.diagnose.capture.flows import CapturedFlow
from sipua.diagnose.document import causes_in, document_of, reach_in_words
from sipua.diagnose.explanation import Explanation
from sipua.diagnose.report.escape import escape
from sipua.diagnose.report.ladder import ladder
from sipua.diagnose.report.plots import plots, timeline
from sipua.events import Finding
from sipua.judge.facts import CallFacts
from sipua.judge.rules import reach_of

POLICY = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
FINE = '<div class="verdict fine"><b>No fault found</b></div>'


def page(explanation: Explanation, name: str) -> str:
    calls, findings = {call.id: call for call in explanation.calls}, explanation.findings
    failed = [i for i, found in findings.items() if any(v.severity == "error" for v in found)]
    if len(findings) > 1:
        headline = f"{len(failed) or 'None'} of {len(findings)} calls went wrong"
    else:
        headline = "The call went wrong" if failed else "No fault found" if findings else "No calls"
    order = dict.fromkeys([*failed, *findings])
    articles = (f"<article>{''.join(_call(i, calls.get(i), findings[i]))}</article>" for i in order)
    listed = document_of(explanation)
    body = finding_boxes(explanation.remarks)
    if len(calls) > 1 and (causes := causes_in(listed)):
        body += table(("Severity", "Cause", "How many"), (("", cause) for cause in causes))
    body += "\n".join([*articles, *_besides_calls(explanation)])
    read = f"{explanation.frames} packets, {explanation.not_understood} not understood"
    return document(headline, f"{name} · {read}", body)


def _besides_calls(explanation: Explanation) -> Iterator[str]:
    for registration, found in explanation.registrations:
        yield f"<article><h2>Registration of {escape(registration.user)}</h2>"
        yield f'<p class="quiet">{escape(registration.outcome)} · from {escape(registration.host)}'
        yield f"</p>{finding_boxes(found)}</article>"
    for media, found in explanation.streams:
        ends = " → ".join(map(format_address, (media.opener, media.peer)))
        yield f"<article><h2>Media without SIP: {escape(ends)}</h2>{finding_boxes(found)}"
        yield f"{_reach(media.facts)}{_flows(media.flows)}</article>"


def _reach(facts: CallFacts) -> str:
    return f'<p class="quiet">{escape(reach_in_words(*reach_of(facts)))}</p>'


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


def _call(call_id: str, call: CapturedCall | None, verdicts: Sequence[Finding]) -> Iterator[str]:
    if call is None:
        yield f"<h2>Call {escape(call_id)}</h2>{finding_boxes(verdicts)}"
        yield '<p class="quiet">The capture does not show this call.</p>'
        return
    message = call.first.message
    yield f"<h2>{escape(message.sender.uri.bare)} → {escape(message.recipient.uri.bare)}</h2>"
    yield f'<p class="quiet">{escape(call.outcome)} · {call.end - call.start:.1f} s · '
    yield f"Call-ID {escape(call_id)}</p>"
    facts = facts_of(call)
    yield (finding_boxes(verdicts) or FINE) + _reach(facts)
    yield f"<h3>What was sent</h3>{ladder(call)}"
    if call.pairs:
        yield f"<h3>Candidate pairs</h3>{_pairs(call)}"
    if changes := "".join(_changes(call)):
        yield f"<h3>What changed between SDPs</h3>{changes}"
    if any(call.flows.values()):
        yield f"<h3>Media</h3>{timeline(facts)}{plots(call)}{_flows(call.flows)}"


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
