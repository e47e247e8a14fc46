"""Allocations, permissions and channels at a TURN server that has a bad moment, or refuses."""

import asyncio

import pytest

from tests.audio import both_hear
from tests.ice.test_requirements import relayed
from tests.sim import simulated

PASSING = pytest.mark.parametrize("code", [508, 500, 438, None], ids=str)


class Talk:
    """A relay that sends a peer one packet a second, and what the peer gets."""

    async def start(self, world, *, channel=False):
        self.side, self.got, host = relayed(world), [], world.host()
        await self.side.gather()
        self.gatherer = self.side.stream.gatherer
        (self.relay,) = self.gatherer.candidates.values()
        self.peer = host.bind((host.ip, 0), lambda data, _: self.got.append(data)).address
        if channel:
            self.relay.commit(self.peer)
        return self

    async def lost_in(self, seconds):
        self.got.clear()
        for _ in range(seconds):
            self.relay.send(b"\x80data", self.peer)
            await asyncio.sleep(1)
        return seconds - len(self.got)


@PASSING
@pytest.mark.parametrize(
    ("methods", "due"),
    [
        (["CREATE_PERMISSION"], 240),
        (["CREATE_PERMISSION", "CHANNEL_BIND"], 240),
        (["REFRESH"], 540),
    ],
    ids=["permission", "channel", "allocation"],
)
@simulated(limit=2000)
async def test_nothing_is_lost_to_a_passing_fault(world, methods, due, code):
    talk = await Talk().start(world, channel="CHANNEL_BIND" in methods)
    lost = await talk.lost_in(due - 5)

    world.turn.faults = dict.fromkeys(methods, code)
    lost += await talk.lost_in(50)
    world.turn.faults = {}
    lost += await talk.lost_in(700)

    assert lost == 0 and not world.turn.expired
    talk.side.agent.close()


@simulated
async def test_first_permission_is_asked_for_again_and_its_data_waits(world):
    talk = await Talk().start(world)
    world.turn.faults = {"CREATE_PERMISSION": 508}

    talk.relay.send(b"\x80data", talk.peer)
    await asyncio.sleep(2)
    world.turn.faults = {}
    await asyncio.sleep(2)

    assert talk.got == [b"\x80data"]
    talk.side.agent.close()


@pytest.mark.parametrize("method", ["CREATE_PERMISSION", "CHANNEL_BIND"])
@simulated(limit=2000)
async def test_lasting_fault_costs_few_requests_and_its_end_is_noticed(world, method):
    talk = await Talk().start(world, channel=method == "CHANNEL_BIND")
    await talk.lost_in(5)

    world.turn.faults = {method: 508}
    await talk.lost_in(900)
    world.turn.faults, before = {}, world.turn.answers[method, None]
    await talk.lost_in(31)

    assert world.turn.answers[method, 508] < 40
    assert world.turn.answers[method, None] == before + 1
    assert await talk.lost_in(10) == 0
    talk.side.agent.close()


@simulated
async def test_retries_end_where_nothing_is_sent(world):
    talk = await Talk().start(world)
    world.turn.faults = {"CREATE_PERMISSION": 508}

    talk.relay.admit(talk.peer)
    await asyncio.sleep(500)

    assert world.turn.answers["CREATE_PERMISSION", 508] == 5
    talk.side.agent.close()


@pytest.mark.parametrize("method", ["CREATE_PERMISSION", "CHANNEL_BIND"])
@simulated
async def test_what_is_forbidden_is_asked_for_once(world, method):
    world.turn.faults = {method: 403}
    talk = await Talk().start(world, channel=method == "CHANNEL_BIND")

    lost = await talk.lost_in(800)

    assert world.turn.answers[method, 403] == 1
    assert lost == (0 if method == "CHANNEL_BIND" else 800)
    talk.side.agent.close()


@pytest.mark.parametrize(("code", "lasts"), [(508, 599), (None, 599), (403, 539)])
@simulated
async def test_allocation_that_cannot_be_refreshed_ends(world, code, lasts):
    world.expects_leftover_allocations = True
    talk = await Talk().start(world)
    world.turn.faults = {"REFRESH": code}

    await asyncio.sleep(lasts)
    assert talk.gatherer.candidates
    await asyncio.sleep(2 if code else 25)

    assert not talk.gatherer.candidates
    assert str(code or "stopped answering") in talk.gatherer.problems[0][1]
    assert world.turn.answers["REFRESH", code] <= 12
    talk.side.agent.close()


@simulated
async def test_gathering_again_keeps_a_relay_whose_server_is_busy(world):
    talk, done = await Talk().start(world), asyncio.Event()
    world.turn.faults = {"REFRESH": 508}

    talk.gatherer.gather([1], done.set)
    await asyncio.wait_for(done.wait(), 0.1)

    assert list(talk.gatherer.candidates.values()) == [talk.relay]
    world.turn.faults = {}
    talk.side.agent.close()


@simulated
async def test_gathering_again_gives_up_a_relay_whose_server_is_silent(world):
    world.expects_leftover_allocations = True
    talk = await Talk().start(world)
    world.turn.faults = {"REFRESH": None}

    talk.gatherer.gather([1], lambda: None)
    await asyncio.sleep(41)

    assert talk.relay.closed
    talk.side.agent.close()


@simulated(limit=1200)
async def test_relayed_call_outlasts_a_busy_moment_of_the_server(world):
    alice = await world.phone("alice", "symmetric", turn=True, ice__relay_only=True)
    calls = await world.connect(alice, await world.phone("bob"))
    await world.skim(235, *calls)

    world.turn.faults = {"CREATE_PERMISSION": 508, "CHANNEL_BIND": 508}
    await world.skim(10, *calls)
    world.turn.faults = {}
    await world.skim(700, *calls)

    assert not alice.events("ice.restarted") and not world.turn.expired
    assert await both_hear(*calls)
