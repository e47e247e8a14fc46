"""What the lint of an SDP finds."""

from dataclasses import dataclass

from sipua.events import Finding


@dataclass(frozen=True)
class LineFinding(Finding):
    """Here an error breaks a MUST of the `reference`."""

    line: int
    reference: str
