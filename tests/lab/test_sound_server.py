"""`sipua phone` on a real PulseAudio, in a call with baresip."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests.audio import frames_with, tone
from tests.lab.phones import Baresip
from tests.lab.process import CHECKOUT, SIPUA, poll
from tests.lab.sound_server import RATE, SoundServer

pytestmark = pytest.mark.peers

OURS = SimpleNamespace(user="alice", pitch=440)


@pytest.fixture
def server():
    with SoundServer() as server:
        yield server


def plays(server, find, what):
    """Wait until `find` holds for what the speaker plays from now on."""
    path = server.folder / "both.raw"
    path.write_bytes(b"")
    with server.record(path):
        poll(lambda: find(np.fromfile(path, np.int16)[1::2]), what, interval=0.3)


def both_hear(server, peer):
    plays(server, lambda played: frames_with(peer.pitch, played, RATE).sum() > 25, "the peer")
    with server.say(tone(OURS.pitch, 30, RATE)):
        return peer.hears(OURS, 0.5)


def test_phone_rings_holds_survives_a_restart_and_quits_while_the_server_hangs(
    lab, provider, server
):
    # Steady tones both ways would be taken for an echo.
    (server.folder / "pywebrtc_audio.py").write_text("raise ImportError")
    env = server.env | {"PYTHONPATH": f"{server.folder}:{CHECKOUT}"}
    options = ("--devices", "--json", *provider.account("alice", None), *provider.stun)
    phone = lab.host("ours", "port-restricted").start(*SIPUA, "phone", *options, env=env)
    peer = Baresip(provider, lab.host("theirs", "port-restricted"), "bob").ready()
    phone.event("registered")

    def microphone_is(state):
        def find():
            states = [e["state"] for e in phone.events("device") if e["device"] == "microphone"]
            return states[-1:] == [state]

        return phone.wait_until(find, f"a microphone that is {state}")

    peer.call(SimpleNamespace(uri=f"sip:alice@{provider.ip}"))
    plays(server, lambda played: played.max(initial=0) > 10000, "the ringing")
    assert server.users_of("microphone") == 0
    phone.type("answer")
    assert both_hear(server, peer) and server.users_of("microphone") == 1

    server.process.kill()
    microphone_is("lost")
    server.start()
    assert both_hear(server, peer)

    # A hold ends baresip's recording for good, so it comes last.
    phone.type("hold")
    poll(lambda: server.users_of("microphone") == 0, "the microphone to close", interval=0.2)
    phone.type("resume")
    microphone_is("open")

    server.hang()
    microphone_is("lost")
    phone.type("quit")
    assert phone.wait() == 1
    assert phone.event("ended")["reason"] == "hangup"
    assert {"device-lost", "echo-not-cancelled"} <= {e["code"] for e in phone.events("finding")}
    assert not phone.stderr
