"""The delay from the microphone of `sipua phone` to an echo and back to its speaker.

Needs PulseAudio and PortAudio: python -m benchmarks.phone [OTHER_CHECKOUT ...]
The echo is `sipua answer --echo` on loopback, and the devices are null sinks. The microphone hears
bursts of noise, and each is looked for in what the speaker plays. They are short, as the canceller
would take one that overlaps its own return for an echo. Other checkouts take turns with this one,
with their own phone and echo.
"""

import statistics
import time
from pathlib import Path

import click
import numpy as np

from tests.lab.process import CHECKOUT, SIPUA, Process
from tests.lab.sound_server import RATE, SoundServer

BURST, PERIOD, SLICE, LONGEST = (round(RATE * seconds) for seconds in (0.1, 0.5, 0.02, 0.39))
SETTLING = 12  # seconds that are not judged, as jitter buffers remember the start for 10


def bursts(seconds: int) -> np.ndarray:
    """Noise within the telephone band. No two bursts are alike."""
    spectrum = np.fft.rfft(np.random.default_rng(1).normal(size=seconds * RATE))
    spectrum[: 300 * seconds] = spectrum[3000 * seconds :] = 0
    noise = np.fft.irfft(spectrum)
    sounding = np.arange(len(noise)) % PERIOD < BURST
    return (noise / noise.std() * 4000 * sounding).astype(np.int16)


def converse(checkout: Path, codec: str, seconds: int, cancel_echo: bool) -> np.ndarray:
    """What the microphone heard and the speaker played, as two columns."""
    with SoundServer() as server:
        if not cancel_echo:
            (server.folder / "pywebrtc_audio.py").write_text("raise ImportError")
        env = server.env | {"PYTHONPATH": f"{server.folder}:{checkout}"}
        options = ("--json", "--listen", "127.0.0.1:0", "--codec", codec)
        with (
            Process([*SIPUA, "answer", "--echo", *options], env=env, cwd=checkout) as echo,
            Process([*SIPUA, "phone", "--devices", *options], env=env, cwd=checkout) as phone,
        ):
            phone.type(f"call sip:echo@{echo.event('ready')['listen']}")
            phone.event("answered")
            with server.record(path := server.folder / "both.raw"):
                with server.say(bursts(SETTLING + seconds)) as saying:
                    saying.wait(SETTLING + seconds + 30)
                time.sleep(1)  # for the last burst to come back
        samples = np.fromfile(path, np.int16)
    return samples[: len(samples) // 2 * 2].reshape(-1, 2).astype(float)


def judge(both: np.ndarray, seconds: int) -> tuple[list[float], list[bool]]:
    """The delay of each burst in ms, and for each 20 ms of them whether it came back."""
    said, played = both.T
    first, delays, whole = np.flatnonzero(said)[0] + SETTLING * RATE, [], []
    for start in range(first, first + seconds * RATE, PERIOD):
        burst, later = said[start : start + BURST], played[start : start + BURST + LONGEST]
        match = np.fft.irfft(np.fft.rfft(later) * np.fft.rfft(burst, len(later)).conj())
        lag = int(match[:LONGEST].argmax())
        delays.append(1000 * lag / RATE)
        there, back = burst.reshape(-1, SLICE), later[lag : lag + BURST].reshape(-1, SLICE)
        likeness = (there * back).sum(1) / np.sqrt((there**2).sum(1) * (back**2).sum(1) + 1)
        whole += list(likeness > 0.7)
    return delays, whole


@click.command()
@click.argument("others", nargs=-1, type=click.Path(exists=True, path_type=Path))
@click.option("--codec", default="PCMU")
@click.option("--runs", type=click.IntRange(1, 99), default=5)
@click.option("--seconds", type=click.IntRange(1, 600), default=10)
@click.option("--cancel-echo/--no-cancel-echo", default=True)
def main(others: tuple[Path, ...], codec: str, runs: int, seconds: int, cancel_echo: bool) -> None:
    results = {checkout: ([], []) for checkout in (*others, CHECKOUT)}
    for checkout in [*results] * runs:
        delays, whole = judge(converse(checkout, codec, seconds, cancel_echo), seconds)
        click.echo(f"{checkout}: {[round(d) for d in delays]} {np.mean(whole):.1%}", err=True)
        results[checkout][0].append(statistics.median(delays))
        results[checkout][1].extend(whole)
    print("| Checkout | Delay, median (and range) of the runs | Came back whole |")
    print("| --- | --- | --- |")
    for checkout, (delays, whole) in results.items():
        spread = f"{statistics.median(delays):.0f} ms ({min(delays):.0f} to {max(delays):.0f})"
        print(f"| {checkout} | {spread} | {np.mean(whole):.1%} |")


if __name__ == "__main__":
    main()
