"""A call that has ended is not kept by the transactions that outlive it."""

import asyncio
import gc
import weakref

import pytest

from tests.sim import simulated
from tests.sim.scripted import established


def parts_of(call):
    session = call._session
    return [weakref.ref(part) for part in (call, session, session.context.trace, *session.legs)]


async def alive(parts):
    await asyncio.sleep(1)  # for the last responses, and well short of timer K
    gc.collect()
    return [part() for part in parts if part()]


async def converse(alice, bob, way):
    outgoing = alice.dial(bob.uri, late_offer=way == "late offer")
    incoming = await bob.next_call()
    await incoming.start_early_media()
    await asyncio.sleep(0.3)
    parts = parts_of(outgoing) + parts_of(incoming)
    if way == "refused":
        await incoming.reject()
    elif way != "cancelled":
        await incoming.answer()
        await outgoing.wait_answered()
        await outgoing.hold()
        await incoming.restart_ice()
    await outgoing.hangup()
    await incoming.wait_ended()
    return parts


@pytest.mark.parametrize("way", ["answered", "late offer", "refused", "cancelled"])
@simulated
async def test_nothing_holds_a_call_that_has_ended(world, way):
    alice, bob = await world.pair("port-restricted", "symmetric", stun=True, turn=True)

    assert not await alive(await converse(alice, bob, way))


@simulated
async def test_a_200_is_acknowledged_after_its_call_is_forgotten(world):
    phone, peer, call, invite = await established(world)
    parts = parts_of(call)
    peer.request("BYE", invite)
    await peer.expect(200)
    await call.wait_ended()
    del call
    assert not await alive(parts)

    peer.reply(invite, 200, peer.sdp())
    peer.reply(invite, 200, peer.sdp(), tag="fork")
    ack, bye = await peer.expect("ACK"), await peer.expect("BYE")
    peer.reply(bye, 200)
    peer.reply(invite, 200, peer.sdp(), tag="fork")
    await asyncio.sleep(0.3)

    assert ack.recipient.tag == bye.recipient.tag == "fork"
    repeated = [(message.method, message.recipient.tag) for _, message in peer.repeats]
    assert repeated == [("ACK", "peer"), ("ACK", "fork")]
    assert any(entry.text.startswith("sent BYE") for entry in phone.trace)
