"""`sipua explain`: prints what went wrong with the calls in a capture file."""

import textwrap
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sipua.cli.output import Output, document
from sipua.text import harmless

if TYPE_CHECKING:
    from sipua.diagnose.capture.calls import CapturedCall


@click.command("explain")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
@click.option("--report", type=click.Path(path_type=Path), metavar="FILE", help="Write it as HTML.")
def command(file: Path, as_json: bool, report: Path | None) -> int:
    """Say what went wrong with the calls in a pcap or pcapng from any tool."""
    from sipua.diagnose.explanation import explain
    from sipua.diagnose.report import save

    explanation = explain(file)
    if report:
        save(explanation, file, report)
    calls = [
        _facts(call) | {"findings": list(map(asdict, explanation.findings[call.id]))}
        for call in explanation.calls
    ]
    remarks = list(map(asdict, explanation.remarks))
    if as_json:
        click.echo(document({"packets": explanation.frames, "calls": calls, "findings": remarks}))
    else:
        lines = [line for call in calls for line in _in_words(call)]
        lines += [line for remark in remarks for line in _finding(remark)]
        Output(as_json=False).say("\n".join(map(harmless, lines)).rstrip())
    return int(any(f["severity"] == "error" for call in calls for f in call["findings"]))


def _facts(call: "CapturedCall") -> dict[str, Any]:
    """A call's entry in the JSON document, without its findings."""
    from ice.address import format_address

    def path(side: str, source: tuple[str, int], destination: tuple[str, int]) -> dict[str, Any]:
        return {"sender": side, "from": format_address(source), "to": format_address(destination)}

    return {
        "call_id": call.id,
        "caller": str(call.first.message.sender.uri.bare),
        "callee": str(call.first.message.recipient.uri.bare),
        "started": call.start,
        "duration": round(call.end - call.start, 3),
        "outcome": call.outcome,
        "pairs": [
            path(side, pair.source, pair.destination) | {"checks": pair.sent, "fate": pair.fate}
            for side, pairs in call.checks.items()
            for pair in pairs
        ],
        "media": [
            path(side, flow.source, flow.destination)
            | {"packets": flow.packets, "lost": flow.lost, "jitter_ms": round(flow.jitter_ms, 1)}
            for side, flows in call.flows.items()
            for flow in flows
        ],
    }


def _in_words(call: dict[str, Any]) -> list[str]:
    media = "  RTP {from} to {to}: {packets} packets, {lost} lost, jitter up to {jitter_ms} ms"
    findings = [line for finding in call["findings"] for line in _finding(finding)]
    return [
        "{caller} to {callee}: {outcome}, {duration:.1f} s (Call-ID {call_id})".format_map(call),
        *(findings or ["  Nothing is wrong with it."]),
        *(media.format_map(flow) for flow in call["media"]),
        "",
    ]


def _finding(finding: dict[str, Any]) -> list[str]:
    text = harmless("{severity} {code}: {message}".format_map(finding))
    return textwrap.wrap(text, 100, initial_indent="  ", subsequent_indent="    ")
