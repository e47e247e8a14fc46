"""The HTML report: one file that opens offline, and has no script and no secret in it."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from sipua.diagnose.explanation import STDIN, Explanation, explain, name_of
from sipua.diagnose.report.page import POLICY as POLICY
from sipua.diagnose.report.page import page
from sipua.diagnose.report.traced import traced_report as traced_report
from sipua.errors import UsageError
from sipua.events import Finding


def write_report(
    capture: Path, report: Path, known: Mapping[str, Sequence[Finding]] | None = None
) -> None:
    """Write the report of a capture file.

    `known` has the findings of a live agent, by Call-ID. Raises UsageError.
    """
    save(explain(capture, known), capture, report)


def save(explanation: Explanation, capture: Path, report: Path) -> None:
    try:
        if capture != STDIN and report.exists() and report.samefile(capture):
            raise UsageError(f"the report would overwrite the capture {capture}")
        report.write_text(page(explanation, Path(name_of(capture)).name), encoding="utf-8")
    except OSError as error:
        raise UsageError(f"cannot write {report}: {error.strerror}") from None
