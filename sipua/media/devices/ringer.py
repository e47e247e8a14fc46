"""The sounds that tell of a call which waits for an answer."""

import asyncio
from collections.abc import Callable
from typing import Literal

import numpy as np

from sipua.media.clock import TICK, TICKS_A_SECOND
from sipua.media.devices.cushion import RATE
from sipua.media.devices.device import open_device

Signal = Literal["ring", "waiting", "ringback"]

FRAME = RATE // TICKS_A_SECOND
# The pitches, their level, and the frames of 20 ms that sound and that make up a whole cycle.
_SIGNALS = {
    "ring": ((660, 880), 12000, 50, 150),
    "waiting": ((425,), 2000, 10, 200),
    "ringback": ((425,), 3000, 50, 250),  # the European one of ITU-T E.180
}


def frame_of(signal: Signal, number: int) -> bytes:
    """The 20 ms of a signal that have that number, counted from its start."""
    pitches, level, sounding, cycle = _SIGNALS[signal]
    positions = np.arange(FRAME) + number % cycle * FRAME
    waves = np.sin(2 * np.pi * np.outer(pitches, positions) / RATE).mean(axis=0)
    edges = np.clip(np.minimum(positions, sounding * FRAME - positions) / FRAME * 4, 0, 1)
    return bytes((waves * edges * level).astype(np.int16).tobytes())


async def sound(play: Callable[[bytes], None], wanted: Callable[[], Signal | None]) -> None:
    """Play the signal that is wanted, until none is."""
    loop = asyncio.get_running_loop()
    start, number = loop.time(), 0
    while signal := wanted():
        play(frame_of(signal, number))
        number += 1
        await asyncio.sleep(start + number * TICK - loop.time())


async def ring(wanted: Callable[[], Signal | None]) -> None:
    """Sound the default speaker until no signal is wanted or it is lost. Raises AudioError."""
    async with open_device("speaker") as speaker:
        lost = asyncio.create_task(speaker.wait_lost())
        try:
            await sound(speaker.play, lambda: None if lost.done() else wanted())
        finally:
            lost.cancel()
