"""One stream's checklist, valid list and triggered-check queue (RFC 8445 §6.1.2)."""

from collections import Counter, deque
from collections.abc import Callable, Iterator

from ice.address import Address, can_reach, family
from ice.base import Base
from ice.candidate import TCP, Candidate
from ice.checks.pair import Pair, PairState
from ice.checks.role import Role
from ice.tcp import ACTIVE, PASSIVE


def can_pair(local: Candidate, remote: Candidate) -> bool:
    """Whether the two candidates form a pair (§6.1.2.2).

    A passive TCP candidate of ours sends no first check, so it is paired only when the peer's check
    arrives (RFC 6544 §6.2).
    """
    return (
        (local.component, local.transport) == (remote.component, remote.transport)
        and remote.port != 0
        and (local.transport != TCP or (local.tcp_type, remote.tcp_type) == (ACTIVE, PASSIVE))
        and can_reach(local.address, remote.address)
    )


class Checklist:
    """The candidate pairs of one session.

    Pairs are keyed by base and remote address, so the redundant ones that §6.1.2.4 prunes never
    arise.
    """

    def __init__(self, role: Role) -> None:
        self.triggered: deque[Pair] = deque()
        self._role = role
        self._pairs: dict[tuple[Base, Address], Pair] = {}

    def __iter__(self) -> Iterator[Pair]:
        return iter(list(self._pairs.values()))

    def __len__(self) -> int:
        return len(self._pairs)

    def priority(self, pair: Pair) -> int:
        return pair.priority(self._role.controlling)

    def find(self, base: Base, remote: Address) -> Pair | None:
        return self._pairs.get((base, remote))

    def add(self, base: Base, remote: Candidate) -> Pair:
        local = base.candidate
        pair = Pair(base, local, remote, (local.foundation, remote.foundation))
        return self._pairs.setdefault(pair.path, pair)

    def remove(self, pair: Pair) -> None:
        pair.cancel_checks()
        del self._pairs[pair.path]
        if pair in self.triggered:
            self.triggered.remove(pair)

    def limit(self, most: int) -> int:
        """Drop the worst pairs until `most` are left (§6.1.2.5). Returns how many were dropped.

        By priority alone every relayed pair would go, though those are the likeliest to work. So
        each kind of pair gives up its worst in turn. Valid pairs are never dropped. The others go
        in this order: unchecked pairs, pairs that we have begun to check, the best pair of each
        kind, and pairs that the peer has checked.
        """
        if len(self) <= most:
            return 0
        unchecked = (PairState.FROZEN, PairState.WAITING)
        standing = {p: (p.state not in unchecked, self.priority(p)) for p in self if not p.valid}
        counts: Counter[tuple[object, ...]] = Counter()
        worth: dict[Pair, tuple[int, ...]] = {}
        for pair in sorted(standing, key=standing.__getitem__, reverse=True):
            local, (checked, priority) = pair.base.candidate, standing[pair]
            kind = pair.component, local.transport, family(local.address), local.type
            rank = counts[*kind, pair.remote.type]
            counts[*kind, pair.remote.type] += 1
            worth[pair] = pair.heard, rank == 0, checked, -rank, priority
        excess = sorted(worth, key=worth.__getitem__)[: len(self) - most]
        for pair in excess:
            self.remove(pair)
        return len(excess)

    def trigger(self, pair: Pair) -> None:
        if pair not in self.triggered:
            self.triggered.append(pair)

    def take_next(self, may_start: Callable[[Pair], bool]) -> Pair | None:
        """Choose the pair to check next: a triggered one, else the best Waiting one (§6.1.4.2)."""
        if self.triggered:
            return self.triggered.popleft()
        waiting = (p for p in self._pairs.values() if p.state is PairState.WAITING and may_start(p))
        return max(waiting, key=lambda p: (self.priority(p), -p.component), default=None)

    def best(self, component: int) -> Pair | None:
        """The selected pair, and before there is one, the best valid pair."""
        valid = (p for p in self._pairs.values() if p.valid and p.component == component)
        return max(valid, key=lambda p: (p.nominated, self.priority(p)), default=None)

    def selected(self, component: int) -> Pair | None:
        pair = self.best(component)
        return pair if pair and pair.nominated else None
