"""The report of one of our own calls, made from its trace, with no capture."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict

from ice.address import format_address
from sipua.diagnose.report.ending import findings_of
from sipua.diagnose.report.escape import escape
from sipua.diagnose.report.ladder import Row, draw
from sipua.diagnose.report.page import FINE, document, finding_boxes, table
from sipua.events import Ended, IceSelected, Stats
from sipua.trace import TraceEntry

_FIRST_LINE = re.compile(r"SIP/2\.0 ((\d{3})[^\r]*)|([A-Za-z]+) \S+ SIP/2\.0")
_LANES = "sipua", "peer"


def traced_report(
    call_id: str,
    title: str,
    trace: Sequence[TraceEntry],
    stats: Stats,
    path: IceSelected | None,
    ended: Ended | None,
) -> str:
    verdicts = findings_of(ended) if ended else []
    wrong = any(verdict.severity == "error" for verdict in verdicts)
    headline = "The call went wrong" if wrong else "No fault found"
    start = trace[0].time if trace else 0.0
    parts = [f"<h2>{escape(title)}</h2>"]
    if ended:
        parts += [f'<p class="quiet">{escape(ended.reason)}: {escape(ended.explanation)}</p>']
        parts += [finding_boxes(verdicts) or FINE]
    parts += ["<h3>What was sent</h3>", draw(list(_messages(trace)), _LANES, start)]
    if path:
        ends = [
            f"{format_address((end.address, end.port))} {end.type}"
            for end in (path.local, path.remote)
        ]
        pair = "", (path.role, *ends, path.local.transport.upper())
        parts += ["<h3>Selected pair</h3>", table(("Our role", "From", "To", "Over"), [pair])]
    if stats.codec:
        known = (("", item) for item in asdict(stats).items() if item[1] is not None)
        parts += ["<h3>Media</h3>", table(("Figure", "Value"), known)]
    steps = (("", (f"{e.time - start:z.3f}", e.layer, e.text)) for e in trace)
    parts += ["<h3>Trace</h3>", table(("Seconds", "Layer", "What happened"), steps)]
    return document(
        headline if ended else "The call is in progress",
        f"call {call_id}",
        f"<article>{''.join(parts)}</article>",
    )


def _messages(trace: Sequence[TraceEntry]) -> Iterator[Row]:
    for entry in (entry for entry in trace if entry.layer == "sip"):
        if first := _FIRST_LINE.match(detail := entry.detail):
            status = int(first[2] or 0)
            label = (first[1] or first[3])[:40] + " + SDP" * ("\nv=0" in detail)
            source, destination = _LANES if entry.text.startswith("sent") else _LANES[::-1]
            style = "bad" if status >= 400 and status not in (401, 407, 487) else "sip"
            yield Row(entry.time, source, destination, style, label, detail)
