"""How much echo `sipua phone` takes out in a made-up room, and what is left of the near voice.

Needs PulseAudio, PortAudio, espeak-ng and the extra "bench": python -m benchmarks.echo
The room reads what the speaker plays, and plays what the microphone hears, in real time. The far
end speaks, and records what comes back. Everything is judged in that recording.
"""

import os
import subprocess
from pathlib import Path

import click
import numpy as np
from pystoi import stoi
from scipy.signal import resample_poly

from tests.audio import read_wav, write_wav
from tests.lab.process import CHECKOUT, SIPUA, Process
from tests.lab.sound_server import RAW, SoundServer
from tests.room import BLOCK, BOTH, FAR_ALONE, NEAR_ALONE, RATE, ROOMS, SECONDS, Room, far_voice

SHIFT = 2  # seconds by which the far end's recording may be ahead or behind


def converse(room: Room, cancel_echo: bool) -> tuple[np.ndarray, int]:
    """The far end's recording, and its rate."""
    with SoundServer() as server:
        if not cancel_echo:
            (server.folder / "pywebrtc_audio.py").write_text("raise ImportError")
        env = server.env | {"PYTHONPATH": f"{server.folder}:{CHECKOUT}"}
        said, heard = write_wav(server.folder / "far.wav", far_voice(), RATE), server.folder / "h"
        options = ("--json", "--listen", "127.0.0.1:0", "--codec", "G722")
        with (
            Process([*SIPUA, "answer", "--play", said, "--record", heard, *options]) as far,
            Process([*SIPUA, "phone", "--devices", *options], env=env) as phone,
        ):
            phone.type(f"call sip:far@{far.event('ready')['listen']}")
            phone.event("device", 2)
            _be_the_room(server, room)
            far.stop()
        return read_wav(Path(heard))


def _be_the_room(server: SoundServer, room: Room) -> None:
    env, mono = os.environ | server.env, ("--channels=1", "--no-remix", *RAW)
    listen = ["--record", "-d", "desk.monitor", "--channel-map=front-right", "--latency-msec=20"]
    speak = ["-d", "desk", "--channel-map=front-left", "--latency-msec=150"]
    with (
        subprocess.Popen(["pacat", *speak, *mono], stdin=subprocess.PIPE, env=env) as microphone,
        subprocess.Popen(["pacat", *listen, *mono], stdout=subprocess.PIPE, env=env) as speaker,
    ):
        for _ in range(SECONDS * RATE // (2 * BLOCK)):
            played = np.frombuffer(speaker.stdout.read(4 * BLOCK), np.int16)
            microphone.stdin.write(room.hear(played).tobytes())
            microphone.stdin.flush()
        speaker.kill()


def intelligibility(near: np.ndarray, heard: np.ndarray, rate: int, span: range) -> float:
    """STOI of that span. Each 2 s is aligned by itself, as the jitter buffers move."""
    pieces = []
    for second in span[::2]:
        piece = near[second * rate : (second + 2) * rate]
        around = heard[(second - SHIFT) * rate : (second + 2 + SHIFT) * rate].astype(float)
        match = np.fft.irfft(np.fft.rfft(around) * np.fft.rfft(piece, len(around)).conj())
        pieces.append(around[np.abs(match[: len(around) - len(piece)]).argmax() :][: len(piece)])
    return stoi(near[span.start * rate : span.stop * rate], np.concatenate(pieces), rate)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(ROOMS)))
def main(names: tuple[str, ...]) -> None:
    print("| Room | Echo reduced by | STOI, near alone | STOI, both speak | Both, not cancelled |")
    print("| --- | --- | --- | --- | --- |")
    for name in names or ROOMS:
        (raw, rate), (clean, _) = (converse(Room(*ROOMS[name]), on) for on in (False, True))
        near = resample_poly(Room(*ROOMS[name]).near, rate, RATE)
        alone = slice(FAR_ALONE.start * rate, FAR_ALONE.stop * rate)
        cases = (clean, NEAR_ALONE), (clean, BOTH), (raw, BOTH)
        scores = [f"{intelligibility(near, heard, rate, span):.2f}" for heard, span in cases]
        reduction = 20 * np.log10(raw[alone].std() / clean[alone].std())
        print(f"| {name} | {reduction:.0f} dB | {' | '.join(scores)} |", flush=True)


if __name__ == "__main__":
    main()
