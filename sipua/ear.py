"""Judging audio by ear: a known tune goes into one call, and we listen for it in another.

Each note has a pitch of its own and lasts two frames, so one whole frame lies within it however
the frames are cut on the way. Pitches survive transcoding, where samples would not.
"""

import asyncio
import itertools
from bisect import bisect_left
from contextlib import suppress
from dataclasses import dataclass
from random import Random
from statistics import median

import numpy as np

from sipua.call import Call

RATE = 8000
FRAME = 0.02
NOTE = 2 * FRAME
PITCHES = tuple(range(550, 2550, 100))  # Each fills a frame with whole cycles.
TUNE = NOTE * len(PITCHES)
WHOLE = 0.9  # the share of the notes that must come
RECOGNISED = 0.3  # With this share it is our tune, however damaged.
MAX_DELAY = 2.0

_QUIETEST = 200  # the root mean square of a frame that still counts as sound
_PURITY = 0.6  # the share of a frame's energy that must be at one pitch
_tunes = itertools.count()


@dataclass(frozen=True)
class Heard:
    """How much of a tune came out of a call, and how late.

    `share` is that of its notes which came in their order, from 0 to 1. `delay_ms` is from mouth to
    ear, with the listener's jitter buffer, and is None if no note came.
    """

    share: float
    delay_ms: float | None


class PitchDetector:
    """Tells which of some pitches fills a frame of 20 ms."""

    def __init__(self, *pitches: int) -> None:
        self._pitches = pitches
        self._waves = np.exp(-2j * np.pi * np.outer(pitches, np.arange(RATE * FRAME)) / RATE)

    def pitch_of(self, frame: bytes) -> int | None:
        samples = np.frombuffer(frame, "<i2").astype(float)
        size, energy = len(samples), samples @ samples
        if size != self._waves.shape[1] or energy < size * _QUIETEST**2:
            return None
        strengths = abs(np.einsum("pt,t", self._waves, samples))  # `@` would wake BLAS's threads
        best = int(strengths.argmax())
        return self._pitches[best] if 2 * strengths[best] ** 2 > _PURITY * size * energy else None


def tone(pitch: int, seconds: float) -> bytes:
    phases = 2 * np.pi * pitch * np.arange(round(RATE * seconds)) / RATE
    return bytes((8000 * np.sin(phases)).astype("<i2").tobytes())


_DETECTOR = PitchDetector(*PITCHES)
_NOTES = {pitch: tone(pitch, NOTE) for pitch in PITCHES}


async def hear(speaker: Call, listener: Call) -> Heard:
    """Play a tune into `speaker`, in place of what it has queued, and listen at `listener`.

    Every tune has its notes in a new order, so neither an earlier one nor another call's will pass.
    """
    now = asyncio.get_running_loop().time
    tune = Random(next(_tunes)).sample(PITCHES, len(PITCHES))
    places: list[tuple[int, float]] = []  # of each frame's note in the tune, with its time
    finished = asyncio.Event()

    async def listen() -> None:
        async for frame in listener.audio(RATE):
            if pitch := _DETECTOR.pitch_of(frame):
                places.append((tune.index(pitch), now()))
                if pitch == tune[-1] and len(places) > len(tune) // 2:
                    break
        finished.set()

    speaker.interrupt()
    listening = asyncio.create_task(listen())
    began = now()
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(TUNE + MAX_DELAY):
                await speaker.send_audio(b"".join(_NOTES[pitch] for pitch in tune), RATE)
                await speaker.wait_sent()
                began = now() - TUNE + FRAME  # when the first frame left
                await finished.wait()
    finally:
        listening.cancel()
        speaker.interrupt()
    return _judge(places, began)


def _judge(places: list[tuple[int, float]], began: float) -> Heard:
    rising: list[int] = []  # It grows as long as the longest run of notes in their order.
    first_heard: dict[int, float] = {}
    for place, time in places:
        index = bisect_left(rising, place)
        rising[index : index + 1] = [place]
        first_heard.setdefault(place, time)
    delays = [time - began - place * NOTE for place, time in first_heard.items()]
    delay_ms = round(1000 * max(median(delays), 0.0), 1) if delays else None
    return Heard(len(rising) / len(PITCHES), delay_ms)
