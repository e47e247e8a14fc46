"""Tones to send, and a measure of whether they were heard."""

import asyncio
import wave
from contextlib import aclosing

import numpy as np

RATE = 8000


def tone(pitch, seconds, rate=RATE, level=8000):
    return (level * np.sin(2 * np.pi * pitch * np.arange(int(seconds * rate)) / rate)).astype(
        np.int16
    )


def frames_with(pitch, samples, rate=RATE, share=0.6):
    """For each 20 ms, whether it is loud and that pitch has such a share of the energy."""
    size = rate // 50
    frames = np.asarray(samples[: len(samples) // size * size], float).reshape(-1, size)
    at_pitch = 2 * np.abs(frames @ np.exp(-2j * np.pi * pitch * np.arange(size) / rate)) ** 2 / size
    energy = (frames**2).sum(axis=1)
    return (at_pitch > share * energy) & (energy > size * 1000**2)


def write_wav(path, samples, rate=RATE, channels=1):
    with wave.open(str(path), "wb") as file:
        file.setparams((channels, 2, rate, 0, "NONE", ""))
        file.writeframes(samples.tobytes())
    return path


def read_wav(path):
    with wave.open(str(path)) as file:
        return np.frombuffer(file.readframes(file.getnframes()), np.int16), file.getframerate()


def read_stereo(path):
    """The left and the right channel, and the rate."""
    with wave.open(str(path)) as file:
        assert file.getnchannels() == 2
    samples, rate = read_wav(path)
    return samples[::2], samples[1::2], rate


def seconds_of(pitch, path):
    return frames_with(pitch, *read_wav(path)).sum() / 50


async def listen(call, seconds, rate=RATE, **options):
    frames = []
    async with aclosing(call.audio(rate, **options)) as audio:
        async for frame in audio:
            frames.append(frame)
            if len(frames) >= seconds * 50:
                break
    return np.frombuffer(b"".join(frames), np.int16)


async def share_heard(speaker, listener, pitch=440, seconds=1.0, **options):
    """The share of frames in which a tone from one call arrives at the other."""
    speaker.interrupt(**options)
    speaking = asyncio.create_task(speaker.send_audio(tone(pitch, seconds + 5), **options))
    try:
        await listen(listener, 0.5, **options)
        heard = await listen(listener, seconds, **options)
    finally:
        speaking.cancel()
        speaker.interrupt(**options)
    return frames_with(pitch, heard).sum() / (seconds * 50)


async def both_hear(one, other, at_least=0.95, **options):
    await asyncio.gather(one.wait_connected(), other.wait_connected())
    shares = await asyncio.gather(
        share_heard(one, other, 440, **options), share_heard(other, one, 700, **options)
    )
    return min(shares) >= at_least


def numbered(count):
    """Frames of 20 ms that each tell their number, as the signs of sixteen loud stretches."""
    numbers = np.arange(count)[:, None]
    bits = (numbers | (numbers % 13 + 1) << 12) >> np.arange(16) & 1
    return np.repeat(np.where(bits, 8000, -8000), 10).astype(np.int16)


def numbers_in(pcm):
    """The numbers of the frames of `numbered` that came whole. What is concealed has none."""
    frames = np.frombuffer(pcm, np.int16).astype(int).reshape(-1, 16, 10)
    whole = (abs(abs(frames) - 8000) < 300).all(axis=(1, 2))
    words = (frames[whole, :, 0] > 0) @ (1 << np.arange(16))
    return [int(word & 0xFFF) for word in words if word >> 12 == (word & 0xFFF) % 13 + 1]
