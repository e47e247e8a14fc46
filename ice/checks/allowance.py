"""How much one agent may send to addresses that have not answered (RFC 8445 §19.5.1).

The limit on pairs bounds one session. This one also holds over restarts and forged checks.
"""

from ice.clock import Clock

BYTES_PER_PAIR = 1000  # an ordinary check with all its retransmissions takes about 700
BYTES_PER_SECOND = 2000  # a quarter of what G.711 sends
LOOKUP_COST = 1000


class Allowance:
    """A token bucket of bytes, which one packet may overdraw."""

    def __init__(self, clock: Clock, max_pairs: int) -> None:
        self._clock = clock
        self._burst = max(max_pairs, 100) * BYTES_PER_PAIR / BYTES_PER_SECOND
        self._full_at = float("-inf")

    @property
    def wait(self) -> float:
        """Seconds until something can be spent."""
        return max(0.0, self._full_at - self._burst - self._clock.time())

    def spend(self, size: int) -> bool:
        if self.wait:
            return False
        self._full_at = max(self._full_at, self._clock.time()) + size / BYTES_PER_SECOND
        return True
