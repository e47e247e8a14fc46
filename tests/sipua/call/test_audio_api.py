"""A call's audio from Python: frames, files, bridges and devices."""

import asyncio

import numpy as np
import pytest
import soundfile

from sipua import AudioError, Conference, Part, UsageError
from tests.audio import (
    both_hear,
    frames_with,
    listen,
    read_wav,
    share_heard,
    tone,
    write_wav,
)
from tests.sim import simulated


@simulated
async def test_frames_at_any_rate_with_back_pressure(world):
    one, other = await world.connect(*await world.pair(media__codecs="G722"))
    await one.wait_connected()
    hearing, start = asyncio.create_task(listen(other, 3, 24000)), world.loop.time()

    for piece in np.array_split(tone(440, 3, 22050), 97):
        await one.send_audio(piece, 22050)

    assert world.loop.time() - start == pytest.approx(2.8, abs=0.05)
    await one.wait_sent()
    assert world.loop.time() - start == pytest.approx(3, abs=0.05)
    assert frames_with(440, await hearing, 24000)[5:].all()


@pytest.mark.parametrize(
    "audio", ["text", b"odd", np.zeros(160, np.float32), np.zeros((160, 2), np.int16)], ids=range(4)
)
@simulated
async def test_what_is_not_pcm_is_refused(world, audio):
    call, _ = await world.connect(*await world.pair())

    with pytest.raises(UsageError, match="audio must be"):
        await call.send_audio(audio)


@pytest.mark.parametrize(
    ("name", "subtype", "rate", "channels", "with_soundfile"),
    [
        *[
            ("a.wav", subtype, 44100, 2, either)
            for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32")
            for either in (True, False)
        ],
        *[("a.wav", subtype, 8000, 1, True) for subtype in ("ULAW", "ALAW", "FLOAT")],
        *[(name, None, 48000, 2, True) for name in ("a.flac", "a.ogg", "a.mp3", "a.aiff")],
        ("a.wav", "PCM_16", 11025, 1, True),
    ],
)
@simulated
async def test_play_any_ordinary_file(
    world, tmp_path, monkeypatch, name, subtype, rate, channels, with_soundfile
):
    soundfile.write(
        tmp_path / name, np.tile(tone(440, 2.5, rate) / 32768, (channels, 1)).T, rate, subtype
    )
    if not with_soundfile:
        monkeypatch.setattr("sipua.media.files.find_spec", lambda _: None)
    one, other = await world.connect(*await world.pair())
    hearing = asyncio.create_task(listen(other, 3))

    assert await one.play(tmp_path / name)

    assert frames_with(440, await hearing).sum() in range(123, 127)


@simulated
async def test_interrupt_stops_a_file_at_once(world, tmp_path):
    soundfile.write(tmp_path / "long.wav", tone(440, 30), 8000)
    one, other = await world.connect(*await world.pair())
    playing = asyncio.create_task(one.play(tmp_path / "long.wav"))
    await asyncio.sleep(2)

    one.interrupt()

    assert frames_with(440, await listen(other, 1)).sum() <= 3
    assert await playing is False


@pytest.mark.parametrize("then", ["wait", "cancel", "interrupt"])
@simulated
async def test_files_play_one_after_the_other(world, tmp_path, then):
    one, other = await world.connect(*await world.pair())
    hearing = asyncio.create_task(listen(other, 7))
    first, second = (
        asyncio.create_task(one.play(write_wav(tmp_path / f"{pitch}.wav", tone(pitch, 3))))
        for pitch in (400, 1000)
    )
    await asyncio.sleep(1)

    if then == "cancel":
        first.cancel()
    elif then == "interrupt":
        one.interrupt()

    assert await second is (then != "interrupt")
    heard = await hearing
    low, high = (np.flatnonzero(frames_with(pitch, heard)) for pitch in (400, 1000))
    assert len(high) == 0 if then == "interrupt" else len(high) >= 148 and low[-1] < high[0]


@pytest.mark.parametrize("remover", [0, 1])
@simulated
async def test_removing_a_stream_ends_what_waits_for_it(world, tmp_path, remover):
    calls = await world.connect(*await world.pair())
    call, path = calls[0], write_wav(tmp_path / "a.wav", tone(440, 10))
    stream = await call.add_stream()
    waiting = asyncio.gather(
        call.play(path, stream=stream),
        call.send_audio(tone(440, 10), stream=stream),
        call.wait_sent(stream=stream),
        listen(call, 60, stream=stream),
    )
    await asyncio.sleep(1)

    await calls[remover].remove_stream(stream)

    assert (await asyncio.wait_for(waiting, 1))[0] is False
    for attempt in (call.send_audio(bytes(16000), stream=stream), call.play(path, stream=stream)):
        with pytest.raises(UsageError, match="no stream"):
            await attempt
    assert await both_hear(*calls, stream=await call.add_stream())


