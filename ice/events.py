"""What an agent reports. Each event names the stream that it is about."""

from dataclasses import dataclass

from ice.candidate import Candidate


@dataclass(frozen=True, slots=True)
class Progress:
    """The checklist, the path in use or the set of local candidates may have changed."""

    stream: int


@dataclass(frozen=True, slots=True)
class Selected:
    """A pair has been selected for a component. `role` is ours."""

    stream: int
    component: int
    role: str
    local: Candidate
    remote: Candidate


@dataclass(frozen=True, slots=True)
class Failed:
    """The stream has found no path, or has lost it."""

    stream: int
    cause: str
    explanation: str


Event = Progress | Selected | Failed
