"""The checklist set: the frozen algorithm across streams, and timer Ta (RFC 8445 §6.1.4)."""

from collections.abc import Callable

from ice.checks.allowance import Allowance
from ice.checks.checklist import Checklist
from ice.checks.pair import Pair, PairState
from ice.clock import Timer
from ice.environment import Environment

_ACTIVE = (PairState.WAITING, PairState.IN_PROGRESS)
MAX_TCP_ATTEMPTS = 5
RETRY_TCP = 0.05


class Scheduler:
    """Sends one check in each interval Ta, taking an agent's checklists in turn."""

    def __init__(self, env: Environment, max_pairs: int) -> None:
        self.ta = 0.05
        self.allowance = Allowance(env.clock, max_pairs)
        self._env = env
        self._max_pairs = max_pairs
        self._checklists: dict[Checklist, Callable[[Pair], None]] = {}
        self._position = 0
        self._timer = Timer(env.clock, self.wake)

    @property
    def pairs_per_checklist(self) -> int:
        return max(2, self._max_pairs // max(1, len(self._checklists)))

    @property
    def rto(self) -> float:
        """The retransmission timeout of a check (§14.3).

        It is long enough for every pair to get its first check before any gets a second.
        """
        active = sum(pair.state in _ACTIVE for checklist in self._checklists for pair in checklist)
        return max(0.5, self.ta * active)

    def add(self, checklist: Checklist, send_check: Callable[[Pair], None]) -> None:
        self._checklists[checklist] = send_check
        for other in self._checklists:
            other.limit(self.pairs_per_checklist)

    def remove(self, checklist: Checklist) -> None:
        self._checklists.pop(checklist, None)
        if self._checklists:
            self.wake()  # its foundations no longer hold the others' pairs back
        else:
            self._timer.cancel()
            self._env.pacer.withdraw(self._check)

    def wake(self) -> None:
        """Ask for a turn to send, as there may be a new pair to check."""
        if self._checklists and not self._timer.running:
            self._env.pacer.request(self._check)

    def unfreeze(self, foundation: tuple[str, str]) -> None:
        """Unfreeze every pair with the foundation of one that has succeeded (§7.2.5.3.3)."""
        for checklist in self._checklists:
            for pair in checklist:
                if pair.state is PairState.FROZEN and pair.foundation == foundation:
                    pair.state = PairState.WAITING

    def _unfreeze_idle_foundations(self) -> None:
        """Unfreeze the first undecided pair of each foundation.

        That one rule gives the initial states (§6.1.2.6), step 2 of §6.1.4.2, and the state of a
        trickled pair (RFC 8838 §12).
        """
        seen = set()
        for checklist in self._checklists:
            undecided = [pair for pair in checklist if pair.undecided]
            for pair in sorted(undecided, key=lambda p: (p.component, -checklist.priority(p))):
                if pair.foundation not in seen and pair.state is PairState.FROZEN:
                    pair.state = PairState.WAITING
                seen.add(pair.foundation)

    def _check(self) -> bool:
        """Use a turn that the pacer has given us. Returns whether a pair was taken for a check."""
        if wait := self.allowance.wait:
            self._timer.start(max(wait, self.ta))
            return False
        self._unfreeze_idle_foundations()
        checklists = list(self._checklists)
        for step in range(len(checklists)):
            position = (self._position + step) % len(checklists)
            if pair := checklists[position].take_next(self._may_start):
                self._position = position + 1
                self._timer.start(self.ta)
                self._checklists[checklists[position]](pair)
                return True
        if any(pair.state is PairState.WAITING for checklist in checklists for pair in checklist):
            self._timer.start(RETRY_TCP)  # nothing tells us when a connection comes up
        return False

    def _may_start(self, pair: Pair) -> bool:
        """Whether the pair stays within the limit on TCP attempts to one address (RFC 6544 §12)."""
        if not pair.base.reliable:
            return True
        bases = {other.base for checklist in self._checklists for other in checklist}
        return sum(base.connecting(pair.remote.address) for base in bases) < MAX_TCP_ATTEMPTS
