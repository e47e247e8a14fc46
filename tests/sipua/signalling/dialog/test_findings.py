"""What a call's `ended` event says was wrong with it, and hooks on what we send."""

import asyncio
import re
import struct

import pytest

from ice.stun.message import Attribute, StunMessage, is_stun
from rtp import Packet
from tests.audio import both_hear
from tests.sim import simulated
from tests.sim.offers import edit_sdp
from tests.sim.scripted import called, calling, established


async def findings(call, after=0):
    await asyncio.sleep(after)
    if not call.ended:
        await call.hangup()
    return {finding.code: finding.message for finding in (await call.wait_ended()).findings}


@pytest.mark.parametrize("mode", ["full", "off"])
@simulated
async def test_healthy_call_has_none(world, mode):
    calls = await world.connect(
        *await world.pair("port-restricted", "none", turn=True, ice__mode=mode)
    )
    await calls[0].hold()
    await asyncio.sleep(30)
    await calls[0].resume()

    assert await findings(calls[0], 30) == await findings(calls[1]) == {}


@simulated
async def test_failure_of_ice_is_one(world):
    calls = await world.connect(*await world.pair("symmetric", "symmetric", stun=True))

    assert list(await findings(calls[0], 60)) == ["symmetric-nats"]
    assert calls[0].ended.findings[0].severity == "error"


@simulated
async def test_sdp_rewritten(world):
    phones = await world.pair()
    edit_sdp(world, lambda text: re.sub(r"m=audio \d+", "m=audio 4710", text))

    calls = await world.connect(*phones)

    assert "4710" in (await findings(calls[1], 1))["sdp-rewritten"]


@simulated
async def test_no_final_offer(world):
    alice = await world.phone("alice", "symmetric", ice__final_offer="never")

    calls = await world.connect(alice, await world.phone("bob"))

    assert list(await findings(calls[1], 12)) == ["no-final-offer"]
    assert await findings(calls[0]) == {}


@simulated
async def test_nobody_nominates(world):
    phones = await world.pair()

    def without_nominations(packet):
        nominates = is_stun(packet.data) and (
            Attribute.USE_CANDIDATE in StunMessage.decode(packet.data).attributes
        )
        return None if nominates else packet.data

    world.internet.tamper = without_nominations
    calls = await world.connect(*phones)

    assert list(await findings(calls[1], 12)) == ["not-nominated"]


@simulated
async def test_credentials_changed_without_a_restart(world):
    alice, bob = await world.pair()
    calls = await world.connect(alice, bob)
    assert await both_hear(*calls)
    bob.intercept(lambda text: re.sub(r"ice-ufrag:\S+", "ice-ufrag:another", text))

    told = []
    calls[0].on("finding", told.append)

    await calls[0].hold()
    await calls[0].resume()

    assert (
        [event.code for event in told] == list(await findings(calls[0])) == ["credentials-changed"]
    )


@simulated
async def test_large_invite_without_a_response(world):
    phone, peer = await world.phone(), world.peer()

    large, small = (phone.dial(peer.uri, headers={"X-Padding": "x" * n}) for n in (1000, 1))

    assert "Or the server is down" in (await findings(large, 40))["invite-fragmented"]
    assert await findings(small) == {}


@simulated
async def test_no_ack(world):
    phone, _, _ = await called(world)
    call = await phone.next_call()
    answering = asyncio.create_task(call.answer())

    assert "no-ack" in await findings(call, 40)
    await asyncio.gather(answering, return_exceptions=True)


@pytest.mark.parametrize(
    ("formats", "srtp", "cause"), [("18", "off", "no-common-codec"), ("0", "sdes", "srtp-mismatch")]
)
@simulated
async def test_answer_that_we_cannot_use(world, formats, srtp, cause):
    _, peer, call, invite = await calling(world, media__srtp=srtp)

    peer.reply(invite, 200, peer.sdp(formats))

    assert list(await findings(call, 1)) == [cause]


@simulated
async def test_srtp_with_other_keys(world):
    alice, bob = await world.pair(media__srtp="sdes", media__timeout=0)
    bob.intercept(lambda text: re.sub(r"inline:.{4}", "inline:AAAA", text))

    calls = await world.connect(alice, bob)

    assert "failed decryption" in (await findings(calls[0], 5))["srtp-mismatch"]


@simulated
async def test_no_audio_comes_to_us(world):
    _, _, call, _ = await established(world)

    assert "cannot tell whether" in (await findings(call, 5))["one-way-audio"]


@simulated
async def test_our_audio_does_not_reach_the_peer(world):
    _, peer, call, _ = await established(world)
    await asyncio.sleep(0.1)
    ip, port = peer.media[-1][1]
    rtcp = peer.host.bind((peer.ip, peer.rtp.address[1] + 1), lambda *_: None)

    for number in range(150):
        peer.rtp.send(Packet(0, number, 160 * number, 7, bytes(160)).encode(), (ip, port))
        if number % 50 == 0:
            rtcp.send(struct.pack("!BBHI", 0x80, 201, 1, 7), (ip, port + 1))
        await asyncio.sleep(0.02)

    assert "reports no packet of the caller" in (await findings(call))["one-way-audio"]


@simulated
async def test_hooks_see_change_and_drop_messages(world):
    phone, peer, seen = await world.phone(), world.peer(), []
    phone.intercept(lambda text: seen.append(text.split()[0]))
    phone.intercept(lambda text: "" if len(seen) == 1 else text.replace("s=-", "s=changed"))

    phone.dial(peer.uri)
    invite = await peer.expect("INVITE")
    peer.reply(invite, 200, peer.sdp())
    await peer.expect("ACK")
    peer.request("BYE", invite)
    await peer.expect(200)

    assert b"s=changed" in invite.body and invite.body.endswith(b"\r\n")
    assert seen == ["INVITE", "INVITE", "ACK", "SIP/2.0"]


@simulated
async def test_hook_that_fails_harms_no_call(world, caplog):
    alice, bob = await world.pair()
    alice.intercept(lambda _: 1 / 0)

    assert await both_hear(*await world.connect(alice, bob))
    assert "ZeroDivisionError" in caplog.text
