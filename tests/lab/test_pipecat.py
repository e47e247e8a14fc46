"""baresip calls a Pipecat bot through `sipua serve`, and interrupts it by speaking.

Pipecat takes 530 MB, so it has an environment of its own and CI does without it:

    python -m venv ~/pipecat && ~/pipecat/bin/pip install "pipecat-ai[websocket]" uvicorn
    SIPUA_PIPECAT=~/pipecat/bin/python pytest -s tests/lab/test_pipecat.py
"""

import os
import time

import numpy as np
import pytest

from rtp.codecs.g711 import PCMU
from rtp.resample import Converter
from tests.audio import frames_with, read_wav, write_wav
from tests.lab.phones import WAV_HEADER, Baresip
from tests.lab.process import CHECKOUT, poll
from tests.lab.servers import Capture

PIPECAT = os.path.expanduser(os.environ.get("SIPUA_PIPECAT", ""))
GREETING, REPLY = 400, 1000

pytestmark = [
    pytest.mark.peers,
    pytest.mark.skipif(not PIPECAT, reason="needs SIPUA_PIPECAT: see the head of this file"),
]


def speak_after(seconds, phone):
    """Put a spoken sentence in the place of the phone's tone."""
    phone.host.run("espeak-ng", "-w", phone.tone_file, "Wait a moment, I have another question")
    spoken, rate = read_wav(phone.tone_file)
    pcm = bytes(16000 * seconds) + Converter().convert(spoken.tobytes(), rate, 8000)
    write_wav(phone.tone_file, np.frombuffer(pcm + bytes(16000 * 60), np.int16))


def follow(path, until):
    """The time at which each 20 ms is written to a recording."""
    times = []

    def over():
        times.extend([time.time()] * ((path.stat().st_size - WAV_HEADER) // 320 - len(times)))
        return until()

    poll(over, "the call to end", 60, 0.002)
    return times


def test_pipecat_is_heard_and_interrupted(lab, provider):
    host = lab.host("ours")
    bot = host.start(PIPECAT, CHECKOUT / "tests/lab/pipecat_bot.py", 8765)
    bot.expect("Uvicorn running", timeout=180)
    setting = "--set", "media_streams.url=ws://127.0.0.1:8765/ws"
    ours = host.sipua("serve", *provider.account("bot"), *provider.stun, *setting, verbose=False)
    ours.event("registered")
    short_buffer = ["jitter_buffer_delay 2-10"]  # by default it holds 5 packets, or 100 ms
    phone = Baresip(provider, lab.host("theirs", "port-restricted"), "bob", extra=short_buffer)
    phone.ready()
    speak_after(6, phone)
    capture = Capture(phone.host, "eth0")

    phone.process.type(f"/dial sip:bot@{provider.ip}")

    (recording,) = poll(phone.recordings, "baresip to record")
    written = follow(recording, lambda: ours.events("ended"))
    assert bot.expect("call by") == "call by twilio from bob"
    assert (ours.event("ended")["reason"], ours.events("error")) == ("hangup", [])
    heard = np.frombuffer(recording.read_bytes()[WAV_HEADER:], np.int16)
    greeting, reply = (np.flatnonzero(frames_with(pitch, heard)) for pitch in (GREETING, REPLY))
    assert len(greeting) > 100 and len(reply) >= 45 and greeting[-1] < reply[0]

    assert len(greeting) > 0.9 * (greeting[-1] - greeting[0]), "the greeting has gaps"

    interrupted = float(bot.expect("interrupted at").split()[-1])
    packets = capture.read(
        f"rtp.p_type == 0 && ip.src == {host.ip}", "frame.time_epoch", "rtp.payload"
    )
    arrived = [float(at) for at, payload in packets if holds(GREETING, payload)]
    on_the_wire, recorded = arrived[-1] - interrupted, written[greeting[-1]] - interrupted
    print(
        f"\nThe last packet came after {on_the_wire:.3f} s, and was played after {recorded:.3f} s"
    )
    assert on_the_wire < 0.1 and recorded < 0.1


def holds(pitch, payload):
    pcm = PCMU.decoder().decode(bytes.fromhex(payload.replace(":", "")))
    return frames_with(pitch, np.frombuffer(pcm, np.int16)).any()
