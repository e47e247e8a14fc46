"""`sipua explain`: prints what went wrong with the calls in a capture file."""

from pathlib import Path

import click

from sipua.cli.output import Output, document
from sipua.text import harmless


@click.command("explain")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
@click.option("--report", type=click.Path(path_type=Path), metavar="FILE", help="Write it as HTML.")
@click.option("--number", metavar="TEXT", help="List only users whose name or number has this.")
@click.option("--call-id", metavar="TEXT", help="List only calls whose Call-ID has this.")
@click.option("--failed", is_flag=True, help="List only what has an error.")
@click.option(
    "--audio",
    type=click.Path(path_type=Path),
    metavar="FOLDER",
    help="Write the calls' audio as WAV.",
)
def command(
    file: Path,
    as_json: bool,
    report: Path | None,
    number: str | None,
    call_id: str | None,
    failed: bool,
    audio: Path | None,
) -> int:
    """Say what went wrong with the calls in a pcap or pcapng from any tool."""
    from sipua.diagnose.document import causes_in, document_of
    from sipua.diagnose.explanation import explain
    from sipua.diagnose.recordings import write_audio
    from sipua.diagnose.report import save
    from sipua.diagnose.wording import lines_of

    explanation = explain(file, keep_rtp=bool(audio))
    if report:
        save(explanation, file, report)
    found = document_of(explanation, number=number, call_id=call_id, failed=failed)
    listed = {call["call_id"] for call in found["calls"]}
    written = write_audio([c for c in explanation.calls if c.id in listed], audio) if audio else []
    if as_json:
        for line in written:
            click.echo(harmless(line), err=True)
        click.echo(document(found))
    else:
        filtered = (number or call_id or failed) and (
            f"The filter keeps {len(found['calls'])} of {len(explanation.calls)} call(s)."
        )
        lines = [*lines_of(found), *written, filtered or ""]
        Output(as_json=False).say("\n".join(map(harmless, lines)).rstrip())
    return int(any(severity == "error" for severity, _, _ in causes_in(found)))
