"""`--pcap` and `--report`. The report is made from a capture, and from what each call found."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from sipua import UsageError, UserAgent
from sipua.cli.process import check_writable
from sipua.events import Ended

if TYPE_CHECKING:
    from sipua.diagnose.verdict import Verdict

_CALL_ID = re.compile(r"(?im)^(?:call-id|i) *: *(\S+)")
_SPOILS_THE_CALL = ("one-way-audio", "srtp-mismatch")


class Evidence:
    """The report is written as the block is left, however that happens."""

    def __init__(self, pcap: str | None, report: str | None) -> None:
        self._pcap = Path(pcap) if pcap else None
        self._report = Path(report) if report else None
        self._scratch: TemporaryDirectory[str] | None = None
        self._verdicts: dict[str, list[Verdict]] = {}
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

                write_report(self._pcap, self._report, self._verdicts)
        finally:
            if self._scratch:
                self._scratch.cleanup()

    def watch(self, agent: UserAgent) -> None:
        def ended(event: Ended) -> None:
            details = (entry.detail for entry in agent.calls[event.call or ""].trace)
            call_id = next(filter(None, map(_CALL_ID.search, details)), None)
            self._verdicts[call_id[1] if call_id else event.call or ""] = _verdicts(event)

        if self._pcap:
            agent.capture(self._pcap)
        if self._report:
            agent.on("ended", ended)


def _verdicts(ended: Ended) -> "list[Verdict]":
    from sipua.diagnose.verdict import Verdict

    verdicts = [
        Verdict(
            "error" if ended.failed or f.cause in _SPOILS_THE_CALL else "warning",
            f.cause,
            f.explanation,
        )
        for f in ended.findings
    ]
    if ended.failed and all(f.explanation != ended.explanation for f in ended.findings):
        verdicts.insert(0, Verdict("error", ended.reason, ended.explanation))
    return verdicts
