"""Transfers through the gateway, and that none leads where the dial plan would not."""

import asyncio
import re
from types import SimpleNamespace
from urllib.parse import quote

import pytest

from sipua import CallError
from sipua.gateway import transfers
from tests.audio import both_hear, frames_with, listen
from tests.sim.world import simulated
from tests.sipua.gateway.test_edges import scripted
from tests.sipua.gateway.test_gateway import ALICE, OUTSIDE, Gateway, plain

DEAR = "+49900123"


async def office(world, *, inbound=True, trunk=None, **table):
    """Alice talks on `near` with `far`, which is at the carrier."""
    carrier = await plain(world)
    trunk = {"server": carrier.host.ip, **(trunk or {})}
    gateway = await Gateway.start(world, trunk, **{"transfers": True, **table})
    alice = await gateway.client(media__srtp="accept")
    if inbound:
        far = carrier.dial(f"sip:{ALICE}@{gateway.ip}:5080", caller="sip:+4989555@carrier.example")
        near = await answer(alice)
        await far.wait_answered()
    else:
        near, far = alice.dial("089 555"), await answer(carrier)
        await near.wait_answered()
    return SimpleNamespace(gateway=gateway, carrier=carrier, alice=alice, near=near, far=far)


async def answer(phone):
    call = await phone.next_call()
    await call.answer()
    return call


async def hear_each_other(one, other):
    return await both_hear(one, other, seconds=0.2)


def notified(call):
    sent = (entry.detail for entry in call.trace if entry.detail.startswith("NOTIFY"))
    return [int(re.search(r"\nSIP/2.0 (\d+)", text)[1]) for text in sent]


def replacing(message, *, peer_called):
    """The Refer-To by which a scripted peer names the dialog that this message of ours is in."""
    ours = message.recipient.tag if peer_called else message.sender.tag
    return f"<sip:x@a.invalid?Replaces={quote(f'{message.call_id};to-tag={ours};from-tag=peer')}>"


@pytest.mark.parametrize(("inbound", "target"), [(True, "bob"), (True, OUTSIDE), (False, "bob")])
@simulated
async def test_a_blind_transfer_moves_the_other_party(world, inbound, target):
    o = await office(world, inbound=inbound)
    phone = await o.gateway.client("bob", media__srtp="accept") if target == "bob" else o.carrier
    await o.near.hold()

    moving = asyncio.create_task(o.near.transfer(f"sip:{target}@elsewhere.invalid"))
    new = await phone.next_call()
    await asyncio.sleep(0.5)
    await new.answer()
    await moving

    assert notified(o.near) == [100, 180, 200] and o.near.ended.reason == "transferred"
    assert await hear_each_other(o.far, new) and not o.far.held_by_peer
    assert new.peer.startswith("sip:+4989555@" if target == "bob" else f"sip:{ALICE}@")
    (note,) = {id(note): note for _, note in o.gateway.transfers}.values()
    assert (note.kind, note.by, note.status) == ("blind", "alice", 200)
    assert (note.number, note.trunk) == (target, None if target == "bob" else "t0")
    noted = [call for call, _ in o.gateway.transfers]
    assert noted == [note.transferor, note.transferee, *note.calls]
    await new.hangup(q850=31)
    assert (await o.far.wait_ended()).q850 == 31


@pytest.mark.parametrize("rings", [False, True])
@simulated
async def test_an_attended_transfer_joins_two_calls(world, rings):
    o = await office(world)
    await o.near.hold()
    second, new = o.alice.dial(OUTSIDE), await o.carrier.next_call()
    if rings:
        await o.alice.event("ringing")
        dialog = second._session.leg.channel.dialog  # `transfer` takes only an answered call
        named = f"{dialog.call_id};to-tag={dialog.remote.tag};from-tag={dialog.local.tag}"
        moving = asyncio.create_task(o.near.transfer(f"sip:x@a.invalid?Replaces={quote(named)}"))
        await asyncio.sleep(0.5)
        assert notified(o.near) == [100, 180]
        await new.answer()
        await moving
    else:
        await new.answer()
        await second.wait_answered()
        await second.hold()
        await o.near.transfer(second)

    assert not (await second.wait_ended()).failed or rings
    await asyncio.sleep(0.5)
    assert await hear_each_other(o.far, new) and not o.gateway.clients.calls
    assert len(o.gateway.transfers) == 4 and len(o.carrier.events("incoming")) == 1
    note = o.gateway.transfers[0][1]
    assert (note.kind, note.number, note.trunk, note.status) == ("attended", OUTSIDE, "t0", 200)


