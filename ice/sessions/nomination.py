"""Which pair the controlling agent nominates, and when (RFC 8445 §8.1.1)."""

from ice.checks.checklist import Checklist
from ice.checks.pair import Pair

# How long a valid pair waits for a better one. Data flows meanwhile, so a relay can afford to let
# the direct pairs be retransmitted twice.
DIRECT_PATIENCE = 0.1
RELAY_PATIENCE = 2.0
READY_PATIENCE = 0.5  # for the peer's own check of the pair, which not every agent sends


def candidate_for_nomination(checklist: Checklist, component: int) -> Pair | None:
    """The best valid pair, unless one has been nominated already."""
    best = checklist.best(component)
    chosen = any(p.use_candidate and p.valid and p.component == component for p in checklist)
    return None if best is None or best.nominated or chosen else best


def better_pairs(checklist: Checklist, best: Pair) -> list[Pair]:
    """The undecided pairs of the same component that have a higher priority than `best`."""
    rivals = (p for p in checklist if p.component == best.component and p.undecided)
    return [pair for pair in rivals if checklist.priority(pair) > checklist.priority(best)]


def patience_with(checklist: Checklist, best: Pair, *, peer_checks: bool) -> float:
    """How many seconds to wait before nominating `best`.

    We wait for better pairs that are still being checked, and for the peer to check this pair too.
    If we nominated it sooner, the peer would still have its own check to finish, and our final
    offer might overtake that.
    """
    patience = READY_PATIENCE if peer_checks and not best.heard else 0.0
    if better := better_pairs(checklist, best):
        for_direct = best.relayed and not all(pair.relayed for pair in better)
        patience = max(patience, RELAY_PATIENCE if for_direct else DIRECT_PATIENCE)
    return patience
