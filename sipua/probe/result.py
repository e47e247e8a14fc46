"""The result of a check.

A check that passes returns its evidence as a sentence. Otherwise it raises `FailedError` or
`SkippedError` with that sentence.
"""

from dataclasses import dataclass
from typing import Literal

Outcome = Literal["pass", "fail", "skip"]


@dataclass(frozen=True)
class Result:
    """How one check went. `subject` names the server or account, if it is run once for each."""

    name: str
    outcome: Outcome
    evidence: str
    seconds: float
    subject: str = ""

    @property
    def title(self) -> str:
        return f"{self.name} {self.subject}".strip()


class FailedError(Exception):
    """The network, the server or the peer is at fault."""


class SkippedError(Exception):
    """The check does not apply, or cannot tell."""
