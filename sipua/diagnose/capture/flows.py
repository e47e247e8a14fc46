"""Loss and jitter of a captured RTP stream, in a fixed amount of memory however long it runs."""

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from ice.address import Address

MAX_SLICES = 120
MAX_DROPOUT = 3000  # RFC 3550 §A.1


@dataclass(slots=True)
class Slice:
    """The statistics of one time interval. `jitter` is its highest, in milliseconds."""

    packets: int = 0
    expected: int = 0
    jitter: float = 0.0

    @property
    def loss_percent(self) -> float:
        return 100 * max(0, self.expected - self.packets) / max(1, self.expected)


@dataclass(slots=True)
class CapturedFlow:
    """One RTP stream on one path, as statistics for intervals of `step` seconds.

    `slices` has the intervals by their number, counted from the time `first`. When there are too
    many, `step` is doubled.
    """

    source: Address
    destination: Address
    first: float
    last: float = 0.0
    step: float = 0.5
    slices: dict[int, Slice] = field(default_factory=dict)
    _highest: int | None = None
    _recent: deque[int] = field(default_factory=lambda: deque(maxlen=32))
    _previous: tuple[float, int] | None = None
    _jitter: float = 0.0

    @property
    def packets(self) -> int:
        return sum(part.packets for part in self.slices.values())

    @property
    def lost(self) -> int:
        return max(0, sum(part.expected for part in self.slices.values()) - self.packets)

    @property
    def jitter_ms(self) -> float:
        return max(part.jitter for part in self.slices.values())

    def add(self, time: float, header: bytes, rates: Mapping[int, int]) -> None:
        sequence, timestamp = int.from_bytes(header[2:4]), int.from_bytes(header[4:8])
        if sequence in self._recent:  # `tcpdump -i any` sees a packet on each interface
            return
        self._recent.append(sequence)
        self.last = max(self.last, time)
        while (index := int(max(0, time - self.first) / self.step)) >= MAX_SLICES:
            self._coarsen()
        part = self.slices.setdefault(index, Slice())
        part.packets += 1
        advance = 1 if self._highest is None else (sequence - self._highest) & 0xFFFF
        if advance < 0x10000 - MAX_DROPOUT:
            part.expected += advance if advance < MAX_DROPOUT else 1
            self._highest = sequence
        if rate := rates.get(header[1] & 0x7F):
            if self._previous:  # RFC 3550 §6.4.1
                ticks = (timestamp - self._previous[1] + 2**31) % 2**32 - 2**31
                self._jitter += (abs(time - self._previous[0] - ticks / rate) - self._jitter) / 16
            self._previous = time, timestamp
        part.jitter = max(part.jitter, 1000 * self._jitter)

    def _coarsen(self) -> None:
        fine, self.slices, self.step = self.slices, {}, 2 * self.step
        for index, part in fine.items():
            merged = self.slices.setdefault(index // 2, Slice())
            merged.packets += part.packets
            merged.expected += part.expected
            merged.jitter = max(merged.jitter, part.jitter)
