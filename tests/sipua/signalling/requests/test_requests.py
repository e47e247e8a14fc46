"""What requests carry, those outside a call, and those that are turned down."""

import asyncio

import pytest

from sipua import CallError, Part, UsageError
from tests.audio import both_hear
from tests.sim import simulated
from tests.sim.scripted import called, established


@simulated
async def test_headers_bodies_and_identity(world):
    alice, bob = await world.pair()
    world.proxy.rewrite = lambda m: m.set("P-Asserted-Identity", *m.get_all("p-preferred-identity"))
    isup = Part("application/isup;version=itu-t92+", bytes(range(256)))

    outgoing = alice.dial("bob", headers={"X-Ticket": "42; über"}, parts=[isup], anonymous=True)
    incoming = await bob.next_call()
    await incoming.answer(headers=[("X-Agent", "7")])
    await outgoing.wait_answered()

    assert (incoming.header("x-ticket"), outgoing.header("X-Agent")) == ("42; über", "7")
    assert incoming.parts == [isup]
    assert (incoming.peer, incoming.header("Privacy")) == ("sip:anonymous@anonymous.invalid", "id")
    assert incoming.identity == alice.uri and "alice" not in incoming.header("Contact")
    assert await both_hear(outgoing, incoming)


@pytest.mark.parametrize(
    "headers", [{"X": "a\r\nEvil: 1"}, {"X Y": "a"}, {"Via": "a"}, {"X": 1}, {"X": "a\u2028b"}]
)
@simulated
async def test_text_cannot_leave_its_header(world, headers):
    phone = await world.phone()

    with pytest.raises(UsageError):
        phone.dial("sip:a@192.0.2.1", headers=headers)


@simulated
async def test_keys_by_info(world):
    alice, bob = await world.pair(media__dtmf="info")
    calls = await world.connect(alice, bob)

    await calls[0].send_dtmf("1*#d")

    assert "".join(event.digit for event in bob.events("dtmf")) == "1*#D"
    assert len(world.proxy.requests("INFO")) == 4


@simulated
async def test_messages_in_and_outside_a_call(world):
    alice, bob = await world.pair()
    await alice.send_message("bob", "Grüße\r\n✓")
    calls = await world.connect(alice, bob)
    await calls[0].send_message("in the call")

    assert [(e.sender, e.text, e.call) for e in bob.events("message")] == [
        (alice.uri, "Grüße\r\n✓", None),
        (alice.uri, "in the call", calls[1].id),
    ]
    with pytest.raises(CallError, match="404"):
        await alice.send_message("nobody", "hello")


@pytest.mark.parametrize(
    ("method", "headers", "status", "field"),
    [
        ("OPTIONS", {}, 200, "allow"),
        ("REGISTER", {}, 405, "allow"),
        ("DANCE", {}, 501, "allow"),
        ("OPTIONS", {"Require": "timer, tango"}, 420, "unsupported"),
        ("BYE", {}, 481, "via"),
        ("NOTIFY", {"Event": "presence"}, 489, "via"),
    ],
)
@simulated
async def test_requests_outside_a_dialog(world, method, headers, status, field):
    phone, peer = await world.phone(), world.peer()

    peer.request(method, phone, **headers)

    response = await peer.expect(status)
    assert response.get(field) and response.get("unsupported") in (None, "tango")


@simulated
async def test_request_out_of_order(world):
    _, peer, call, invite = await established(world)
    peer.request("OPTIONS", invite, cseq=10)
    await peer.expect(200)

    peer.request("BYE", invite, cseq=9)

    await peer.expect(500)
    assert call.state == "answered"


@simulated
async def test_same_invite_by_another_way(world):
    _, peer, invite = await called(world)
    await peer.expect(180)

    invite.set("Via", invite.get("via") + "twin")
    peer.send(invite)

    await peer.expect(482)


@simulated
async def test_offer_without_a_common_codec_is_refused_with_the_reason(world):
    phone, peer = await world.phone(), world.peer()

    peer.request("INVITE", phone, peer.sdp("18"))

    assert "the peer has G729; we have PCMU" in (await peer.expect(488)).get("warning")
    assert (await phone.event("error")).cause == "no-common-codec"


@simulated
async def test_calls_beyond_the_limit_get_503(world):
    alice, bob = await world.pair(sip__max_calls=1)
    calls = await world.connect(alice, bob)

    with pytest.raises(CallError, match="503"):
        await (await world.phone("carol")).call("bob")
    with pytest.raises(CallError, match="max_calls"):
        await alice.call("carol")

    assert await both_hear(*calls)


@simulated
async def test_a_listeners_exception_harms_nothing(world):
    alice, bob = await world.pair()
    seen = []

    async def later(_):
        raise RuntimeError("later")

    alice.on("answered", lambda _: 1 / 0)
    alice.on("answered", later)
    alice.on("answered", seen.append)
    calls = await world.connect(alice, bob)

    assert await both_hear(*calls) and len(seen) == 1
    assert len(world.faults) == 2
    world.faults.clear()


@simulated
async def test_cancelling_a_call_at_any_moment_leaves_nothing(world):
    alice, bob = await world.pair("symmetric", "symmetric", turn=True)

    async def answer_all():
        async for call in bob.incoming():
            await asyncio.gather(call.answer(), return_exceptions=True)

    async def talk():
        async with await alice.call("bob") as call:
            await call.restart_ice()
            await call.hold()

    answering = asyncio.create_task(answer_all())
    for milliseconds in range(0, 500, 7):
        talking = asyncio.create_task(talk())
        await asyncio.sleep(milliseconds / 1000)
        talking.cancel()
        await asyncio.sleep(2)
        assert not alice.calls and not bob.calls, milliseconds
    answering.cancel()
