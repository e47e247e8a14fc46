"""What an agent concluded about one of its own calls."""

from sipua.events import Ended, Finding


def findings_of(ended: Ended) -> list[Finding]:
    """A call's findings, led by one for the failure itself unless another already says it."""
    if ended.failed and all(f.message != ended.explanation for f in ended.findings):
        return [Finding("error", ended.reason, ended.explanation), *ended.findings]
    return list(ended.findings)
