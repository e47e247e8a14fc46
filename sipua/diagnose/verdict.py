"""One conclusion about a call."""

from dataclasses import dataclass
from typing import Literal

Severity = Literal["error", "warning", "note"]


@dataclass(frozen=True, slots=True)
class Verdict:
    """An error harmed the call, a warning may have, and a note only informs."""

    severity: Severity
    code: str
    message: str
