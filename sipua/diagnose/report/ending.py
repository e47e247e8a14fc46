"""What an agent concluded about one of its own calls, as verdicts."""

from sipua.diagnose.verdict import Verdict
from sipua.events import Ended

_SPOILS_THE_CALL = ("one-way-audio", "srtp-mismatch")


def verdicts_of(ended: Ended) -> list[Verdict]:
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
