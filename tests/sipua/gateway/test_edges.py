"""The gateway when things come in an awkward order, or from the wrong party."""

import asyncio
import re
from itertools import pairwise

import pytest

from rtp import Packet
from sipua import CallError
from tests.audio import both_hear, listen, share_heard
from tests.sim.world import simulated
from tests.sipua.gateway.test_gateway import ALICE, OUTSIDE, Gateway, connected, plain


async def scripted(world, **table):
    """A listed address has called, and the trunk has the INVITE."""
    source, trunk = world.peer(), world.peer()
    gateway = await Gateway.start(world, trunk.ip, keys={"sip.accept_from": source.ip}, **table)
    source.request("INVITE", gateway.clients, source.sdp("0 13"), user="112")
    return gateway, source, trunk, await trunk.expect("INVITE")


@pytest.mark.parametrize("direction", ["sendonly", "inactive"])
@simulated
async def test_one_way_early_media_does_not_keep_the_answer_back(world, direction):
    _, source, trunk, invite = await scripted(world)

    trunk.reply(invite, 183, trunk.sdp("0", f"a={direction}"))
    await asyncio.sleep(1)
    trunk.reply(invite, 200, trunk.sdp(version=2))

    source.request("ACK", await source.expect(200))
    await asyncio.sleep(2)
    assert source.silent  # it is not put on hold


@simulated
async def test_an_answer_that_holds_is_passed_on_and_then_the_hold(world):
    _, source, trunk, invite = await scripted(world)

    trunk.reply(invite, 200, trunk.sdp("0", "a=sendonly"))

    source.request("ACK", await source.expect(200))
    assert b"a=sendonly" in (await source.expect("INVITE")).body


@simulated
async def test_an_early_key_does_not_keep_the_answer_back(world):
    trunk, source = world.peer(), world.peer()
    gateway = await Gateway.start(world, trunk.ip, keys={"sip.accept_from": source.ip})
    events = "0 101", "a=rtpmap:101 telephone-event/8000"
    source.request("INVITE", gateway.clients, source.sdp(*events), user="112")
    invite = await trunk.expect("INVITE")
    trunk.reply(invite, 183, trunk.sdp(*events))
    await asyncio.sleep(0.5)

    trunk.rtp.send(Packet(101, 1, 0, 7, b"\1\x8a\1\0").encode(), trunk.media[0][1])
    await asyncio.sleep(0.5)
    trunk.reply(invite, 200, trunk.sdp(*events))

    source.request("ACK", await source.expect(200))


@simulated
async def test_an_unusable_answer_is_not_told_as_the_callees_refusal(world):
    gateway, source, trunk, invite = await scripted(world)

    trunk.reply(invite, 200, trunk.sdp("18"))

    assert (await source.expect(488)).get("reason") == "Q.850;cause=65"
    assert gateway.passages[0].refusal


@simulated
async def test_nor_is_the_end_of_max_duration_while_it_rings(world):
    _, source, trunk, invite = await scripted(world, max_duration=10)

    trunk.reply(invite, 180)

    assert (await source.expect(408, skip=(100, 180, 183))).get("reason") == "Q.850;cause=102"
    assert (await trunk.expect("CANCEL")).get("reason") == "Q.850;cause=102"
    trunk.reply(invite, 487)


@simulated
async def test_a_call_that_was_answered_over_the_api_ends_with_the_trunks_cause(world):
    gateway, source, trunk, invite = await scripted(world)
    await next(iter(gateway.clients.calls.values())).answer()
    source.request("ACK", await source.expect(200))

    trunk.reply(invite, 486, Reason="Q.850;cause=17")

    assert (await source.expect("BYE")).get("reason") == "Q.850;cause=17"


