"""An INVITE on its way: retransmission, CANCEL, refusal, routes and redirects."""

import asyncio
from itertools import pairwise

import pytest

from sipua import CallEndedError, CallError
from tests.audio import both_hear
from tests.sim import simulated
from tests.sim.network import drop_first
from tests.sim.scripted import called, calling


@pytest.mark.parametrize("lost", [b"INVITE", b"SIP/2.0 200", b"ACK", b"BYE"])
@simulated
async def test_lost_messages_are_repeated(world, lost):
    alice, bob = await world.phone(), await world.phone()
    dropped = drop_first(world, lost, 2)

    calls = await world.connect(alice, bob)
    await asyncio.sleep(40)

    assert await both_hear(*calls)
    await calls[0].hangup()
    assert (await calls[1].wait_ended()).reason == "remote-hangup"
    assert len(dropped) == 2


@simulated
async def test_unanswered_invite_follows_timers_a_and_b(world):
    _, peer, call, _ = await calling(world)

    with pytest.raises(CallError, match=f"no response from {peer.ip}:5060") as failure:
        await call.wait_answered()

    assert [round(at - 0.01, 2) for at, _ in peer.repeats] == [0.5, 1.5, 3.5, 7.5, 15.5, 31.5]
    assert (failure.value.cause, failure.value.status, round(world.loop.time())) == (
        "unreachable",
        408,
        32,
    )


@simulated
async def test_200_is_repeated_and_without_an_ack_the_call_ends(world):
    phone, peer, _ = await called(world)
    await (call := await phone.next_call()).answer()
    await peer.expect(200, skip=[180])

    bye = await peer.expect("BYE")

    gaps = [round(b[0] - a[0], 1) for a, b in pairwise(peer.repeats)]
    assert gaps == [1, 2, 4, 4, 4, 4, 4, 4, 4]
    assert (await call.wait_ended()).reason == "no-ack" and "no-ack" in bye.get("reason")


@simulated
async def test_bye_waits_for_the_ack(world):
    phone, peer, _ = await called(world)
    await (call := await phone.next_call()).answer()
    accepted = await peer.expect(200, skip=[180])

    await call.hangup(q850=16)
    await asyncio.sleep(3)

    assert peer.silent
    peer.request("ACK", accepted)
    assert (await peer.expect("BYE")).get("reason") == "Q.850;cause=16"


@simulated
async def test_cancel_waits_for_a_provisional_response(world):
    _, peer, call, invite = await calling(world)
    await call.hangup()
    await asyncio.sleep(0.3)
    assert peer.silent

    peer.reply(invite, 180)

    cancel = await peer.expect("CANCEL")
    assert (cancel.via.branch, cancel.cseq, cancel.uri) == (
        invite.via.branch,
        (1, "CANCEL"),
        invite.uri,
    )
    peer.reply(cancel, 200)
    peer.reply(invite, 487)
    assert (await peer.expect("ACK")).via.branch == invite.via.branch
    assert (call.ended.reason, call.ended.failed) == ("cancelled", False)


@simulated
async def test_cancel_that_crosses_the_200(world):
    _, peer, call, invite = await calling(world)
    peer.reply(invite, 180)
    await asyncio.sleep(1)
    await call.hangup()
    cancel = await peer.expect("CANCEL")

    peer.reply(invite, 200, peer.sdp())
    peer.reply(cancel, 200)

    assert (await peer.expect("ACK")).cseq == (1, "ACK")
    peer.reply(await peer.expect("BYE"), 200)
    assert not peer.media


@simulated
async def test_cancel_of_an_incoming_call(world):
    phone, peer, invite = await called(world)
    call = await phone.next_call()
    ringing = await peer.expect(180)
    cancel = invite.companion("CANCEL", invite.get("to"))
    cancel.add("Reason", 'SIP;cause=200;text="Call completed elsewhere"')

    peer.send(cancel)

    await peer.expect(200)
    assert (await peer.expect(487)).recipient.tag == ringing.recipient.tag
    assert "completed elsewhere" in (await call.wait_ended()).explanation
    with pytest.raises(CallEndedError):
        await call.answer()


@pytest.mark.parametrize(
    ("status", "cause"),
    [
        (486, "busy"),
        (404, "not-found"),
        (603, "declined"),
        (480, "no-answer"),
        (488, "incompatible"),
        (500, "refused"),
    ],
)
@simulated
async def test_refusal_has_a_cause(world, status, cause):
    _, peer, call, invite = await calling(world)
    peer.reply(invite, status, Reason="Q.850;cause=17")

    with pytest.raises(CallError) as failure:
        await call.wait_answered()

    assert (failure.value.cause, failure.value.status, call.ended.q850) == (cause, status, 17)
    await peer.expect("ACK")


@simulated
async def test_route_set_replaces_the_preloaded_route(world):
    peer = world.peer()
    phone = await world.phone(
        account__uri="sip:me@example.org", account__proxy=peer.ip, account__register=False
    )
    call = phone.dial("bob")
    invite = await peer.expect("INVITE")
    near, far = f"<sip:{peer.ip};lr;n=1>", "<sip:far.example.org;lr>"

    peer.reply(invite, 200, peer.sdp(), Record_Route=f"{far}, {near}", Contact="<sip:bob@10.1.1.1>")
    ack = await peer.expect("ACK")
    await call.hangup()

    assert (str(invite.uri), invite.items("route")) == (
        "sip:bob@example.org",
        [f"<sip:{peer.ip};lr>"],
    )
    for request in (ack, await peer.expect("BYE")):
        assert (str(request.uri), request.items("route")) == ("sip:bob@10.1.1.1", [near, far])


@simulated
async def test_strict_router(world):
    _, peer, _, invite = await calling(world)
    peer.reply(
        invite, 200, peer.sdp(), Record_Route=f"<sip:{peer.ip}>", Contact="<sip:bob@192.0.2.1>"
    )

    ack = await peer.expect("ACK")

    assert (str(ack.uri), ack.items("route")) == (f"sip:{peer.ip}", ["<sip:bob@192.0.2.1>"])


@simulated
async def test_redirects_are_followed_in_order_and_loops_end(world):
    _, first, call, invite = await calling(world)
    busy, free = world.peer(), world.peer()

    first.reply(invite, 302, Contact=f"<{free.uri}>;q=0.5, <{first.uri}>;q=0.9, <{busy.uri}>")
    busy.reply(await busy.expect("INVITE"), 486)
    redirected = await free.expect("INVITE")
    free.reply(redirected, 200, free.sdp())

    await call.wait_answered()
    assert (redirected.call_id, redirected.cseq[0]) == (invite.call_id, 3)


@simulated
async def test_redirect_between_our_agents(world):
    alice, bob = await world.pair()
    carol = await world.phone("carol")
    call = alice.dial("bob")

    await (await bob.next_call()).redirect("carol")
    await (answered := await carol.next_call()).answer()

    assert await both_hear(call, answered)
