"""Calls in each old dialect, and when one is spoken."""

import asyncio

import pytest

from ice.dialects.microsoft import (
    IMPLEMENTATION_VERSION,
)
from ice.stun.message import StunMessage
from tests.audio import both_hear
from tests.sim import simulated
from tests.sim.offers import final_offers

OLD = ["ms-ice2", "draft-03"]


@pytest.mark.parametrize("dialect", OLD)
@pytest.mark.parametrize(
    "nats",
    [
        ("none", "symmetric"),
        ("port-restricted", "port-restricted"),
        ("symmetric", "full-cone"),
        ("symmetric", "symmetric"),
    ],
)
@simulated
async def test_call_across_nats(world, dialect, nats):
    phones = await world.pair(*nats, turn=True, ice__dialect=dialect)

    calls = await world.connect(*phones)
    assert await both_hear(*calls)
    await calls[1].hold()
    await asyncio.sleep(100)
    await calls[1].resume()
    await asyncio.sleep(15)

    assert await both_hear(*calls)
    assert len(final_offers(world)) == (dialect == "ms-ice2")
    assert calls[0].stats.round_trip_ms and not any(b"rtcp-mux" in m.body for m in world.proxy.seen)
    relayed = any(
        "relay" in (e.local.type, e.remote.type) or e.remote.address == world.turn.host.ip
        for p in phones
        for e in {e.component: e for e in p.events("ice.selected")}.values()
    )
    assert relayed == (nats == ("symmetric", "symmetric"))


@pytest.mark.parametrize("dialect", OLD)
@pytest.mark.parametrize("old_calls", [True, False])
@simulated
async def test_old_dialect_is_spoken_only_where_it_is_named(world, dialect, old_calls):
    old, new = await world.phone("old", ice__dialect=dialect), await world.phone("new")
    world.internet.capture = packets = []

    calls = await world.connect(*((old, new) if old_calls else (new, old)))

    assert await both_hear(*calls)
    remarks = [
        (event.dialect, f"--dialect {dialect}" in event.explanation)
        for event in new.events("ice.dialect")
    ]
    assert remarks == ([(dialect, True)] if old_calls else [])
    assert bool(new.events("ice.selected")) == (not old_calls or dialect == "ms-ice2")
    from_new = [
        StunMessage.decode(p.data) for p in packets if p.source[0] == new.host.ip and p.data[0] < 4
    ]
    assert not any(IMPLEMENTATION_VERSION in message.attributes for message in from_new)
