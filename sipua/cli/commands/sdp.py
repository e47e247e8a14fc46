"""`sipua sdp`: summarises an SDP, and lists the rules that it breaks."""

from dataclasses import asdict

import click

from sdp import SdpError
from sipua.cli.output import Output, document
from sipua.diagnose.answer_lint import lint_answer
from sipua.diagnose.finding import LineFinding
from sipua.diagnose.pasted import Pasted
from sipua.diagnose.sdp_lint import lint
from sipua.diagnose.summary import summarise
from sipua.errors import UsageError
from sipua.text import harmless

MAX_BYTES = 1 << 20


def run(path: str, offer_path: str | None, as_json: bool) -> int:
    try:
        offer = Pasted(_read(offer_path)).sdp if offer_path else None
    except SdpError as error:
        raise UsageError(f"the offer {offer_path}: {error}") from None
    try:
        pasted = Pasted(_read(path))
    except SdpError as error:
        streams = []
        findings = [
            LineFinding("error", "not-sdp", f"It cannot be read: {error}.", 1, "RFC 4566 §5")
        ]
    else:
        streams = [summarise(pasted.sdp, media) for media in pasted.sdp.media]
        findings = [*lint(pasted), *(lint_answer(pasted, offer) if offer else ())]
    findings.sort(key=lambda finding: finding.line)
    if as_json:
        fields = {"streams": list(map(asdict, streams)), "findings": list(map(asdict, findings))}
        click.echo(document(fields))
    else:
        lines = [line for stream in streams for line in (*stream.in_words(), "")]
        lines += [
            f"line {f.line}: {f.severity} {f.code}: {f.message} ({f.reference})" for f in findings
        ] or ["Nothing is wrong with it."]
        Output(as_json=False).say("\n".join(map(harmless, lines)))
    return int(any(finding.severity == "error" for finding in findings))


def _read(path: str) -> bytes:
    try:
        with click.open_file(path, "rb") as file:
            data: bytes = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise UsageError(f"{path} is over 1 MB: cut the SDP out of it")
    return data
