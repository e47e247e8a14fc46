"""The mapped address of an Allocate response as a candidate (RFC 8445 §5.1.1.2)."""

import asyncio

import pytest

from tests.audio import both_hear
from tests.ice.gathering.test_gathering import User, at
from tests.ice.test_agent import Side
from tests.sim import Conditions, simulated


def kinds(candidates):
    return [(c.type, c.component) for c in candidates]


@pytest.mark.parametrize("fault", [None, 401], ids=["silent", "refused"])
@pytest.mark.parametrize(
    "settings", [{}, {"ice__trickle": "full"}, {"ice__dialect": "ms-ice2"}], ids=str
)
@simulated
async def test_call_is_direct_though_the_server_answers_no_binding(world, fault, settings):
    world.turn.faults = {"BINDING": fault}
    phones = await world.pair("port-restricted", "port-restricted", turn=True, **settings)

    calls = await world.connect(*phones)
    await asyncio.sleep(120)

    for phone in phones:
        selected = phone.events("ice.selected")
        assert {(e.local.type, e.remote.type) for e in selected} == {("srflx", "srflx")}
        assert not phone.events("ice.restarted")
    assert not world.turn.allocations
    assert await both_hear(*calls)


@simulated
async def test_restart_offers_a_fresh_mapping_and_frees_the_old_socket(world):
    world.turn.faults = {"BINDING": None}
    alice, bob = await world.pair("port-restricted", "port-restricted", turn=True, tcp=True)
    calls = await world.connect(alice, bob)
    await asyncio.sleep(10)
    sockets = len(alice.host.udp)

    alice.host.links[alice.host.ip][1].forget()
    await calls[0].restart_ice()
    await asyncio.sleep(10)

    first, second = (event.local for event in alice.events("ice.selected"))
    assert first.type == second.type == "srflx" and first.port != second.port
    assert len(alice.host.udp) == sockets
    assert await both_hear(*calls)


@simulated
async def test_change_of_address_is_survived(world):
    world.turn.faults = {"BINDING": None}
    alice, bob = await world.pair("port-restricted", "port-restricted", turn=True)
    calls, old = await world.connect(alice, bob), alice.host.ip
    await asyncio.sleep(10)

    world.link(alice.host, "port-restricted", "wlan0")
    alice.host.detach(old)

    assert (await alice.event("ice.selected", 2)).local.type == "srflx"
    assert await both_hear(*calls)
    assert old not in [ip for ip, _ in alice.host.udp]


@simulated
async def test_relay_works_on_once_its_mapping_has_lost(world):
    world.turn.faults = {"BINDING": None}
    phones = await world.pair("symmetric", "symmetric", turn=True)

    calls = await world.connect(*phones)
    await asyncio.sleep(60)

    assert world.turn.allocations and await both_hear(*calls)


@pytest.mark.parametrize("delay", [0.0001, 0.01, 0.15])
@pytest.mark.parametrize("answers", [True, False], ids=["Binding", "no Binding"])
@simulated
async def test_one_reflexive_candidate_and_on_the_host_socket_if_that_can_be(world, answers, delay):
    world.internet.conditions = Conditions(delay=delay, jitter=delay / 2)
    servers = world.turn, world.another_turn()
    for server in () if answers else servers:
        server.faults = {"BINDING": None}
    host = world.host("port-restricted")
    side = Side(world, host, turn=tuple(at(s.host.ip) for s in servers), gather_timeout=2)

    description = await side.gather((1, 2))
    await asyncio.sleep(5)

    ours = description.candidates
    assert kinds(ours[:5]) == [("host", 1), ("host", 2), ("srflx", 1), ("srflx", 2), ("relay", 1)]
    assert (ours[2].related_port == ours[0].port) == answers
    assert list(side.stream.gatherer.candidates) == list(ours)
    assert description.complete and not side.stream.gatherer.problems
    side.agent.close()


@pytest.mark.parametrize(
    ("nat", "suffix", "settings", "expected"),
    [
        ("none", "", {}, ["host", "relay"]),
        ("port-restricted", "", {"relay_only": True}, ["relay"]),
        ("port-restricted", "?transport=tcp", {}, ["host", "relay"]),
        ("full-cone", "", {"public_address": "192.0.2.7"}, ["host", "srflx", "relay"]),
        ("port-restricted", "", {"stun": "other"}, ["host", "srflx", "relay"]),
    ],
)
@simulated
async def test_mapping_that_is_not_needed_is_left_out(world, nat, suffix, settings, expected):
    world.turn.faults = {"BINDING": None}
    world.internet.names["other"] = [world.another_turn().host.ip]
    side = Side(world, world.host(nat), turn=(at(world.turn.host.ip + suffix),), **settings)
    user = User(world, gatherer := side.agent.new_gatherer())

    gatherer.gather([1], user.done)
    await asyncio.sleep(5)

    assert [candidate.type for candidate in gatherer.candidates] == expected
    assert len(set(gatherer.candidates.values())) == len({*expected} - {"srflx"})
    gatherer.leave(user)
