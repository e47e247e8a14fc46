"""The delay from the microphone of the page of `sipua serve` to a peer on loopback.

Run as root, with Chromium and PulseAudio: python -m benchmarks.page
Chromium's microphone is a null sink's monitor, which hears bursts of noise. A second recorder notes
when the sound server hands each sample out. The peer notes when a frame leaves its jitter buffer.
So the delay has the browser's capture and echo canceller in it, the WebSocket, the server and RTP.
The status is 1 if the median misses the target.
"""

import statistics
import sys
import tempfile
from contextlib import ExitStack, redirect_stdout
from io import StringIO
from pathlib import Path

import click
import numpy as np

from benchmarks.phone import BURST, LONGEST, PERIOD, SETTLING, bursts
from tests.lab.network import Lab
from tests.lab.process import PYTHON, SIPUA
from tests.lab.softphone import TOKEN, Softphone
from tests.lab.sound_server import RATE, RAW, SoundServer

TARGET = 150  # ms

# Each prints lines of the time and the samples that it has just been given.
RECORDER = """
import subprocess, sys, time
recorder = subprocess.Popen(sys.argv[1:], stdout=subprocess.PIPE)
while pcm := recorder.stdout.read(480):
    print(time.monotonic(), pcm.hex(), flush=True)
"""
PEER = f"""
import asyncio, sys, time
from sipua import Config, UserAgent

async def main():
    async with UserAgent(Config.load(overrides={{"sip.listen": "127.0.0.1:5070"}})) as agent:
        call = await anext(agent.incoming())
        await call.answer()
        async for pcm in call.audio({RATE}):
            print(time.monotonic(), pcm.hex(), flush=True)
            print(call.stats.buffer_ms, file=sys.stderr)

asyncio.run(main())
"""

Timed = tuple[np.ndarray, np.ndarray]  # samples, and the time of each


def timed(lines: list[str], *, recorded: bool) -> Timed:
    """What was recorded has just ended when it is handed over. What is to be played begins then."""
    samples, times = [], []
    for time, pcm in map(str.split, lines):
        samples.append(np.frombuffer(bytes.fromhex(pcm), np.int16))
        times.append(
            float(time) + (np.arange(len(samples[-1])) - recorded * len(samples[-1])) / RATE
        )
    return np.concatenate(samples).astype(float), np.concatenate(times)


def converse(codec: str, seconds: int) -> tuple[Timed, Timed, float]:
    """What the microphone heard, what the peer did, and the ms of the peer's jitter buffer."""
    with ExitStack() as stack:
        sound = stack.enter_context(SoundServer())
        lab = Lab(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.enter_context(redirect_stdout(StringIO()))  # The lab prints all output as it closes.
        stack.callback(lab.close)
        desk = lab.host("desk")
        server = desk.start(*SIPUA, "serve", "--json", "--codec", codec, env={"SIPUA_TOKEN": TOKEN})
        peer = desk.start(PYTHON, "-c", PEER)
        page = Softphone(desk, stack, "--use-fake-ui-for-media-stream", env=sound.env)
        server.event("ready")
        desk.wait_for_port(5070)
        page.sign_in()
        page.submit("#target", "sip:peer@127.0.0.1:5070")
        page.shows("#calls", "Connected")
        page.until("spy.tracks[0]?.getSettings().echoCancellation")
        record = "pacat", "--record", "-d", "microphone", "--channels=1", "--latency-msec=5", *RAW
        recorder = desk.start(PYTHON, "-c", RECORDER, *record, env=sound.env)
        recorder.expect("00")
        with sound.say(bursts(SETTLING + seconds + 1)) as saying:
            saying.wait(SETTLING + seconds + 30)
        buffer = statistics.median(map(float, peer.stderr[-50 * seconds :]))
        said, heard = recorder.stdout[:], peer.stdout[:]
    return timed(said, recorded=True), timed(heard, recorded=False), buffer


def delays(said: Timed, heard: Timed, seconds: int) -> list[float]:
    """In ms, for each burst that is found again."""
    first, found = np.flatnonzero(said[0])[0] + SETTLING * RATE, []
    for start in range(first, first + seconds * RATE, PERIOD):
        burst, begin = said[0][start : start + BURST], np.searchsorted(heard[1], said[1][start])
        later = heard[0][begin : begin + BURST + LONGEST]
        match = np.fft.irfft(np.fft.rfft(later) * np.fft.rfft(burst, len(later)).conj())
        lag = int(match[:LONGEST].argmax())
        if match[lag] > 0.5 * np.linalg.norm(burst) * np.linalg.norm(later[lag : lag + BURST]):
            there = heard[1][begin + lag : begin + lag + BURST]
            found.append(1000 * float(np.median(there - said[1][start : start + BURST])))
    return found


@click.command()
@click.option("--codec", default="PCMU")
@click.option("--runs", type=click.IntRange(1, 99), default=5)
@click.option("--seconds", type=click.IntRange(1, 600), default=10)
def main(codec: str, runs: int, seconds: int) -> None:
    medians, buffers, sent = [], [], seconds * RATE // PERIOD
    for _ in range(runs):
        said, heard, buffer = converse(codec, seconds)
        found = delays(said, heard, seconds)
        buffers.append(buffer)
        click.echo(f"{len(found)} of {sent} bursts: {[round(delay) for delay in found]}", err=True)
        if len(found) < sent / 2:
            raise click.ClickException("void: most of the bursts did not reach the peer")
        medians.append(statistics.median(found))
    middle = statistics.median(medians)
    print(
        f"{middle:.0f} ms ({min(medians):.0f} to {max(medians):.0f}), median and range of {runs} "
        f"calls, with {statistics.median(buffers):.0f} ms in the peer's jitter buffer. "
        f"The target of under {TARGET} ms is {'met' if middle < TARGET else 'missed'}."
    )
    sys.exit(0 if middle < TARGET else 1)


if __name__ == "__main__":
    main()
