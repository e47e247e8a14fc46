"""Detects a sender whose timestamps run at the wrong rate, and converts them to the right one.

G.722 is the usual case: it samples at 16 kHz, but its timestamps must count at 8 kHz
(RFC 3551 §4.5.2). The audio in a packet says how far the next timestamp should be.
"""

PROOF = 3  # packets in a row that repeat the same error
TOLERANCE = 0.125


class Skew:
    """`ratio` is the number of the codec's ticks in one tick of the sender's timestamps."""

    __slots__ = ("_advance", "_clock_rate", "_count", "_since", "_ticks", "_timestamp", "ratio")

    def __init__(self, clock_rate: int) -> None:
        self.ratio = 1.0
        self._clock_rate = clock_rate
        self._advance = self._ticks = self._timestamp = self._count = 0
        self._since = 0.0

    def learn(self, timestamp: int, advance: int, ticks: int, now: float) -> bool:
        """Take note of a packet that directly follows another. Returns whether `ratio` changed.

        Its timestamp is `advance` after the other's, and it holds `ticks` of audio.
        """
        in_a_row = (timestamp - advance - self._timestamp) & 0xFFFFFFFF == 0
        self._timestamp = timestamp
        if in_a_row and ticks == self._ticks and _is_near(advance, self._advance):
            self._count += 1
        else:
            self._advance, self._ticks, self._count, self._since = advance, ticks, 0, now
        if advance <= 0 or not ticks or _is_near(advance * self.ratio, ticks):
            return False
        if advance != ticks:
            if self._count < PROOF:
                return False
            # A sender that leaves out silence also skips timestamps, but its packets are as
            # far apart as their timestamps say.
            spacing = (now - self._since) * self._clock_rate / self._count
            if advance > ticks and spacing > (advance + ticks) / 2:
                return False
        self.ratio = ticks / advance
        return True

    def convert(self, advance: int, ticks: int) -> int:
        """Turn a difference of timestamps into the codec's ticks, in whole packets if nearly so."""
        if self.ratio == 1.0:
            return advance
        exact = advance * self.ratio
        whole = round(exact / ticks) * ticks if ticks else 0
        return whole if abs(exact - whole) <= ticks / 4 else round(exact)


def _is_near(value: float, other: float) -> bool:
    return abs(value - other) <= TOLERANCE * other
