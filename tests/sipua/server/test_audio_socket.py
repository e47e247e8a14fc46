"""Marks, `clear` and live audio on a call's WebSocket."""

import asyncio

import aiohttp
import numpy as np
import pytest

from sipua.server.audio import playlist
from tests.audio import frames_with, listen, read_stereo, tone, write_wav
from tests.sipua.server import serving

stack, agent, serve = serving.stack, serving.agent, serving.serve


async def text(socket):
    while (message := await socket.receive(20)).type is aiohttp.WSMsgType.BINARY:
        pass
    return message.json()


async def heard_until(pitch, call):
    """All that the call hears, up to the first frames with that pitch."""
    frames = []
    async with asyncio.timeout(20):
        async for frame in call.audio():
            frames.append(np.frombuffer(frame, np.int16))
            if frames_with(pitch, frames[-1]).all():
                return np.concatenate(frames)
    pytest.fail("the call has ended")


async def send_speech(socket, pitch, seconds):
    for chunk in np.split(tone(pitch, seconds), seconds * 50):
        await socket.send_bytes(chunk.tobytes())


async def test_marks_come_back_in_order_and_clear_tells_how_much_was_played(serve, agent):
    api = await serve()
    path, far = await api.call(await agent())
    async with api.socket(f"{path}/audio") as audio:
        await audio.send_bytes(tone(700, 0.1).tobytes())
        await audio.send_json({"event": "mark", "name": "first"})
        await send_speech(audio, 440, 60)
        await audio.send_json({"event": "mark", "name": "second"})
        await heard_until(440, far)
        hearing = asyncio.create_task(heard_until(1000, far))
        assert await text(audio) == {"event": "mark", "name": "first", "played": True}

        await audio.send_json({"event": "clear"})
        await audio.send_bytes(tone(1000, 0.5).tobytes())

        assert await text(audio) == {"event": "mark", "name": "second", "played": False}
        cleared = await text(audio)
    assert cleared["event"] == "cleared" and 0 < cleared["seconds"] < 20
    assert frames_with(440, await hearing).sum() / 50 <= cleared["seconds"] + 0.04
    assert (await api.event("cleared"))["seconds"] == cleared["seconds"]


@pytest.mark.parametrize("reads", [True, False])
@pytest.mark.parametrize("backlog", [playlist.MAX_BACKLOG, 10_000])
async def test_delete_drops_all_that_was_sent_before_it(serve, agent, monkeypatch, reads, backlog):
    monkeypatch.setattr(playlist, "MAX_BACKLOG", backlog)
    api = await serve()
    path, far = await api.call(await agent())

    async def kinds_read():
        return {message.type async for message in audio} if reads else None

    async with api.socket(f"{path}/audio") as audio:
        reading = asyncio.create_task(kinds_read())
        await send_speech(audio, 440, 30)
        await heard_until(440, far)

        await api(f"DELETE {path}/play", status=204)

        await audio.send_bytes(tone(1000, 0.5).tobytes())
        assert frames_with(440, await heard_until(1000, far)).sum() < 25
        await far.hangup()
        assert await reading in (None, {aiohttp.WSMsgType.BINARY})


async def test_audio_plays_on_when_its_socket_has_closed(serve, agent):
    api = await serve()
    path, far = await api.call(await agent())
    hearing = asyncio.create_task(heard_until(1000, far))

    async with api.socket(f"{path}/audio") as audio:
        await audio.send_bytes(tone(440, 0.5).tobytes())
        await audio.send_bytes(tone(1000, 0.5).tobytes())

    assert frames_with(440, await hearing).any()


async def test_live_audio_is_dropped_while_it_rings_and_when_it_is_late(serve, agent):
    api, bob = await serve(), await agent()
    placed = await api("POST /calls", {"target": f"sip:bob@{bob.listen}"}, status=201)
    far = await anext(bob.incoming())

    async with api.socket(f"/calls/{placed['id']}/audio?live=true") as audio:
        await send_speech(audio, 440, 5)
        await audio.send_json({"event": "mark", "name": "all read"})
        await text(audio)
        await far.answer()
        assert not frames_with(440, await listen(far, 0.3)).any()
        await api.service.calls.live[0].call.wait_connected()

        hearing = asyncio.create_task(heard_until(1000, far))
        await send_speech(audio, 700, 10)
        await audio.send_bytes(tone(1000, 0.5).tobytes())

        assert frames_with(700, await hearing).sum() < 100


async def test_a_file_loops_until_it_is_stopped_and_is_recorded_on_the_right(
    serve, agent, tmp_path
):
    write_wav(tmp_path / "beep.wav", tone(400, 0.02))
    api = await serve({"http.files": str(tmp_path)})
    path, far = await api.call(await agent())
    await api(f"POST {path}/record", {"file": "both.wav", "rate": 8000, "both": True}, status=204)
    playing = asyncio.create_task(api(f"POST {path}/play", {"file": "beep.wav", "loop": True}))
    for _ in range(10):
        await heard_until(400, far)

    await api(f"DELETE {path}/play", status=204)

    assert await playing == {"complete": False}
    assert (await api.event("cleared"))["seconds"] > 0.1
    await api(f"DELETE {path}/record", status=204)
    left, right, _ = read_stereo(tmp_path / "both.wav")
    assert frames_with(400, right).sum() > 5 and not frames_with(400, left).any()


@pytest.mark.parametrize(
    "message", ['{"event": "mark"}', '{"event": "dance"}', "[" * 100_000], ids=range(3)
)
async def test_other_text_closes_the_socket_and_says_why(serve, agent, message):
    api = await serve()
    path, far = await api.call(await agent())
    async with api.socket(f"{path}/audio") as audio:
        await audio.send_str(message)
        while (last := await audio.receive(20)).type is aiohttp.WSMsgType.BINARY:
            pass

    assert (last.data, far.state) == (1003, "answered") and '"clear"' in last.extra
