"""What the lint of an SDP finds."""

from dataclasses import dataclass

from sipua.events import Finding


@dataclass(frozen=True)
class LineFinding(Finding):
    """A finding about one line of an SDP. An error means that it breaks a MUST of `reference`."""

    line: int
    reference: str