@simulated
async def test_arguments_of_the_wrong_kind_are_usage_errors(world):
    alice, bob = await world.pair()
    call = alice.dial(bob.uri, headers=None)
    await (await bob.next_call()).answer()
    await call.wait_answered()

    for attempt in (
        lambda: alice.call(1234),
        lambda: alice.call(bob.uri, parts=[Part("text/plain", "hi")]),
        lambda: alice.call(bob.uri, parts=[Part("text/plain\r\n", b"hi")]),
        lambda: alice.call(bob.uri, parts=[("text/plain", b"hi")]),
        lambda: alice.call(bob.uri, parts=Part("text/plain", b"hi")),
        lambda: alice.call(bob.uri, headers=["X: y"]),
        lambda: alice.call(bob.uri, headers=1),
        lambda: alice.send_message(bob.uri, b"hi"),
        lambda: call.send_message(b"hi"),
        lambda: call.send_dtmf(123),
        lambda: call.set_codec(0),
        lambda: call.play("a\0"),
        lambda: call.play(None),
        lambda: call.record("a\0"),
    ):
        with pytest.raises(UsageError):
            await attempt()

    assert list(alice.calls) == [call.id]


@simulated
async def test_bad_files_are_clear_errors_and_harm_no_call(world, tmp_path):
    alice, bob = await world.pair()
    calls = await world.connect(alice, bob)
    (tmp_path / "notes.txt").write_text("not sound")

    for attempt, words in (
        (calls[0].play(tmp_path / "notes.txt"), "not a sound file"),
        (calls[0].play(tmp_path), "Is a directory"),
        (calls[0].record(tmp_path / "no/such.wav"), "No such file"),
    ):
        with pytest.raises(AudioError, match=words):
            await attempt

    assert await both_hear(*calls)


@simulated
async def test_full_disk_ends_the_recording_and_not_the_call(world, tmp_path):
    alice, bob = await world.pair()
    calls = await world.connect(alice, bob)
    recording = await calls[0].record(tmp_path / "a.wav")
    await asyncio.sleep(2)

    def full(*_):
        raise OSError(28, "No space left on device")

    recording._file._write = full

    assert "No space left" in (await alice.event("error")).message
    assert await both_hear(*calls) and len(alice.events("error")) == 1
    assert len(read_wav(tmp_path / "a.wav")[0]) >= 12000


@simulated
async def test_bridge_between_codecs(world):
    hub = await world.phone("hub", media__codecs=["opus", "PCMA"])
    alice, bob = (
        await world.phone("alice", media__codecs="opus"),
        await world.phone("bob", media__codecs="PCMA"),
    )
    (alices, first), (second, bobs) = await world.connect(alice, hub), await world.connect(hub, bob)

    bridging = asyncio.create_task(first.bridge(second))

    assert await both_hear(alices, bobs)
    await bobs.hangup()
    await bridging
    assert first.state == "answered"


@simulated
async def test_conference(world):
    hub, conference, members = await world.phone("hub"), Conference(), []
    pitches = (400, 700, 1000)
    for pitch in pitches:
        member, at_hub = await world.connect(await world.phone(f"m{pitch}"), hub)
        conference.add(at_hub)
        members.append(member)
    speakers = [
        asyncio.create_task(m.send_audio(tone(p, 20)))
        for m, p in zip(members, pitches, strict=True)
    ]

    async def pitches_heard(call):
        spectrum = np.abs(np.fft.rfft((await listen(call, 2))[8000:])) / 4000
        return {pitch for pitch in pitches if spectrum[pitch] > 4000}

    assert [await pitches_heard(m) for m in members] == [{700, 1000}, {400, 1000}, {400, 700}]
    await members[2].hangup()
    assert await pitches_heard(members[0]) == {700} and len(conference.calls) == 2
    for speaker in speakers:
        speaker.cancel()


@simulated
async def test_echo_loop_of_the_manual_ends_with_the_call(world):
    one, other = await world.connect(*await world.pair())

    async def echo():
        async for frame in other.audio():
            await other.send_audio(frame)

    echoing = asyncio.create_task(echo())
    assert await share_heard(one, one) == 1
    await one.hangup()
    await echoing