@simulated
async def test_a_failed_transfer_leaves_the_call_as_it_was(world, monkeypatch):
    monkeypatch.setattr(transfers, "MAX_RINGING", 2)
    o = await office(world)
    await o.near.hold()

    for target, status in ((DEAR, 403), ("nobody", 404), ("bob", 480), ("112", 486), ("110", 480)):
        moving = asyncio.create_task(o.near.transfer(target))
        if target.isdigit():
            new = await o.carrier.next_call()
            await (new.reject(486) if status == 486 else new.wait_ended())
        with pytest.raises(CallError) as error:
            await moving
        assert error.value.status == o.gateway.transfers[-1][1].status == status
        assert o.far.held_by_peer and o.gateway.transfers[-1][1].refusal

    await o.near.resume()
    assert await hear_each_other(o.near, o.far)
    assert o.gateway.switch.trunk_calls.total() == 1


@pytest.mark.parametrize("outcome", ["answer", "reject"])
@simulated
async def test_the_transferor_may_leave_while_it_rings(world, outcome):
    o = await office(world)
    await o.near.hold()
    moving, new = asyncio.create_task(o.near.transfer(OUTSIDE)), await o.carrier.next_call()

    await o.near.hangup()
    await asyncio.gather(moving, return_exceptions=True)

    assert frames_with(425, await listen(o.far, 1)).sum() > 30
    await getattr(new, outcome)()
    if outcome == "answer":
        assert await hear_each_other(o.far, new)
    else:
        assert (await o.far.wait_ended()).q850 == 17
    assert o.gateway.transfers[0][1].status == (200 if outcome == "answer" else 486)


