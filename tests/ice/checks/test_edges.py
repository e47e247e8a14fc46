"""Refusals, limits, broken connections and the lite agent, against a scripted peer."""

import asyncio

import pytest

from ice import Candidate, Description
from ice.config import TurnServer
from ice.sessions.session import Named
from ice.stun.message import Attribute, Class
from tests.ice.scripted import in_order_of_checks, silent, subject
from tests.sim import simulated
from tests.sim.checker import CREDENTIALS, Checker


@simulated
async def test_420_names_the_attributes_that_must_be_understood(world):
    """RFC 5389 §7.3.1."""
    async with subject(world) as side:
        peer = Checker(world)
        side.meet([], controlling=False)

        await side.checked_by(peer, more={0x7777: b"", 0xF000: b"", 0x7001: b""})

        (seen,) = peer.stun
        assert seen.message.error_code == 420 and seen.message.verify(side.ours.credentials.key)
        assert seen.message.attributes[Attribute.UNKNOWN_ATTRIBUTES] == b"\x77\x77\x70\x01"


@simulated
async def test_each_kind_of_pair_gives_up_its_worst_to_the_limit(world):
    """RFC 8445 §6.1.2.5."""
    async with subject(world, max_pairs=5) as side:
        hosts = [silent(world, priority=100 - n, foundation=f"h{n}") for n in range(4)]
        relays = [silent(world, "relay", priority=10 - n, foundation=f"r{n}") for n in range(4)]
        side.meet([*relays, *reversed(hosts)], controlling=False)
        await asyncio.sleep(0.4)

        assert in_order_of_checks(*hosts, *relays) == hosts[:3] + relays[:2]


@simulated
async def test_check_that_was_queued_is_dropped_at_the_selection(world):
    """RFC 8445 §8.1.2."""
    async with subject(world, pacing=500) as side:
        chosen, other = Checker(world), silent(world, "srflx")
        side.meet([chosen, other], controlling=False)

        await side.checked_by(other)
        await side.checked_by(chosen, nominate=True)
        await asyncio.sleep(2)

        assert side.selected and not other.seen()


@simulated
async def test_component_that_is_not_in_use_is_not_checked(world):
    async with subject(world, components=(1, 2)) as side:
        rtp, rtcp = Checker(world), Checker(world, component=2)
        side.meet([rtp, rtcp], controlling=True)

        await side.checked_by(rtcp)
        await asyncio.sleep(1)

        assert rtp.nominations and not rtcp.seen()


@simulated
async def test_send_says_whether_there_is_a_path(world):
    async with subject(world) as side:
        side.meet([Checker(world)], controlling=True)

        assert not side.stream.send(1, b"\x80")
        await asyncio.sleep(0.1)
        assert side.stream.send(1, b"\x80")


@simulated
async def test_closed_connection_fails_the_selected_pair_at_once(world):
    """The other end is our own here, as the scripted peer has no TCP."""
    async with subject(world, udp=False) as side, subject(world, udp=False) as other:
        other.start(side.ours, initiating=False)
        side.start(other.ours, initiating=True)
        await asyncio.sleep(2)
        assert side.selected

        other.agent.close()
        await asyncio.sleep(0.1)

        assert [failure.cause for failure in side.failures] == ["path-lost"]


@simulated
async def test_connections_that_had_to_wait_are_tried_once_others_are_up(world):
    """RFC 6544 §12 allows five attempts at a time, and these are accepted but never answered."""
    world.internet.conditions.delay = 0.2
    host, accepted = world.host(), []
    listeners = [host.listen((host.ip, 0), accepted.append) for _ in range(7)]
    candidates = [
        Candidate.parse("{} 1 TCP 9 {} {} typ host tcptype passive".format(n, *listener.address))
        for n, listener in enumerate(listeners)
    ]
    async with subject(world, udp=False) as side:
        side.start(Description(CREDENTIALS, tuple(candidates)), initiating=True)

        await asyncio.sleep(0.6)
        assert len(accepted) == 5
        await asyncio.sleep(1)
        assert len(accepted) == 7


@pytest.mark.parametrize("mode", ["full", "lite"])
@simulated
async def test_what_a_description_says_of_pacing(world, mode):
    """RFC 8839 §4.3.1: a lite agent must not name one."""
    async with subject(world, mode=mode, pacing=30) as side:
        assert side.ours.pacing == (None if mode == "lite" else 30) and side.ours.complete


@simulated
async def test_lite_agent_sends_as_soon_as_it_is_nominated_from_its_public_address(world):
    async with subject(world, mode="lite", public_address="192.0.2.50") as side:
        peer = Checker(world)
        side.meet([peer], controlling=False)

        peer.check(side.ours, (side.host.ip, side.address()[1]), nominate=True)
        await asyncio.sleep(0.02)

        assert await side.sends_to(peer)
        assert [local.address for local, _ in side.selected] == ["192.0.2.50"]


@simulated
async def test_lite_agent_takes_up_only_a_named_pair_that_the_peer_has_checked(world):
    """RFC 8839 §4.4.2.2."""
    async with subject(world, mode="lite") as side:
        checked, unchecked = Checker(world, "srflx"), Checker(world)
        side.meet([checked, unchecked], controlling=False)
        await side.checked_by(checked)

        assert side.stream.confirm(1, side.address(), unchecked.address) is Named.UNKNOWN
        assert side.stream.confirm(1, side.address(), checked.address) is Named.VALID
        assert await side.sends_to(checked, unchecked) == [checked]


@simulated
async def test_two_lite_agents_use_the_best_pair_without_a_check(world):
    """RFC 8445 §8.2."""
    async with subject(world, mode="lite") as side:
        peers = [Checker(world, priority=n) for n in (10, 30, 20)]
        side.meet(peers, controlling=True, lite=True)

        assert await side.sends_to(*peers) == [peers[1]] and await side.hears(peers[1])
        assert not any(peer.seen() for peer in peers)


@simulated
async def test_relay_lets_the_peers_check_in_before_our_own_has_had_its_turn(world):
    """RFC 8445 §7.2.1: each remote candidate needs a permission."""
    turn = TurnServer(f"turn:{world.turn.host.ip}", "u", "turn-password")
    async with subject(world, turn=(turn,), relay_only=True, pacing=1000) as side:
        first, last = silent(world), silent(world, "srflx")
        side.meet([first, last], controlling=False)
        await asyncio.sleep(0.1)

        await side.checked_by(last)

        assert last.seen(Class.SUCCESS) and not last.seen()
