"""The result of a check.

A check that passes returns its evidence as a sentence. Otherwise it raises `FailedError` or
`SkippedError` with that sentence.
"""

from dataclasses import dataclass, field
from typing import Literal

Outcome = Literal["pass", "fail", "skip"]
Facts = dict[str, str | float]  # A number is a measurement, which differs from run to run.


@dataclass(frozen=True)
class Exhibit:
    """One SIP message in the proof of a failure. `time` counts from the first of them."""

    time: float
    source: str
    destination: str
    label: str
    text: str


@dataclass(frozen=True)
class Result:
    """How one check went. `subject` names the server or account, if it is run once for each.

    A failure has the `reference` of the rule that was broken, and the `messages` that show it.
    """

    name: str
    outcome: Outcome
    evidence: str
    seconds: float
    subject: str = ""
    reference: str = ""
    facts: Facts = field(default_factory=dict)
    messages: tuple[Exhibit, ...] = ()

    @property
    def title(self) -> str:
        return f"{self.name} {self.subject}".strip()


class FailedError(Exception):
    """The network, the server or the peer is at fault.

    `reference` names the rule that it breaks, where that is not the scenario's own.
    """

    def __init__(self, evidence: str, reference: str = "") -> None:
        super().__init__(evidence)
        self.reference = reference


class SkippedError(Exception):
    """The check does not apply, or cannot tell."""
