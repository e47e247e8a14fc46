"""The application's end of an audio stream, which outlives changes of codec, path and dialog."""

from collections import deque
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ice.environment import ignore
from rtp.codecs import Codec
from rtp.conceal import to_pcm
from rtp.resample import Converter
from sipua.media.clock import TICKS_A_SECOND
from sipua.media.keys import Keypad

Sink = Callable[[bytes, int], None]  # takes 20 ms of PCM, and its rate


class Feed:
    """A short queue of live audio, such as another call's or a microphone's.

    When it is full it drops the oldest frame, so that delay cannot build up.
    """

    __slots__ = ("_converter", "_cushion", "_flowing", "_frames")

    def __init__(self, cushion: int = 0) -> None:
        """`cushion` is how many frames to buffer first, for a source with a clock of its own."""
        self._frames: list[tuple[bytes, int]] = []
        self._cushion = cushion
        self._flowing = False
        self._converter = Converter()

    def put(self, pcm: bytes, rate: int) -> None:
        frames = self._frames
        frames.append((pcm, rate))
        if len(frames) > self._cushion + 3:
            del frames[: -self._cushion - 3]  # a device's thread may have taken some meanwhile

    def take(self, rate: int) -> bytes:
        """Return the next 20 ms at that sample rate, or nothing if no audio is ready."""
        frames = self._frames
        if not frames or not (self._flowing or len(frames) > self._cushion):
            self._flowing = False
            return b""
        self._flowing = True
        pcm, its_rate = frames.pop(0)
        return pcm if its_rate == rate else self._converter.convert(pcm, its_rate, rate)


class Outlet(Protocol):
    """The stream that sends a port's audio."""

    keypad: Keypad

    def relay(
        self, codec: Codec, ptime: int, step: int, timestamp: int, payload: bytes, marker: bool
    ) -> bool:
        """Send another stream's packet as it is. False if it must be decoded instead."""


class AudioPort:
    """Connects a stream to everything that speaks into it or listens to it.

    The audio to send is the queue (files and `send_audio`) mixed with the live `feeds`. Received
    audio goes to each of the `sinks`. In a bridge, `relay_to` is the other call's port, and packets
    go straight to that port's `outlet` whenever it can send them unchanged.
    """

    __slots__ = (
        "_converted",
        "_converter",
        "_on_progress",
        "_queue",
        "feeds",
        "interruptions",
        "outlet",
        "queued",
        "relay_to",
        "sinks",
    )

    def __init__(self, on_progress: Callable[[], None] = ignore) -> None:
        """`on_progress` is called whenever the queue has become shorter."""
        self.sinks: tuple[Sink, ...] = ()
        self.feeds: tuple[Feed, ...] = ()
        self.relay_to: AudioPort | None = None
        self.outlet: Outlet | None = None
        self.queued = 0.0  # seconds
        self.interruptions = 0
        self._on_progress = on_progress
        self._queue: deque[tuple[memoryview, int]] = deque()
        self._converted = b""
        self._converter = Converter()

    @property
    def idle(self) -> bool:
        """Whether all queued audio has been sent."""
        return not self.queued and not self._converted

    def enqueue(self, pcm: bytes, rate: int) -> None:
        if pcm:
            self._queue.append((memoryview(pcm), rate))
            self.queued += len(pcm) / 2 / rate

    def interrupt(self) -> None:
        """Drop the queued audio, and count that so that a `play` in progress stops too."""
        self.interruptions += 1
        self.clear()

    def clear(self) -> None:
        self._queue.clear()
        self._converted, self._converter, self.queued = b"", Converter(), 0.0
        self._on_progress()

    def take(self, rate: int) -> bytes:
        """Return the next 20 ms to send, or nothing if there is only silence."""
        pcm = self._dequeue(rate) if self.queued or self._converted else b""
        for feed in self.feeds:
            live = feed.take(rate)
            pcm = _mix(pcm, live) if pcm and live else pcm or live
        return pcm

    def _dequeue(self, rate: int) -> bytes:
        size = 2 * rate // TICKS_A_SECOND
        pcm = self._converted
        while len(pcm) < size and self._queue:
            clip, its_rate = self._queue.popleft()
            portion = 2 * -(-(size - len(pcm)) // 2 * its_rate // rate)
            if len(clip) > portion:
                self._queue.appendleft((clip[portion:], its_rate))
            self.queued -= len(clip[:portion]) / 2 / its_rate
            pcm += self._converter.convert(bytes(clip[:portion]), its_rate, rate)
        self.queued = max(self.queued, 1e-9) if self._queue else 0.0  # rounding must not empty it
        self._converted = pcm[size:]
        self._on_progress()
        return pcm[:size].ljust(size, b"\0")


def _mix(one: bytes, other: bytes) -> bytes:
    return to_pcm(np.frombuffer(one, np.int16).astype(np.float32) + np.frombuffer(other, np.int16))
