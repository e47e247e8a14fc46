"""`use_devices` and `sipua phone` on real sockets and workers, with a stand-in for sounddevice."""

import asyncio
import os
import signal
import sys
from contextlib import aclosing
from types import SimpleNamespace

import numpy as np
import pytest

from sipua import AudioError, Config, SipConfig, UsageError, UserAgent
from sipua.media.devices import device, handset
from tests.audio import frames_with, tone
from tests.lab.process import CHECKOUT, SIPUA, Process
from tests.sim import simulated
from tests.sound_card import PITCH, SoundCard


@pytest.fixture
def card(tmp_path, monkeypatch):
    monkeypatch.setattr(handset, "RETRY", 0.3)
    # The canceller takes a steady tone for noise. It has tests of its own.
    monkeypatch.setitem(sys.modules, "pywebrtc_audio", None)
    card = SoundCard(tmp_path / "card")
    monkeypatch.syspath_prepend(card.folder)
    return card


def agent(thread=False):
    return UserAgent(Config(sip=SipConfig(listen="127.0.0.1:0")), thread=thread)


@pytest.fixture
async def line(card, request):
    """`call` is ours, and `far` its other end, which rings."""
    ours = agent(thread=getattr(request, "param", False))
    async with ours, agent() as theirs, aclosing(theirs.incoming()) as incoming:
        call, seen = ours.dial(f"sip:{theirs.listen}"), []
        call.on("*", seen.append)
        yield SimpleNamespace(call=call, far=await anext(incoming), seen=seen)


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.05)


def states(line, name):
    return [event.state for event in line.seen if event.event == "device" and event.device == name]


def findings(call):
    return {f.code: f.severity for f in call.ended.findings if "device" in f.code}


async def plays(card, pitch):
    start = len(card.played())
    await until(lambda: frames_with(pitch, card.played()[start:], 48000).sum() >= 10)


async def hears_the_microphone(far):
    count = 0
    async with asyncio.timeout(30), aclosing(far.audio()) as frames:
        while count < 10:
            count += frames_with(PITCH, np.frombuffer(await anext(frames), np.int16)).sum()


async def test_ringback_talk_hold_and_a_microphone_that_comes_back(card, line):
    using = asyncio.create_task(line.call.use_devices())
    await plays(card, 425)
    await line.far.start_early_media()
    speaking = asyncio.create_task(line.far.send_audio(tone(700, 90)))
    await plays(card, 700)  # which it would not be taken for, with the ringback mixed in
    await line.far.answer()
    await hears_the_microphone(line.far)

    for holder in (line.call, line.far):
        await holder.hold()
        await until(lambda: not card.is_open("microphone"))
        assert card.is_open("speaker")
        await holder.resume()
        await until(lambda: states(line, "microphone")[-1] == "open")

    card.unplug("microphone")
    await until(lambda: "lost" in states(line, "microphone"))
    card.plug("microphone")
    await hears_the_microphone(line.far)
    await line.far.hangup()
    await asyncio.gather(using, speaking)

    assert states(line, "microphone") == [*["open", "closed"] * 2, "open", "lost", "open"]
    assert findings(line.call) == {"device-lost": "warning"}
    assert "echo-not-cancelled" in [e.code for e in line.seen if e.event == "finding"]
    assert not card.is_open("microphone") and not card.is_open("speaker")


@pytest.mark.parametrize("line", [False, True], ids=["loop", "thread"], indirect=True)
async def test_speaker_alone_until_a_microphone_appears_and_then_its_worker_crashes(card, line):
    card.unplug("microphone")
    await line.far.answer()
    using = asyncio.create_task(line.call.use_devices())
    speaking = asyncio.create_task(line.far.send_audio(tone(700, 90)))
    await plays(card, 700)
    await until(lambda: states(line, "microphone") == ["missing"])
    card.plug("microphone")
    await hears_the_microphone(line.far)

    card.unplug("speaker")
    os.kill(int((card.folder / "speaker.pid").read_text()), signal.SIGKILL)
    await until(lambda: states(line, "speaker") == ["open", "lost"])
    await hears_the_microphone(line.far)
    await line.far.hangup()

    with pytest.raises(AudioError, match="the speaker vanished") as raised:
        await using
    await speaking
    assert raised.value.cause == "device-lost"
    assert findings(line.call) == {"no-device": "note", "device-lost": "error"}


