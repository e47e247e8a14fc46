"""A made-up room, in which a microphone hears a speaker, a person and some noise."""

import io
import subprocess
import wave
from functools import cache

import numpy as np

from rtp.resample import Resampler

RATE = 48000
BLOCK = RATE // 100
NOISE = 8  # RMS, which is 50 dB below the voices
# The seconds that are judged. The first few are left to the canceller, to learn the room.
FAR_ALONE, BOTH, NEAR_ALONE, SECONDS = range(4, 12), range(14, 22), range(26, 32), 34
# The echo's gain, the seconds of reverberation, and by how much the two clocks differ.
ROOMS = {"quiet": (0.1, 0.2, 0), "usual": (0.3, 0.3, 0), "drifting": (0.3, 0.3, 1e-4)}
ROOMS["loud"] = (1, 0.3, 0)

FAR = (
    "I am calling about the boiler in the flat upstairs. It has been making a noise since Monday, "
    "and this morning there was no hot water at all. Could somebody come and look at it this week? "
    "I am at home on most afternoons, but not on Friday, when I have to be at the office. "
    "The neighbour across the hall has a key, in case I should be out. Please ring twice."
)
NEAR = (
    "Let me look at the calendar for you. We have a free hour on Wednesday at three. "
    "Our engineer will bring the usual parts, so that one visit should be enough. "
    "Please keep the cupboard clear, and have the model number ready when she arrives."
)


@cache
def voice(text, name, seconds):
    """The text in one of espeak-ng's voices, cut or repeated to that length."""
    made = subprocess.run(["espeak-ng", "-v", name, "--stdout", text], capture_output=True)
    with wave.open(io.BytesIO(made.stdout)) as file:
        pcm = Resampler(file.getframerate(), RATE).convert(file.readframes(file.getnframes()))
    samples = np.frombuffer(pcm, np.int16)
    return np.resize(samples * (2500 / samples.std()), seconds * RATE)


def far_voice():
    return voice(FAR, "en", BOTH.stop + 1).astype(np.int16)


class Room:
    """The direct sound comes after 5 ms, and a tail of the same energy falls by 60 dB."""

    def __init__(self, gain, reverberation, drift):
        self._rng = np.random.default_rng(1)
        times = np.arange(round(reverberation * RATE)) / RATE
        tail = self._rng.normal(size=len(times)) * 1000 ** (-times / reverberation)
        tail /= np.linalg.norm(tail)
        tail[0] = 1
        self._response = np.fft.rfft(np.r_[np.zeros(BLOCK // 2), tail * gain / 2**0.5], 1 << 14)
        self._step = 1 - drift
        self._echo, self._position = np.zeros((SECONDS + 1) * RATE), 0
        spoken = voice(NEAR, "en+f3", SECONDS - BOTH.start)
        self.near = np.r_[np.zeros(BOTH.start * RATE), spoken]

    def hear(self, played):
        """What the microphone hears while the speaker plays up to 20 ms."""
        echo = np.fft.irfft(np.fft.rfft(played, 1 << 14) * self._response)
        self._echo[self._position :][: len(echo)] += echo
        numbers = np.arange(self._position, self._position + len(played))
        self._position += len(played)
        whole, part = np.divmod(numbers * self._step, 1)
        whole = whole.astype(int)
        heard = self._echo[whole] * (1 - part) + self._echo[whole + 1] * part
        heard += self.near[numbers] + self._rng.normal(0, NOISE, len(played))
        return heard.clip(-32768, 32767).astype(np.int16)
