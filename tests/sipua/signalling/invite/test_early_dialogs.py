"""Before the answer: early checks and media, preconditions, PRACK and forks."""

import asyncio

import pytest

import sdp
from rtp import Packet
from sipua import CallError
from tests.audio import both_hear, share_heard
from tests.sim import simulated
from tests.sim.network import drop_first
from tests.sim.scripted import called, calling


@pytest.mark.parametrize("reliable", [True, False], ids=["PRACK", "repeated"])
@simulated
async def test_checks_run_while_it_rings(world, reliable):
    alice, bob = await world.pair("symmetric", "port-restricted", turn=True, ice__early="on")
    if not reliable:
        world.proxy.rewrite = lambda message: message.set("Supported")
    dropped = drop_first(world, b"SIP/2.0 180")

    outgoing = alice.dial(bob.uri)
    incoming = await bob.next_call()
    await alice.event("ice.selected")
    await asyncio.sleep(20)

    provisional = [m for m in world.proxy.seen if getattr(m, "status", 0) == 180]
    assert dropped and len(provisional) == 1, "the lost one was repeated, and then no more"
    assert bool(world.proxy.requests("PRACK")) == bool(world.proxy.requests("UPDATE")) == reliable
    assert outgoing.state == "ringing" and not outgoing.stats.packets_received
    await incoming.answer()
    assert await both_hear(outgoing, incoming)
    assert len(world.proxy.requests("UPDATE")) == len(alice.events("ice.selected")) == 1


@simulated
async def test_early_media(world):
    alice, bob = await world.pair("port-restricted", "port-restricted", stun=True)
    outgoing = alice.dial(bob.uri)
    incoming = await bob.next_call()

    await incoming.start_early_media()

    assert (await alice.event("early_media")).codec == "PCMU"
    assert await share_heard(incoming, outgoing) == 1
    await outgoing.send_dtmf("7")
    assert (await bob.event("dtmf")).digit == "7"
    await incoming.reject(480)
    assert (await outgoing.wait_ended()).status == 480


@pytest.mark.parametrize("late_offer", [False, True], ids=["offer in INVITE", "offer in 183"])
@pytest.mark.parametrize("path", [True, False], ids=["path", "no path"])
@simulated
async def test_no_ringing_before_connectivity(world, path, late_offer):
    alice = await world.phone("alice", "symmetric", stun=True, turn=path)
    bob = await world.phone("bob", "symmetric", stun=True, ice__early="required")

    outgoing = alice.dial(bob.uri, late_offer=late_offer)

    if path:
        incoming = await bob.next_call()
        assert any(entry.text.startswith("valid") for entry in incoming.trace)
        await incoming.answer()
        assert await both_hear(outgoing, incoming)
    else:
        assert (await outgoing.wait_ended()).status == 580
        assert not bob.events("incoming") and not alice.events("ringing")


@pytest.mark.parametrize("mode", ["full", "lite"])
@simulated
async def test_connectivity_precondition(world, mode):
    alice = await world.phone("alice", "port-restricted", stun=True, ice__precondition=True)
    bob = await world.phone("bob", ice__mode=mode)

    calls = await world.connect(alice, bob)

    assert await both_hear(*calls)
    invite = world.proxy.requests("INVITE")[0]
    statuses = [
        m.status for m in world.proxy.seen if hasattr(m, "status") and m.cseq[1] == "INVITE"
    ]
    answer = sdp.parse(
        next(m for m in world.proxy.seen if getattr(m, "status", 0) == 183).body
    ).media[0]
    assert invite.get("require") == "precondition"
    assert (
        sdp.parse(invite.body).media[0].attribute("des")
        == answer.attribute("des")
        == "conn mandatory e2e sendrecv"
    )
    assert statuses[0] == 183 and statuses[-1] == 200
    assert (answer.attribute("conf") is not None) == (mode == "lite")
    if mode == "lite":
        assert b"a=curr:conn e2e sendrecv" in world.proxy.requests("UPDATE")[0].body


@pytest.mark.parametrize(
    "line", ["a=des:qos mandatory local sendrecv", "a=des:conn mandatory e2e sendrecv"]
)
@simulated
async def test_precondition_that_cannot_be_met(world, line):
    phone, peer = await world.phone(), world.peer()

    peer.request("INVITE", phone, peer.sdp("0", line), Require="precondition", Supported="100rel")

    await peer.expect(580)


