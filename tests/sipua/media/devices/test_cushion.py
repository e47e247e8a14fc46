"""The queue between two clocks, on made-up time."""

from itertools import pairwise
from random import Random

import numpy as np
import pytest

from sipua.media.devices.cushion import BLOCK, BLOCK_SAMPLES, MAX_DELAY, Cushion

PAUSE = 100  # the samples of a block in a pause. Those of speech are 1000 and its number


def run(seconds, arrival, speaks=lambda number: number % 100 < 70):
    """Take two blocks at each tick. Returns the time, and the last sample, of each."""
    cushion, taken, number = Cushion(), [], 0
    for now in np.arange(0.5, seconds, 2 * BLOCK):
        while (came := arrival(number)) <= now:
            value = 1000 + number if speaks(number) else PAUSE
            cushion.put(np.full(BLOCK_SAMPLES, value, np.int16).tobytes(), came)
            number += 1
        blocks = np.frombuffer(cushion.take(2, now), np.int16).reshape(-1, BLOCK_SAMPLES)
        taken += [(now, int(block[-1])) for block in blocks] or [(now, 0)]
    return taken


def delays(taken, since, rate=1):
    return [
        now - (value - 1000) * BLOCK / rate for now, value in taken if now > since and value > 999
    ]


@pytest.mark.parametrize("rate", [0.9995, 1, 1.0005])
def test_drift_and_jitter_neither_add_delay_nor_cut_speech(rate):
    jitter = [Random(n).uniform(0, 0.004) for n in range(6100)]

    taken = run(60, lambda number: number * BLOCK / rate + jitter[number])

    values = [value for now, value in taken if now > 1]
    for before, after in pairwise(values):
        assert before < 1000 or after == before + 1 or (before - 1000) % 100 == 69
    assert max(delays(taken, 1, rate)) < 0.04


@pytest.mark.parametrize("pauses", [True, False])
def test_delay_comes_back_down_after_a_stall(pauses):
    def arrival(number):
        return 3.0 if 200 <= number < 300 else number * BLOCK

    taken = run(10, arrival, lambda number: number % 100 < 70 or not pauses)

    assert 0.1 < max(delays(taken, 3)) <= MAX_DELAY + 2 * BLOCK
    assert max(delays(taken, 8)) < 0.025
