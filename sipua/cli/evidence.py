"""The files of `--pcap` and `--report`. A report is made from a capture and the calls' findings."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

from sipua import UsageError, UserAgent
from sipua.cli.process import check_writable
from sipua.events import Ended, Finding

_CALL_ID = re.compile(r"(?im)^(?:call-id|i) *: *(\S+)")


class EvidenceFiles:
    """A context manager that writes the report on exit, even after an error.

    With `--report` alone, the capture goes to a temporary file.
    """

    def __init__(self, pcap: str | None, report: str | None) -> None:
        self._pcap = Path(pcap) if pcap else None
        self._report = Path(report) if report else None
        self._scratch: TemporaryDirectory[str] | None = None
        self._findings: dict[str, list[Finding]] = {}
        for path in filter(None, (self._pcap, self._report)):
            check_writable(path)
        if pcap and pcap == report:
            raise UsageError("--pcap and --report need a file each")

    def __enter__(self) -> None:
        if self._report and not self._pcap:
            self._scratch = TemporaryDirectory(prefix="sipua-")
            self._pcap = Path(self._scratch.name, "calls.pcap")

    def __exit__(self, *_: object) -> None:
        try:
            if self._report and self._pcap and self._pcap.exists():
                from sipua.diagnose.report import write_report

                write_report(self._pcap, self._report, self._findings)
        finally:
            if self._scratch:
                self._scratch.cleanup()

    def watch(self, agent: UserAgent) -> None:
        """Capture the agent's packets, and collect the findings of its calls for the report."""

        def ended(event: Ended) -> None:
            call = agent.calls.get(event.call or "")
            details = (entry.detail for entry in (call.trace if call else ()))
            call_id = next(filter(None, map(_CALL_ID.search, details)), None)
            self._findings[call_id[1] if call_id else event.call or ""] = findings_of(event)

        if self._pcap:
            agent.capture(self._pcap)
        if self._report:
            from sipua.diagnose.report.ending import findings_of

            agent.on("ended", ended)
