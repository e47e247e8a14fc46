"""A polyphase resampler for live audio: 20 ms in gives 20 ms out, at once."""

from functools import lru_cache
from math import gcd

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rtp.conceal import to_pcm, to_samples

TAPS = 48  # at the lower of the two rates; the delay is half of them
CUTOFF = 0.92  # of the lower Nyquist frequency
KAISER_BETA = 7.0


@lru_cache(maxsize=16)
def _phases(up: int, down: int) -> NDArray[np.float32]:
    taps = -(-TAPS * max(up, down) // up)
    positions = np.arange(taps * up) - (taps * up - 1) / 2
    kernel = np.sinc(positions * CUTOFF / max(up, down)) * np.kaiser(taps * up, KAISER_BETA)
    phases = kernel.reshape(taps, up).T[:, ::-1]
    return np.ascontiguousarray(phases / phases.sum(axis=1, keepdims=True), dtype=np.float32)


class Resampler:
    def __init__(self, source_rate: int, target_rate: int) -> None:
        self.rates = source_rate, target_rate
        common = gcd(source_rate, target_rate)
        self._up, self._down = target_rate // common, source_rate // common
        self._phases = _phases(self._up, self._down)
        self._history = np.zeros(self._phases.shape[1] - 1, np.float32)
        self._offset = 0  # of the next output sample, in steps of 1/up input samples

    def convert(self, pcm: bytes) -> bytes:
        if not pcm:
            return b""
        count = len(pcm) // 2
        samples = np.concatenate((self._history, to_samples(pcm)))
        positions = np.arange(self._offset, count * self._up, self._down)
        self._offset += len(positions) * self._down - count * self._up
        self._history = samples[count:]
        windows = sliding_window_view(samples, self._phases.shape[1])[positions // self._up]
        return to_pcm(np.einsum("ij,ij->i", windows, self._phases[positions % self._up]))


class Converter:
    """Resamples between whatever rates it is given, which change when the codec does."""

    __slots__ = ("_resampler",)

    def __init__(self) -> None:
        self._resampler: Resampler | None = None

    def convert(self, pcm: bytes, source_rate: int, target_rate: int) -> bytes:
        if source_rate == target_rate:
            return pcm
        if self._resampler is None or self._resampler.rates != (source_rate, target_rate):
            self._resampler = Resampler(source_rate, target_rate)
        return self._resampler.convert(pcm)
