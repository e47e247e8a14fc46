"""One thing that a reader should know about."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True, slots=True)
class Finding:
    """An error breaks a MUST, a warning is likely to harm a call, and a note only informs."""

    severity: Literal["error", "warning", "note"]
    code: str
    line: int
    message: str
    reference: str
