"""An adaptive jitter buffer.

A packet's transit is its time of arrival less its timestamp, and the lag is the same for the
moment that it is played. The buffer keeps the lag just above the longest recent transit. It grows
by concealing a little longer, and shrinks by leaving out a frame, in a pause if it can. Clock
drift shows as a slow change of transit, and so needs no treatment of its own.
"""

from collections import deque

from rtp.codecs import Codec
from rtp.conceal import ComfortNoise

MIN_DELAY = 0.02
CAUTIOUS_DELAY = 0.06
MAX_DELAY = 0.3
MARGIN = 0.004
MEMORY = 10  # seconds of transit times
SHRINK_IN_PAUSE_AFTER = 0.2  # longer than the gaps between words
SHRINK_IN_SPEECH_AFTER = 6.0
LEAP = 0.25
PAUSE = 1.0
QUIET = b"\x00\x01\xfe\xff"  # the high bytes of samples below 512, which is -36 dBFS
MAX_PACKETS = 200


class JitterBuffer:
    __slots__ = (
        "_clock_rate",
        "_decoder",
        "_fastest",
        "_frame",
        "_gap",
        "_lag",
        "_leftover",
        "_newest",
        "_next",
        "_noise",
        "_packets",
        "_played",
        "_scale",
        "_second",
        "_seconds",
        "_shrink_at",
        "_slowest",
        "_speech_at",
        "_target",
        "codec",
        "concealed",
        "discarded",
    )

    def __init__(self, codec: Codec) -> None:
        self.codec = codec
        self.discarded = 0  # packets that came too late
        self.concealed = 0.0  # seconds
        self._decoder = codec.decoder()
        self._clock_rate = codec.clock_rate
        self._scale = 2 * codec.sample_rate // codec.clock_rate  # bytes of PCM per tick
        # Keyed by position: the timestamp, unwrapped, with its leaps taken out.
        self._packets: dict[int, bytes] = {}
        self._newest: tuple[int, int, float] | None = None  # timestamp, position, arrival
        self._next: int | None = None
        self._frame = codec.clock_rate // 50
        self._leftover = b""
        self._lag: float | None = None
        self._gap = 0.0  # how long the present gap has been filled
        self._played = b""
        self._noise: ComfortNoise | None = None
        self._shrink_at = self._speech_at = 0.0
        self._seconds: deque[list[float]] = deque(maxlen=MEMORY)  # each [fastest, slowest]
        self._second = float("-inf")
        self._fastest = self._slowest = 0.0
        self._target = 0.0  # the lag that those call for

    @property
    def delay(self) -> float:
        """How long the fastest packets wait."""
        return 0.0 if self._lag is None else max(0.0, self._lag - self._fastest)

    def put(self, timestamp: int, step: int, payload: bytes, now: float) -> None:
        """`step` is what `Reception.update` returned."""
        if self._newest is None:
            position = 0
            self._newest = timestamp, position, now
        else:
            last_timestamp, last_position, last_arrival = self._newest
            advance = ((timestamp - last_timestamp + 0x80000000) & 0xFFFFFFFF) - 0x80000000
            if step >= 0 and (advance != self._frame or step != 1 or now - last_arrival > PAUSE):
                advance = self._without_leap(advance, step, now - last_arrival)
            position = last_position + advance
            if step >= 0:
                self._newest = timestamp, position, now
            elif not 0 < -advance < self._clock_rate:
                self.discarded += 1  # a straggler from before a leap
                return
        transit = now - position / self._clock_rate
        if now - self._second >= 1.0 or not self._seconds[-1][0] <= transit <= self._seconds[-1][1]:
            self._observe(transit, now)
        if self._next is not None and position < self._next - self._frame // 2:
            self.discarded += 1
            return
        self._packets[position] = payload
        if len(self._packets) > MAX_PACKETS:
            del self._packets[min(self._packets)]
            self.discarded += 1

    def put_noise(self, payload: bytes, timestamp: int) -> None:
        """The sender pauses, and says what its background sounds like."""
        if payload:
            self._noise = ComfortNoise(payload, timestamp)

    def get(self, size: int, now: float) -> bytes:
        """The `size` bytes of PCM to be played from `now`."""
        pcm = self._leftover or self._produce(now, size)
        if len(pcm) == size:
            self._leftover = b""
            return pcm
        while len(pcm) < size:
            start = now + len(pcm) / self._scale / self._clock_rate
            pcm += self._produce(start, size)
        self._leftover = pcm[size:]
        return pcm[:size]

    def _without_leap(self, advance: int, step: int, elapsed: float) -> int:
        ahead = (advance - step * self._frame) / self._clock_rate > elapsed + LEAP
        paused = elapsed - advance / self._clock_rate > PAUSE and not self._packets
        misled = step == 0 and self._slowest - self._fastest > LEAP  # as by a stray packet
        if paused or misled:  # earlier transit times say nothing about what follows
            self._seconds.clear()
            self._packets.clear()
            self._second, self._lag = float("-inf"), None
        if step == 0 or advance <= 0 or ahead:
            assert self._newest
            # Go on as if it had the usual transit.
            frames = (self._newest[2] + elapsed - self._fastest) * self._clock_rate - self._newest[
                1
            ]
            return self._frame * max(1, step, int(frames / self._frame + 0.25))
        return advance

    def _observe(self, transit: float, now: float) -> None:
        if now - self._second >= 1.0:
            self._second = now
            self._seconds.append([transit, transit])
            self._fastest = min(second[0] for second in self._seconds)
            self._slowest = max(second[1] for second in self._seconds)
        elif transit > (second := self._seconds[-1])[1]:
            second[1] = transit
            self._slowest = max(self._slowest, transit)
        else:
            second[0] = transit
            self._fastest = min(self._fastest, transit)
        spread = self._slowest - self._fastest
        # The first packets can show that there is jitter, but not yet how much.
        least = CAUTIOUS_DELAY if len(self._seconds) < 2 and spread > MARGIN else MIN_DELAY
        self._target = self._fastest + min(max(spread + MARGIN, least), MAX_DELAY)

    def _produce(self, now: float, size: int) -> bytes:
        packets = self._packets
        if not packets:
            return self._fill(size, None)
        position = self._next if self._next in packets else min(packets)
        assert position is not None
        lag = now - position / self._clock_rate
        tick, target = size / self._scale / self._clock_rate, self._target
        if self._frame * self._scale % size:
            target += tick / 2  # such packets are needed up to a tick before they start
        if position != self._next or self._gap:
            # After a loss, keep the lag from before it. After a pause, take the one that is best.
            afresh = self._lag is None or self._gap > SHRINK_IN_PAUSE_AFTER
            due = target if afresh else max((self._lag or 0) - tick / 2, target)
            if lag < due:
                missing = position - (self._next or 0)
                last = lag + tick >= due and missing > 0
                return self._fill(size, packets[position] if last else None)
        elif lag < target and (lag < self._slowest - tick or _is_quiet(self._played)):
            return self._fill(size, None)
        payload = packets.pop(position)
        frame = self._frame / self._clock_rate
        if lag - frame < target + MARGIN:
            self._shrink_at, self._speech_at = now + SHRINK_IN_SPEECH_AFTER, now
        elif position + self._frame in packets and self._may_shrink(now, lag - target):
            self._decoder.skip(payload)
            self._next, self._gap = position + self._frame, 0.0
            return b""
        return self._play(position, payload, lag)

    def _may_shrink(self, now: float, excess: float) -> bool:
        if excess > MAX_DELAY:
            return True
        if not _is_quiet(self._played):
            self._speech_at = now
        if now < self._shrink_at and now - self._speech_at < SHRINK_IN_PAUSE_AFTER:
            return False
        self._shrink_at, self._speech_at = max(self._shrink_at, now + 0.2), now - 0.15
        return True

    def _play(self, position: int, payload: bytes, lag: float) -> bytes:
        pcm = self._decoder.play(payload)
        if ticks := len(pcm) // self._scale:
            self._frame, self._next = ticks, position + ticks
            self._lag, self._gap, self._played = lag, 0.0, pcm
            if self._packets:
                self._noise = None
        return pcm

    def _fill(self, size: int, following: bytes | None) -> bytes:
        if self._next is None:
            return bytes(size)
        size = min(size, self._frame * self._scale) if self._frame > 40 else size
        seconds = size / self._scale / self._clock_rate
        self._gap += seconds
        if self._noise:
            return self._noise.fill(size // 2)
        if self._gap > 0.5:
            return bytes(size)
        self.concealed += seconds
        return self._decoder.conceal(size // 2, following)


def _is_quiet(pcm: bytes) -> bool:
    return bool(pcm) and not pcm[1::2].strip(QUIET)
