"""`seq` and `since`: a client that reconnects has every event once, or is told why not."""

import asyncio
import random

import pytest

from sipua.server import journal
from sipua.server.errors import RefusedError
from tests.sipua.server import serving

stack, agent, serve = serving.stack, serving.agent, serving.serve


async def test_a_client_that_reconnects_in_the_middle_of_calls_has_every_event_once(serve, agent):
    api, bob, rng = await serve(), await agent(), random.Random(1)
    told, had = [], []
    await api("GET /calls")
    seq = int(api.response.headers["Sipua-Seq"])
    api.service.listeners.append(told.append)

    async def use_the_phone():
        for _ in range(4):
            path, far = await api.call(bob)
            for line in ("POST {}/mute", "POST {}/hold", "POST {}/resume", "DELETE {}/mute"):
                await api(line.format(path))
            await far.hangup()

    async def chatter():
        """An event at each turn of the loop, so that one falls into any gap that there is."""
        while True:
            api.service.tell("message", text="")
            await asyncio.sleep(0)

    using = asyncio.create_task(use_the_phone())
    async with asyncio.timeout(60):
        while sum(event["event"] == "ended" for event in had) < 4:
            chattering = asyncio.create_task(chatter())
            async with api.socket(f"/events?since={seq}") as events:
                chattering.cancel()
                api.service.tell("message", text="live")
                for _ in range(rng.randint(1, 2 * (told[-1]["seq"] - seq))):
                    if seq < told[-1]["seq"]:
                        had.append(await events.receive_json())
                        seq = had[-1]["seq"]
    await using

    assert [(e["seq"], e["event"]) for e in had] == [(e["seq"], e["event"]) for e in told][
        : len(had)
    ]
    assert [e["seq"] - had[0]["seq"] for e in had] == list(range(len(had)))


async def test_what_cannot_be_replayed_is_said_and_live_events_follow(serve):
    earlier = await serve()
    earlier.service.tell("message", text="")
    api = await serve({"http.keep_events": 3})
    for number in range(5):
        api.service.tell("message", text=str(number))
    last = api.service.journal.seq

    async with api.socket(f"/events?since={last - 3}") as events:
        assert [(await events.receive_json())["text"] for _ in range(3)] == ["2", "3", "4"]
    for since, cause in (
        (last - 4, "too-old"),
        (0, "too-old"),
        (earlier.service.journal.seq, "restarted"),
        (3, "restarted"),
        (last + 100, "restarted"),
    ):
        async with api.socket(f"/events?since={since}") as events:
            api.service.tell("message", text="live")
            first, second = await events.receive_json(), await events.receive_json()
        assert (first["event"], first["cause"]) == ("error", cause)
        assert str(since) in first["message"]
        assert (second["text"], second["seq"]) == ("live", first["seq"] + 1)
    for since in ("-1", "soon", "1.5"):
        assert await api.refused(f"GET /events?since={since}", status=400) == "usage"


async def test_since_0_is_all_of_this_run(serve):
    api = await serve()

    async with api.socket("/events?since=0") as events:
        ready = await events.receive_json()

    assert ready["event"] == "ready" and ready["seq"] < 2**53


def test_long_messages_shorten_the_store(monkeypatch):
    monkeypatch.setattr(journal, "MAX_TEXT", 250)
    store = journal.Journal(keep=100)
    events = [store.add({"text": "x" * 100}) for _ in range(4)]

    assert store.since(events[1]["seq"]) == events[2:]
    with pytest.raises(RefusedError, match="too old"):
        store.since(events[0]["seq"])
