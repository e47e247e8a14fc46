"""Conferences, bridges and mute over HTTP, judged by what each side hears."""

import asyncio

import aiohttp
import numpy as np
import pytest

from sipua.server import joins
from sipua.testing import hears
from tests.audio import frames_with, listen, tone
from tests.sipua.server import serving

stack, agent, serve = serving.stack, serving.agent, serving.serve


def id_of(path):
    return path.rpartition("/")[2]


async def until_heard(far, *, present=(), absent=()):
    async with asyncio.timeout(20):
        while True:
            heard = await listen(far, 0.1)
            if all(level(hertz, heard) > 1000 for hertz in present) and all(
                level(hertz, heard) < 100 for hertz in absent
            ):
                return


def level(hertz, samples, rate=8000):
    turns = np.exp(-2j * np.pi * hertz * np.arange(len(samples)) / rate)
    return 2 * abs(samples @ turns) / len(samples)


async def events_until(api, last):
    told = []
    while not told or told[-1][0] != last:
        event = await api.events.receive_json(timeout=20)
        if event["event"].startswith(("conference", "bridged", "unbridged", "ended")):
            told.append((event["event"], event.get("call")))
    return told


async def test_a_person_at_the_socket_hears_all_and_is_heard_unless_muted(serve, agent, stack):
    api, peer = await serve(), await agent()
    (one, bob), (two, carol) = await api.call(peer), await api.call(peer)
    made = await api("POST /conferences", {"calls": [id_of(one), id_of(two)]}, status=201)
    audio = await stack.enter_async_context(
        api.socket(f"/conferences/{made['id']}/audio?live=true&rate=16000")
    )
    heard_both = asyncio.Event()

    async def take_part():
        frames, speech = [], tone(1000, 0.02, 16000).tobytes()
        async for message in audio:
            await audio.send_bytes(speech)
            frames = [*frames[-4:], np.frombuffer(message.data, np.int16)]
            assert len(frames[-1]) == 320
            levels = [level(hertz, np.concatenate(frames), 16000) for hertz in (400, 700, 1000)]
            if min(levels[:2]) > 1000 and levels[2] < 100:
                heard_both.set()

    talking = [asyncio.create_task(take_part())]
    talking += [
        asyncio.create_task(c.send_audio(tone(f, 60))) for c, f in ((bob, 400), (carol, 700))
    ]
    await until_heard(bob, present=(700, 1000), absent=(400,))
    await until_heard(carol, present=(400, 1000), absent=(700,))
    await asyncio.wait_for(heard_both.wait(), 20)

    assert (await api(f"POST {one}/mute"))["muted"]
    assert (await api.event("muted"))["call"] == id_of(one)
    await until_heard(bob, present=(700,), absent=(1000,))
    await until_heard(carol, present=(400, 1000))
    assert not (await api(f"DELETE {one}/mute"))["muted"]
    await api.event("unmuted")
    await until_heard(bob, present=(700, 1000))

    await api(f"DELETE /conferences/{made['id']}", status=204)
    await asyncio.wait_for(asyncio.wait(talking[:1]), 20)
    await until_heard(bob, absent=(700, 1000))
    assert audio.closed and [c["state"] for c in await api("GET /calls")] == ["answered"] * 2
    for task in talking:
        task.cancel()
    await asyncio.gather(*talking, return_exceptions=True)


