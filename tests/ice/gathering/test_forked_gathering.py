"""The early dialogs of one call gather on the same sockets, and may do so at the same time."""

import asyncio

import pytest

from sipua.negotiation.negotiation import Phase
from sipua.negotiation.wishes import Wishes
from tests.audio import both_hear
from tests.sim import simulated


async def forked(world, **settings):
    """Alice's call, and its two ends, both with early media."""
    alice = await world.phone("alice", "port-restricted", **settings)
    phones = [await world.phone("bob", stun=True) for _ in range(2)]
    outgoing = alice.dial("bob")
    ends = [await phone.next_call() for phone in phones]
    for count, incoming in enumerate(ends, 1):
        await incoming.start_early_media()
        await alice.event("early_media", count)
    await asyncio.sleep(5)
    return alice, outgoing, ends


def move(world, phone):
    """The old address stays, as the final response to the INVITE goes there."""
    world.link(phone.host, "port-restricted", "wlan0")


@pytest.mark.parametrize("winner", [0, 1])
@simulated
async def test_either_fork_goes_on_after_a_change_of_address(world, winner):
    alice, outgoing, ends = await forked(world, stun=True)

    move(world, alice)
    await asyncio.sleep(5)

    assert [leg.negotiation.phase for leg in outgoing._session.legs] == [Phase.STABLE] * 2
    await ends[winner].answer()
    assert await both_hear(outgoing, ends[winner])
    await asyncio.wait_for(outgoing.hold(), 5)


@pytest.mark.parametrize("winner", [0, 1])
@simulated
async def test_fork_may_end_while_both_gather(world, winner):
    alice, outgoing, ends = await forked(world, ice__stun="192.0.2.1", ice__gather_timeout=3)

    move(world, alice)
    await asyncio.sleep(1)
    await ends[winner].answer()
    await asyncio.sleep(5)

    assert await both_hear(outgoing, ends[winner])
    await asyncio.wait_for(outgoing.hold(), 5)


@simulated
async def test_restart_of_a_fork_with_rtcp_mux_leaves_the_other_its_rtcp(world):
    alice = await world.phone("alice")
    phones = [await world.phone("bob", media__rtcp_mux=mux) for mux in (True, False)]
    outgoing = alice.dial("bob")
    ends = [await phone.next_call() for phone in phones]
    for count, incoming in enumerate(ends, 1):
        await incoming.start_early_media()
        await alice.event("early_media", count)

    ends[0]._session.leg.negotiation.wish(Wishes(restart={0: "requested"}))
    await alice.event("ice.restarted")
    await ends[1].answer()
    await asyncio.sleep(20)

    assert outgoing.stats.round_trip_ms, "RTCP goes both ways"
