"""The queue between a sound device's clock and the media clock."""

from array import array
from collections import deque

RATE = 48000
BLOCK = 0.01  # seconds that the echo canceller takes at a time
BLOCK_SAMPLES = round(RATE * BLOCK)
BLOCK_BYTES = 2 * BLOCK_SAMPLES
SILENCE = bytes(BLOCK_BYTES)

MAX_DELAY = 0.2
MARGIN = 0.002  # seconds by which a block should come before it is needed
MEMORY = 2.0  # seconds for which a block that came late keeps the delay up
PATIENCE = 2.0  # seconds that we wait for a pause in which to shorten the delay
QUIET = 300  # the highest sample of a pause


class Cushion:
    """Holds blocks for just as long as the unevenness of their arrival requires.

    The delay grows when a block is late, and shrinks when all have been early for a while. Both
    happen in pauses where they can, which also hides the drift between the two clocks. One thread
    may put while another takes.
    """

    def __init__(self, block_bytes: int = BLOCK_BYTES) -> None:
        most = round(MAX_DELAY * 2 * RATE / block_bytes)
        self._blocks: deque[tuple[float, bytes]] = deque(maxlen=most)  # with their arrival times
        self._size = block_bytes
        self._flowing = False
        self._was_quiet = True
        self._tight_at: float | None = None  # when we last had no block to spare

    def put(self, pcm: bytes, now: float) -> None:
        """Add any number of whole blocks. When it is full, the oldest are dropped."""
        for start in range(0, len(pcm), self._size):
            self._blocks.append((now, pcm[start : start + self._size]))

    def take(self, count: int, now: float) -> bytes:
        """Return `count` blocks, with silence for those that are late, or nothing if all are."""
        blocks = self._blocks
        if self._tight_at is None:  # what came before anybody listened is stale
            while self._has(count + 1, now):
                blocks.popleft()
            self._tight_at = now
        if not self._has(count + 1, now):
            self._tight_at = now
        if self._was_quiet or not self._flowing:  # waiting now cuts nothing
            ready = sum(self._has(number + 1, now) for number in range(count))
        else:
            ready = min(count, len(blocks))
        was_flowing, self._flowing = self._flowing, ready == count
        if not ready:
            return b""
        taken = [blocks.popleft()[1] for _ in range(ready)]
        self._was_quiet = _is_quiet(taken[-1])
        if now - self._tight_at > MEMORY + (0 if self._was_quiet else PATIENCE):
            taken[-1] = _fade(taken[-1], blocks.popleft()[1])
        # The silence that stands for late blocks goes where the gap already is, or else after.
        self._flowing |= not was_flowing
        pad = bytes.ljust if was_flowing else bytes.rjust
        return pad(b"".join(taken), count * self._size, b"\0")

    def _has(self, count: int, now: float) -> bool:
        """Whether so many blocks have come in good time."""
        return len(self._blocks) >= count and now - self._blocks[count - 1][0] >= MARGIN


def _is_quiet(block: bytes) -> bool:
    samples = array("h", block)[::4]
    return max(samples) < QUIET and min(samples) > -QUIET


def _fade(one: bytes, other: bytes) -> bytes:
    """Make one block of two without a click: it begins as `one` does, and ends as `other`."""
    pairs = enumerate(zip(array("h", one), array("h", other), strict=True))
    count = len(one) // 2
    return array("h", [a + (b - a) * n // count for n, (a, b) in pairs]).tobytes()
