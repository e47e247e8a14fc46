"""`sipua explain`: prints what went wrong with the calls in a capture file."""

import gc
from functools import partial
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
    """Say what went wrong with the calls in a capture or a SIP log. FILE may be - for stdin."""
    from sipua.diagnose.document import KINDS, document_of, has_error
    from sipua.diagnose.explanation import explain
    from sipua.diagnose.selection import selected
    from sipua.diagnose.wording import lines_of

    # What is read is kept to the end, so looking for garbage in it is a third of the time, wasted.
    click.get_current_context().call_on_close(partial(gc.set_threshold, *gc.get_threshold()))
    gc.set_threshold(1_000_000)
    whole = explain(file, keep_rtp=bool(audio))
    explanation = selected(whole, number=number, call_id=call_id, failed=failed)
    found, remarks = document_of(explanation), []
    if report:
        from sipua.diagnose.report import save

        save(explanation, file, report)
    if audio:
        from sipua.diagnose.recordings import write_audio

        remarks = write_audio(explanation.calls, audio)
    if as_json:
        for line in remarks:
            click.echo(harmless(line), err=True)
        click.echo(document(found))
    else:
        if number or call_id or failed:
            remarks += [f"The filter keeps {len(explanation.calls)} of {len(whole.calls)} call(s)."]
        Output(as_json=False).say("\n".join(map(harmless, [*lines_of(found), *remarks])))
    return int(any(has_error(entry) for kind in KINDS for entry in found[kind]))
