"""A made-up room, in which a microphone hears a speaker, a person and some noise."""

import io
import subprocess
import wave

import numpy as np

from rtp.resample import Resampler

RATE = 48000
BLOCK = RATE // 100


def voice(text, name="en", level=2500):
    """The text in one of espeak-ng's voices, with that RMS level."""
    made = subprocess.run(["espeak-ng", "-v", name, "--stdout", text], capture_output=True)
    with wave.open(io.BytesIO(made.stdout)) as file:
        pcm = Resampler(file.getframerate(), RATE).convert(file.readframes(file.getnframes()))
    samples = np.frombuffer(pcm, np.int16)
    return samples * (level / samples.std())


def response(delay, reverberation, gain, seed=1):
    """The direct sound after `delay`, and a tail of the same energy that falls by 60 dB."""
    times = np.arange(round(reverberation * RATE)) / RATE
    tail = np.random.default_rng(seed).normal(size=len(times)) * 1000 ** (-times / reverberation)
    tail /= np.linalg.norm(tail)
    tail[0] = 1
    return np.concatenate([np.zeros(round(delay * RATE)), tail * gain / np.linalg.norm(tail)])


def convolve(samples, impulse):
    size = 1 << (len(samples) + len(impulse)).bit_length()
    return np.fft.irfft(np.fft.rfft(samples, size) * np.fft.rfft(impulse, size))[: len(samples)]


def decibels(one, other):
    """By how much the one is louder."""
    return 10 * np.log10(
        np.mean(np.square(one, dtype=float)) / np.mean(np.square(other, dtype=float))
    )