async def test_calls_join_and_leave_and_each_change_is_an_event(serve, agent):
    api, peer = await serve(), await agent()
    (one, bob), (two, carol) = await api.call(peer), await api.call(peer)
    first, second = id_of(one), id_of(two)
    made = await api("POST /conferences", status=201)
    room = f"/conferences/{made['id']}"

    async with api.socket(f"{room}/audio") as audio:
        for call in (first, second, second):
            state = await api(f"POST {room}/calls", {"call": call})
        assert len(await audio.receive_bytes(timeout=20)) == 320
        await audio.send_bytes(tone(440, 1).tobytes())
        while not frames_with(440, await listen(carol, 0.1)).all():
            pass
        await audio.send_str("text")
        async for _ in audio:
            pass
    assert audio.close_code == aiohttp.WSCloseCode.UNSUPPORTED_DATA
    assert state == {"id": made["id"], "calls": [first, second]} == await api(f"GET {room}")
    assert await api("GET /conferences") == [state]
    assert (await api(f"GET {one}"))["conference"] == made["id"]
    assert await hears(bob, carol)
    assert (await api(f"DELETE {room}/calls/{first}"))["calls"] == [second]
    assert await api.refused(f"DELETE {room}/calls/{first}", status=404) == "no-call"
    await carol.hangup()

    assert await events_until(api, "ended") == [
        ("conference.started", None),
        *(("conference.joined", first), ("conference.joined", second)),
        *(("conference.left", first), ("conference.left", second)),
        ("conference.ended", None),
        ("ended", second),
    ]
    assert await api.refused(f"GET {room}", status=404) == "no-conference"
    assert (await api(f"GET {one}"))["conference"] is None


async def test_a_refused_conference_joins_no_call(serve, agent, monkeypatch):
    api, peer = await serve(), await agent()
    free, other, busy, over = [id_of((await api.call(peer))[0]) for _ in range(4)]
    await api(f"DELETE /calls/{over}")
    room = await api("POST /conferences", {"calls": [busy, busy]}, status=201)
    monkeypatch.setattr(joins, "MAX_MEMBERS", 1)

    for call, status, cause in (
        (busy, 409, "joined"),
        (over, 409, "ended"),
        ("none", 404, "no-call"),
        (other, 409, "conference-full"),
    ):
        body = {"calls": [free, call]}
        assert await api.refused("POST /conferences", body, status=status) == cause
    assert await api.refused(f"POST /calls/{free}/bridge", {"call": busy}, status=409) == "joined"
    monkeypatch.setattr(joins, "MAX_CONFERENCES", 1)
    assert await api.refused("POST /conferences", {"calls": [free]}, status=503) == "full"

    assert await api("GET /conferences") == [{"id": room["id"], "calls": [busy]}]


@pytest.mark.parametrize("parted_by", ["request", "hangup"])
async def test_bridge(serve, agent, parted_by):
    api, peer = await serve(), await agent()
    (one, bob), (two, carol) = await api.call(peer), await api.call(peer)
    first, second = id_of(one), id_of(two)

    assert (await api(f"POST {one}/bridge", {"call": second}))["bridge"] == second
    speaking = asyncio.create_task(bob.send_audio(tone(400, 60)))
    await until_heard(carol, present=(400,))
    await api(f"DELETE {one}/bridge" if parted_by == "request" else f"DELETE {one}")
    await until_heard(carol, absent=(400,))

    assert (await api(f"GET {two}"))["bridge"] is None
    await api(f"DELETE {one}")
    assert await events_until(api, "ended") == [
        *(("bridged", first), ("bridged", second), ("unbridged", first), ("unbridged", second)),
        ("ended", first),
    ]
    await speaking


async def test_a_member_that_still_rings_holds_up_no_speech(serve, agent, stack):
    api, peer = await serve(), await agent()
    one, bob = await api.call(peer)
    ringing = await api("POST /calls", {"target": f"sip:carol@{peer.listen}"}, status=201)
    made = await api("POST /conferences", {"calls": [ringing["id"], id_of(one)]}, status=201)
    audio = await stack.enter_async_context(api.socket(f"/conferences/{made['id']}/audio"))

    await audio.send_bytes(tone(400, 0.3).tobytes())
    await audio.send_bytes(tone(700, 20).tobytes())

    await until_heard(bob, present=(700,))
    await api(f"DELETE {one}")  # or the socket would not be read, and closed, until the tone's end