async def test_devices_that_cannot_be_opened(card, line, monkeypatch):
    with pytest.raises(UsageError, match="its number or name"):
        await line.call.use_devices(speaker=b"default")
    with pytest.raises(AudioError, match="cannot open the microphone: No input device matching"):
        await line.call.use_devices(microphone="tuba")
    card.unplug("microphone", "speaker")
    with pytest.raises(AudioError, match="cannot open the speaker: the system has none"):
        await line.call.use_devices()
    card.hang()
    monkeypatch.setattr(device, "OPEN_TIMEOUT", 0.5)
    with pytest.raises(AudioError, match="the sound system did not answer"):
        await line.call.use_devices()


@pytest.mark.parametrize(
    ("error", "words"),
    [
        ("ImportError()", 'the extra "devices"'),
        ("OSError()", "libportaudio2"),
        ("Exception('no host')", "cannot start the sound system: no host"),
    ],
)
async def test_library_that_does_not_load(card, error, words):
    (card.folder / "sounddevice.py").write_text(f"raise {error}")

    with pytest.raises(AudioError, match=words):
        async with device.open_device("speaker"):
            pass


async def test_phone_rings_and_quits_with_status_1_though_its_devices_hang(card):
    command = [*SIPUA, "phone", "--devices", "--json", "--listen", "127.0.0.1:0"]
    with Process(command, env={"PYTHONPATH": f"{card.folder}:{CHECKOUT}"}) as phone:
        async with agent() as caller:
            call = caller.dial(f"sip:{(await asyncio.to_thread(phone.event, 'ready'))['listen']}")
            await until(lambda: max(card.played(), default=0) > 10000)
            assert not card.is_open("microphone")
            phone.type("answer")
            await until(lambda: len(phone.events("device")) == 2)
            card.hang()
            await until(lambda: len(phone.events("device")) == 4)
            phone.type("quit")
            assert (await call.wait_ended()).reason == "remote-hangup"

        assert await asyncio.to_thread(phone.wait) == 1
        assert "device-lost" in [event["code"] for event in phone.events("finding")]
        assert not phone.stderr


@simulated
async def test_jitter_buffer_keeps_less_in_reserve_while_a_person_listens(world, monkeypatch):
    monkeypatch.setattr(handset.Handset, "_keep_open", lambda *_: asyncio.Event().wait())
    call, _ = await world.connect(*await world.pair())

    async def settled_delay():
        await asyncio.sleep(15)
        return call.stats.buffer_ms

    usual = await settled_delay()
    using = asyncio.create_task(call.use_devices())
    assert await settled_delay() == pytest.approx(usual - 20, abs=1)
    using.cancel()


async def test_a_device_that_the_program_has_made_its_default_is_asked_for(line, monkeypatch):
    library = SimpleNamespace(
        default=SimpleNamespace(device={"input": 0, "output": "headset"}, hostapi=0),
        query_hostapis=lambda _: {"default_input_device": 0, "default_output_device": 1},
    )
    monkeypatch.setitem(sys.modules, "sounddevice", library)

    assert device.programs_default("microphone") is None
    with pytest.raises(AudioError, match="No output device matching 'headset'"):
        await asyncio.wait_for(line.call.use_devices(), 20)


async def test_a_frozen_program_runs_the_devices_on_threads(card, line, monkeypatch, request):
    monkeypatch.setattr(sys, "frozen", True, raising=False)
    request.addfinalizer(lambda: sys.modules.pop("sounddevice", None))
    using = asyncio.create_task(line.call.use_devices())
    await line.far.answer()
    speaking = asyncio.create_task(line.far.send_audio(tone(700, 90)))
    await plays(card, 700)
    await hears_the_microphone(line.far)
    assert (card.folder / "speaker.pid").read_text() == str(os.getpid())

    await line.far.hangup()
    await asyncio.gather(using, speaking)
    await until(lambda: not card.is_open("microphone") and not card.is_open("speaker"))
