"""`sipua sdp`."""

import json
from dataclasses import asdict

import click

from sdp import SdpError
from sipua.diagnose.answer_lint import lint_answer
from sipua.diagnose.finding import Finding
from sipua.diagnose.pasted import Pasted
from sipua.diagnose.sdp_lint import lint
from sipua.diagnose.summary import summarise
from sipua.errors import UsageError
from sipua.trace import printable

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
        findings = [Finding("error", "not-sdp", 1, f"It cannot be read: {error}.", "RFC 4566 §5")]
    else:
        streams = [summarise(pasted.sdp, media) for media in pasted.sdp.media]
        findings = [*lint(pasted), *(lint_answer(pasted, offer) if offer else ())]
    findings.sort(key=lambda finding: finding.line)
    if as_json:
        document = {"streams": list(map(asdict, streams)), "findings": list(map(asdict, findings))}
        click.echo(json.dumps(document, indent=2))
    else:
        lines = [line for stream in streams for line in (*stream.in_words(), "")]
        lines += [
            f"line {f.line}: {f.severity} {f.code}: {f.message} ({f.reference})" for f in findings
        ] or ["Nothing is wrong with it."]
        click.echo("\n".join(map(printable, lines)))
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
