"""Reads a capture file, and works out the findings for each call in it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from sipua.diagnose.capture.calls import CapturedCall, calls_in
from sipua.diagnose.capture.files import NotCaptureError
from sipua.diagnose.capture.traffic import Traffic
from sipua.diagnose.causes import judge
from sipua.errors import UsageError
from sipua.events import Finding


@dataclass(frozen=True, slots=True)
class Explanation:
    """The calls of a capture, with their `findings` by Call-ID. `remarks` concern the file."""

    frames: int
    calls: list[CapturedCall]
    findings: dict[str, list[Finding]]
    remarks: list[Finding]


def explain(path: Path, known: Mapping[str, Sequence[Finding]] | None = None) -> Explanation:
    """Read and judge a capture. `known` has findings of a live agent. Raises UsageError."""
    try:
        with path.open("rb") as file:
            traffic = Traffic(file)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    except NotCaptureError as error:
        raise UsageError(f"cannot read {path}: {error}") from None
    calls = calls_in(traffic)
    findings = {call_id: list(verdicts) for call_id, verdicts in (known or {}).items()}
    findings |= {call.id: judge(call, findings.get(call.id, ())) for call in calls}
    remarks = [
        Finding("warning", "unread-packets", f"{count} packet(s) {what}.")
        for what, count in traffic.problems.items()
    ]
    if traffic.damaged:
        words = f"The file is cut short or damaged after {traffic.frames} packets, which were read."
        remarks.append(Finding("warning", "truncated", words))
    if not findings:
        words = "No INVITE is in the capture. SIP over TLS or WebSocket cannot be read."
        remarks.append(Finding("note", "no-calls", words))
    return Explanation(traffic.frames, calls, findings, remarks)
