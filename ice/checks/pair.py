"""Candidate pairs (RFC 8445 §6.1.2)."""

from dataclasses import dataclass, field
from enum import Enum

from ice.address import Address
from ice.base import Base
from ice.candidate import RELAY, Candidate
from ice.stun.transaction import StunTransaction


class PairState(Enum):
    FROZEN = "frozen"
    WAITING = "waiting"
    IN_PROGRESS = "in-progress"
    SUCCEEDED = "succeeded"
    FAILED = "failed"


def pair_priority(controlling: int, controlled: int) -> int:
    """Compute a pair's priority from those of the two agents' candidates (§6.1.2.3)."""
    low, high = sorted((controlling, controlled))
    return (low << 32) + 2 * high + (controlling > controlled)


@dataclass(eq=False, slots=True)
class Pair:
    """A pair of the checklist, and once it has succeeded, the valid pair that it gave.

    Both send from the same base to the same address, so one object serves: success only changes
    `local` from the base's candidate to the one that the peer saw (§7.2.5.3.2).
    """

    base: Base
    local: Candidate
    remote: Candidate
    foundation: tuple[str, str]
    state: PairState = PairState.FROZEN
    heard: bool = False  # the peer has sent us a check on this pair
    # One side has nominated it. It becomes `nominated` once a check of ours confirms that.
    use_candidate: bool = False
    nominated: bool = False
    validated_at: float = 0.0
    consented_at: float = 0.0  # when a check of ours last succeeded (RFC 7675 §5.1)
    rtt: float = 0.0
    refusal: str = ""  # why our check was refused, such as "401 Unauthorized"
    checks: list[StunTransaction] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.local.label} -> {self.remote.label}"

    @property
    def component(self) -> int:
        return self.local.component

    @property
    def path(self) -> tuple[Base, Address]:
        return self.base, self.remote.transport_address

    @property
    def valid(self) -> bool:
        return self.state is PairState.SUCCEEDED

    @property
    def undecided(self) -> bool:
        return self.state not in (PairState.SUCCEEDED, PairState.FAILED)

    @property
    def relayed(self) -> bool:
        return RELAY in (self.base.candidate.type, self.remote.type)

    def priority(self, controlling: bool) -> int:
        ours, theirs = self.local.priority, self.remote.priority
        return pair_priority(ours, theirs) if controlling else pair_priority(theirs, ours)

    def cancel_checks(self) -> None:
        while self.checks:
            self.checks.pop().cancel()
