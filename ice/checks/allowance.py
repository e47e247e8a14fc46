"""A limit on what one agent sends to addresses that have not answered (RFC 8445 §19.5.1).

It keeps a peer from using our checks to flood somebody else. The limit on pairs bounds only one
session, whereas this one also holds across restarts and against forged checks.
"""

from ice.clock import Clock

BYTES_PER_PAIR = 1000  # an ordinary check with all its retransmissions takes about 700
BYTES_PER_SECOND = 2000  # a quarter of what G.711 sends
LOOKUP_COST = 1000  # the bytes that looking up a candidate's name counts as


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
        """Take `size` bytes from the bucket. Returns False if it is empty."""
        if self.wait:
            return False
        self._full_at = max(self._full_at, self._clock.time()) + size / BYTES_PER_SECOND
        return True