@simulated
async def test_ice_option_tag(world):
    alice, bob = (
        await world.phone("alice", ice__required=True),
        await world.phone("bob", ice__mode="off"),
    )

    with pytest.raises(CallError) as refused:
        await alice.call("bob")
    with pytest.raises(CallError) as refusing:
        await bob.call("alice")

    assert (refused.value.status, refusing.value.status) == (420, 421)
    assert await both_hear(*await world.connect(alice, await world.phone("carol")))


@simulated
async def test_reliable_provisionals_are_acknowledged_once_and_in_order(world):
    _, peer, _, invite = await calling(world)

    for number in ("7", "7", "9", "8"):
        peer.reply(invite, 180, Require="100rel", RSeq=number)
    await asyncio.sleep(0.1)

    assert [(await peer.expect("PRACK")).get("rack") for _ in range(2)] == [
        "7 1 INVITE",
        "8 1 INVITE",
    ]
    assert peer.silent
    peer.reply(invite, 486)


@simulated
async def test_without_prack_the_invite_is_refused(world):
    phone, peer, _ = await called(world, Require="100rel")

    assert (await peer.expect(180)).get("require") == "100rel"
    await peer.expect(500)

    assert len(peer.repeats) == 6
    assert (await phone.event("ended")).reason == "no-ack"


@simulated
async def test_fork_with_early_media_from_both(world):
    alice = await world.phone("alice", "port-restricted", turn=True)
    desk = await world.phone("bob", "symmetric", turn=True)
    mobile = await world.phone("bob", "full-cone", stun=True, media__rtcp_mux=False)
    outgoing = alice.dial("bob")
    at_desk, on_mobile = await desk.next_call(), await mobile.next_call()

    for count, incoming in enumerate((at_desk, on_mobile), 1):
        await incoming.start_early_media()
        await alice.event("early_media", count)
        assert await share_heard(incoming, outgoing) == 1
    await at_desk.answer()

    assert await both_hear(outgoing, at_desk)
    assert (await on_mobile.wait_ended()).reason == "cancelled"
    await asyncio.sleep(5)
    assert len(mobile.host.udp) == 1
    assert await share_heard(at_desk, outgoing) == 1


@simulated
async def test_second_fork_answers_with_another_codec_and_address(world):
    _, peer, call, invite = await calling(world, media__codecs=["PCMU", "PCMA"])
    other = world.peer()

    peer.reply(invite, 183, peer.sdp("0"), tag="A")
    await asyncio.sleep(1)
    peer.reply(invite, 200, other.sdp("8"), tag="B")
    assert (await peer.expect("ACK")).recipient.tag == "B"
    peer.reply(invite, 200, peer.sdp("0"), tag="A")

    assert [(await peer.expect(method)).recipient.tag for method in ("ACK", "BYE")] == ["A", "A"]
    peer.media.clear()
    await asyncio.sleep(1)
    assert (call.state, call.codec) == ("answered", "PCMA")
    assert {Packet.decode(data).payload_type for data, _ in other.media} == {8}
    assert not peer.media


@simulated
async def test_answer_that_changes_between_183_and_200(world):
    _, peer, _, invite = await calling(world)
    other = world.peer()

    peer.reply(invite, 183, peer.sdp())
    await asyncio.sleep(1)
    peer.reply(invite, 200, other.sdp(version=2))
    await asyncio.sleep(1)

    assert peer.media and len(other.media) >= 45


@pytest.mark.parametrize(
    ("body", "cause"), [("", "bad-sdp"), ("hello", "bad-sdp"), ("18", "no-common-codec")]
)
@simulated
async def test_200_with_an_unusable_answer_is_acknowledged_and_ended(world, body, cause):
    _, peer, call, invite = await calling(world)

    peer.reply(invite, 200, peer.sdp(body) if body.isdigit() else body)

    await peer.expect("ACK")
    await peer.expect("BYE")
    with pytest.raises(CallError) as failure:
        await call.wait_answered()
    assert failure.value.cause == cause
