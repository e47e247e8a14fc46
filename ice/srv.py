"""SRV records, and the order in which to try them (RFC 2782)."""

from collections.abc import Iterable
from random import Random
from typing import NamedTuple


class Srv(NamedTuple):
    priority: int
    weight: int
    port: int
    host: str


def in_srv_order(records: Iterable[Srv], rng: Random) -> list[Srv]:
    """By priority, and within one by a draw in proportion to weight."""
    return sorted(sorted(records), key=lambda r: (r.priority, rng.expovariate(r.weight or 0.01)))


class Draw:
    """A random order of SRV records that stays the same, so that RTP and RTCP share a server."""

    def __init__(self, rng: Random) -> None:
        self._rng = rng
        self._seed: int | None = None

    def order(self, records: Iterable[Srv]) -> list[Srv]:
        if self._seed is None:
            self._seed = self._rng.getrandbits(64)
        return in_srv_order(records, Random(self._seed))