@pytest.mark.parametrize(("inbound", "late_offer"), [(False, False), (False, True), (True, True)])
@simulated
async def test_either_side_may_end_at_any_moment(world, inbound, late_offer):
    carrier = await plain(world)
    gateway = await Gateway.start(world, carrier.host.ip)
    alice = await gateway.client(media__srtp="accept")
    caller, callee = (carrier, alice) if inbound else (alice, carrier)
    callee.on("incoming", lambda event: callee.calls[event.call]._session.invitee.answer())
    target = f"sip:{ALICE}@{gateway.ip}:5080" if inbound else OUTSIDE

    for step in range(16):
        caller.dial(target, late_offer=late_offer)
        await asyncio.sleep(step // 2 * 0.05)
        for call in (caller if step % 2 or not callee.calls else callee).calls.values():
            await call.hangup()
        await asyncio.sleep(1)
        assert not any(phone.calls for phone in world.phones), step

    assert not gateway.switch.trunk_calls.total()
    assert callee.events("answered") and len(caller.events("answered")) < 16


@pytest.mark.parametrize("first", [0, 1])
@simulated
async def test_both_sides_hold_at_once(world, first):
    _, *calls = await connected(world)

    await asyncio.gather(*(call.hold() for call in calls))
    await asyncio.sleep(5)
    await calls[first].resume()
    assert await share_heard(calls[1 - first], calls[first]) == 0
    await calls[1 - first].resume()

    await asyncio.sleep(1)
    assert await both_hear(*calls)


@simulated
async def test_a_change_of_codec_and_a_late_listener_keep_the_audio(world):
    codecs = {"media__codecs": ["PCMU", "PCMA"]}
    gateway, near, far = await connected(world, trunk=codecs, client=codecs)
    (middle,) = gateway.clients.calls.values()
    await listen(far, 2)

    assert await share_heard(near, middle) > 0.95
    for call in (far, near):
        await call.set_codec("PCMA")
        assert await both_hear(near, far)
    assert near.stats.packets_lost == far.stats.packets_lost == 0


@pytest.mark.parametrize("size", [80, 160, 480])
@simulated
async def test_relayed_numbers_and_times_go_on_over_silence_and_a_new_source(world, size):
    gateway, source, trunk, invite = await scripted(world)
    trunk.reply(invite, 200, trunk.sdp())
    source.request("ACK", answer := await source.expect(200))
    to, number = (gateway.ip, int(answer.body.split(b"m=audio ")[1].split()[0])), 0

    for ssrc, offset, pause in ((7, 0, 0.1), (7, 0, 1), (7, -4000, 0), (8, 900, 0.5)):
        for kind in [0] * 10 + [13]:
            number, now = number + 1, round(world.loop.time() * 8000) + offset + 10**6
            payload = b"\x7f" * size if kind == 0 else b"\x40"
            source.rtp.send(Packet(kind, number, now, ssrc, payload).encode(), to)
            await asyncio.sleep(size / 8000)
        await asyncio.sleep(pause)

    packets = [Packet.decode(data) for data, _ in trunk.media]
    assert sum(p.payload[0] == 0x7F for p in packets) >= 38
    for one, other in pairwise(packets):
        assert other.sequence == one.sequence + 1 and other.timestamp > one.timestamp


@simulated
async def test_nobody_takes_over_a_call_with_replaces(world):
    gateway, source, trunk, invite = await scripted(world)
    trunk.reply(invite, 200, trunk.sdp())
    source.request("ACK", answer := await source.expect(200))
    dialog = f"{answer.call_id};to-tag={answer.recipient.tag};from-tag=peer"

    taker = (await gateway.client("bob")).dial("112", headers={"Replaces": dialog})

    with pytest.raises(CallError, match="603"):
        await taker.wait_answered()
    assert source.silent


@pytest.mark.parametrize("name", ["bob", "+49301234", "Dr. A: B@c"])
@simulated
async def test_a_name_from_a_trunk_is_not_shown_as_an_address(world, name):
    carrier = await plain(world)
    gateway = await Gateway.start(world, carrier.host.ip)
    alice = await gateway.client(media__srtp="accept")

    carrier.dial(f"sip:{ALICE}@{gateway.ip}:5080", caller="sip:x@a.example", caller_name=name)

    near = await alice.next_call()
    assert (near.peer, near.peer_name) == ("sip:unavailable@unknown.invalid", name)


@simulated
async def test_a_call_belongs_to_the_trunk_that_lists_its_source(world):
    carrier = await plain(world)
    second = {"server": world.peer().ip, "accept_from": carrier.host.ip, "format": "digits"}
    gateway = await Gateway.start(world, world.peer().ip, second)
    alice = await gateway.client(media__srtp="accept")

    carrier.dial(f"sip:{ALICE[1:]}@{gateway.ip}:5080")

    await alice.next_call()
    assert gateway.passages[0].trunk == "t1"


@simulated
async def test_a_users_contact_is_no_way_to_a_trunk(world):
    trunk, source = world.peer(), world.peer()
    gateway = await Gateway.start(world, trunk.ip, keys={"sip.accept_from": source.ip})
    alice = await gateway.client(media__srtp="accept")
    dear = f"Contact: <sip:+49900123@{trunk.ip}>"
    alice.intercept(lambda text: re.sub(r"Contact: [^\r]*", dear, text))
    near = (await gateway.client("bob")).dial("alice")
    far = await alice.next_call()
    await far.answer()
    await near.wait_answered()

    alice.intercept(lambda _: "")
    await near.hold()
    await near.hangup()
    await asyncio.sleep(70)

    assert trunk.silent


@pytest.mark.parametrize("ending", ["hangup", "close", "drain"])
@pytest.mark.parametrize("moment", [2, 4.2])
@simulated
async def test_the_end_comes_during_failover(world, ending, moment):
    slow, carrier = world.peer(), await plain(world)
    gateway = await Gateway.start(world, slow.ip, carrier.host.ip)
    near = (await gateway.client()).dial(OUTSIDE)
    invite, sides = await slow.expect("INVITE"), (gateway.clients, gateway.trunks)
    await asyncio.sleep(moment)

    if ending == "close":
        await asyncio.gather(*(side.close() for side in sides), gateway.task)
    elif ending == "drain":
        drained = asyncio.gather(*(side.drain() for side in sides))
        await (await carrier.next_call()).answer()
        await near.wait_answered()
        await near.hangup()
        await drained
    else:
        await near.hangup()
        slow.reply(invite, 200, slow.sdp())
        await slow.expect("BYE", skip=["ACK"])

    await asyncio.sleep(1)
    assert not any(phone.calls for phone in world.phones)
    assert not gateway.switch.trunk_calls.total()


@simulated
async def test_a_trunk_is_given_the_public_name(world):
    source, trunk = world.peer(), world.peer()
    keys = {"sip.accept_from": source.ip, "sip.public_name": "sbc.example.org"}
    gateway = await Gateway.start(world, trunk.ip, keys=keys)

    source.request("INVITE", gateway.clients, source.sdp(), user="112")

    assert "@sbc.example.org:" in (await trunk.expect("INVITE")).get("contact")
