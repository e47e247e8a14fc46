"""What a check comes to. One that passes returns its evidence, and the others raise theirs."""

from dataclasses import dataclass
from typing import Literal

Outcome = Literal["pass", "fail", "skip"]


@dataclass(frozen=True)
class Result:
    """`subject` is the server or account, for a check that is made once for each."""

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