@simulated
async def test_anybody_may_leave_at_any_moment(world):
    o = await office(world)
    o.carrier.on("incoming", lambda e: o.carrier.calls[e.call]._session.invitee.answer())

    for step in range(15):
        moving = asyncio.create_task(o.near.transfer(OUTSIDE))
        await asyncio.sleep(step // 3 * 0.015)
        targets = [call for call in o.carrier.calls.values() if call is not o.far]
        await [o.near, o.far, *targets, o.far][step % 3].hangup()
        await asyncio.sleep(0.3)
        for call in list(o.carrier.calls.values())[:1]:
            await call.hangup()
        await asyncio.gather(moving, return_exceptions=True)
        await asyncio.sleep(0.3)
        assert not any(phone.calls for phone in world.phones), step
        assert not o.gateway.switch.trunk_calls.total()
        o.far, o.near = o.carrier.dial(f"sip:{ALICE}@{o.gateway.ip}:5080"), await answer(o.alice)
        await o.far.wait_answered()


@simulated
async def test_a_transfer_is_within_the_limits_and_keeps_counting(world):
    o = await office(world, max_calls_per_user=1, max_duration=8, trunk={"max_calls": 3})
    began = world.loop.time()
    other, its_end = o.alice.dial("112"), await answer(o.carrier)

    with pytest.raises(CallError, match="403"):
        await o.near.transfer(OUTSIDE)
    await other.hangup()
    await its_end.wait_ended()
    await asyncio.sleep(3)
    _, new = await asyncio.gather(o.near.transfer(OUTSIDE), answer(o.carrier))

    with pytest.raises(CallError, match=r"403.*1 calls"):  # She has left, and still pays.
        await o.alice.call("112")
    assert (await new.wait_ended()).q850 == (await o.far.wait_ended()).q850 == 102
    assert world.loop.time() - began < 8.5
    o.alice.dial("112")
    await o.carrier.next_call()


@simulated
async def test_a_full_trunk_takes_no_transfer_and_a_call_only_so_many(world):
    o = await office(world, trunk={"max_calls": 1})

    for status in [503] * transfers.MAX_TRANSFERS + [603]:
        with pytest.raises(CallError, match=str(status)):
            await o.near.transfer(OUTSIDE)

    assert not o.carrier.events("incoming")


@simulated
async def test_a_barred_number_is_barred_however_the_refer_writes_it(world):
    o = await office(world)
    trunk = o.carrier.host.ip

    for target in (
        f"sip:{DEAR}@{trunk}",
        f"sip:0900123@{trunk};user=phone",
        f"sip:%2B49900123@{trunk}",
        f"sip:0049900123;npdi@{trunk}?Route=%3Csip:{trunk}%3E",
        f"tel:{DEAR}",
        f"sip:{trunk}",
    ):
        with pytest.raises(CallError, match=r"40[34]"):
            await o.near.transfer(target)

    assert not o.carrier.events("incoming")


@simulated
async def test_only_the_transferors_own_calls_are_joined(world):
    o = await office(world)
    bob = await o.gateway.client("bob")
    his, its_end = bob.dial(OUTSIDE), await answer(o.carrier)
    await his.wait_answered()

    for other, status in ((his, 403), (its_end, 481), (o.far, 481)):
        with pytest.raises(CallError, match=str(status)):
            await o.near.transfer(other)

    assert await hear_each_other(his, its_end) and await hear_each_other(o.near, o.far)


@simulated
async def test_a_trunk_reaches_no_trunk_by_refer_replaces_or_redirect(world):
    gateway, source, trunk, invite = await scripted(world, transfers=True)
    trunk.reply(invite, 200, trunk.sdp())
    source.request("ACK", await source.expect(200))
    await trunk.expect("ACK")
    outside, own = f"<sip:{OUTSIDE}@{trunk.ip}>", replacing(invite, peer_called=False)

    for target in (outside, own):
        trunk.request("REFER", invite, Refer_To=target)
        await trunk.expect(603)
    trunk.request("REFER", gateway.trunks, Refer_To=outside)
    await trunk.expect(403)
    named = f"{invite.call_id};to-tag={invite.sender.tag};from-tag=peer"
    taking = trunk.request("INVITE", gateway.trunks, trunk.sdp(), user=OUTSIDE, Replaces=named)
    trunk.acknowledge_failure(taking, await trunk.expect(603))
    second = source.request("INVITE", gateway.clients, source.sdp(), user="110")
    trunk.reply(await trunk.expect("INVITE"), 302, Contact=outside)
    source.acknowledge_failure(second, await source.expect(502))

    await trunk.expect("ACK")
    await asyncio.sleep(1)
    assert trunk.silent and not gateway.transfers


@pytest.mark.parametrize("listed", [False, True])
@simulated
async def test_the_uri_of_an_inbound_rule_transfers_only_if_it_could_call(world, listed):
    trunk, desk = world.peer(), await plain(world)
    rule = {"match": "*", "to": f"sip:{{number}}@{desk.host.ip}"}
    keys = {"sip.accept_from": f"{desk.host.ip}/32"} if listed else {}
    gateway = await Gateway.start(world, trunk.ip, inbound=[rule], keys=keys, transfers=True)
    trunk.request("INVITE", gateway.trunks, trunk.sdp(), user="+4930777")
    call = await answer(desk)
    trunk.request("ACK", await trunk.expect(200, skip=(100, 180)))

    moving = asyncio.create_task(call.transfer(f"sip:{OUTSIDE}@{gateway.ip}"))

    if listed:
        invite = await trunk.expect("INVITE")
        assert "+4930777" in invite.get("p-asserted-identity")
        trunk.reply(invite, 486)
    with pytest.raises(CallError, match="486" if listed else "603"):
        await moving
    assert listed or trunk.silent


@simulated
async def test_a_stranger_transfers_nothing(world):
    o, stranger = await office(world), world.peer()

    for side, status in ((o.gateway.clients, 401), (o.gateway.trunks, 403)):
        stranger.request("REFER", side, Refer_To=f"<sip:{OUTSIDE}@{o.gateway.ip}>")
        await stranger.expect(status)

    assert not o.carrier.events("incoming")


@simulated
async def test_one_refer_at_a_time_and_a_transferor_that_stays_is_hung_up(world):
    gateway, source, trunk, invite = await scripted(world, transfers=True)
    trunk.reply(invite, 200, trunk.sdp())
    source.request("ACK", dialog := await source.expect(200))

    source.request("REFER", dialog, Refer_To="<tel:110>")
    await source.expect(202)
    source.reply(await source.expect("NOTIFY"), 200)
    source.request("REFER", dialog, Refer_To="<tel:112>")
    await source.expect(491)
    trunk.reply(await trunk.expect("INVITE", skip=["ACK"]), 200, trunk.sdp())

    source.reply(last := await source.expect("NOTIFY"), 200)
    assert last.body.startswith(b"SIP/2.0 200") and "terminated" in last.get("subscription-state")
    source.reply(await source.expect("BYE"), 200)
    assert len(gateway.trunks.calls) == 2
