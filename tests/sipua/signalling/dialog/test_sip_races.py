"""Messages that come late, never, or with other contents than the ones before them."""

import asyncio
import base64
from types import SimpleNamespace

import pytest

from sipua import CallError
from sipua.net.flow import Target
from sipua.sip.uri import parse_uri
from tests.sim import simulated
from tests.sim.scripted import called, calling, established

RELIABLE = {"Require": "100rel", "RSeq": "1"}
RINGING = (100, 180, 183)


def crypto(offer, suite, size):
    lines = offer.body.decode().splitlines()
    head = next(line for line in lines if f" {suite} " in line).partition("inline:")[0]
    return f"{head}inline:{base64.b64encode(bytes(range(size))).decode()}"


async def packets_to(peer):
    """The first bytes of what comes to its media port in the next two seconds."""
    await asyncio.sleep(0.5)
    peer.media.clear()
    await asyncio.sleep(2)
    return [data[0] for data, _ in peer.media]


async def gets_rtp(peer):
    return sum(first > 127 for first in await packets_to(peer)) > 50


@pytest.mark.parametrize("host", ["198.51.100.200:5061", "198.51.100.201"])
@simulated
async def test_dialog_on_tls_never_goes_on_in_the_clear(world, host):
    phone, found = await world.phone(), []
    flow = SimpleNamespace(target=Target("tls", "198.51.100.200", 5061), reliable=True)

    phone._core.client.find_destinations(parse_uri(f"sip:peer@{host}"), flow, found.extend)
    await asyncio.sleep(1)

    assert found == [flow]


@simulated
async def test_reinvite_without_a_final_response_is_cancelled(world):
    _, peer, call, _ = await established(world)
    holding = asyncio.ensure_future(call.hold())
    reinvite = await peer.expect("INVITE")
    peer.reply(reinvite, 100)

    peer.reply(await asyncio.wait_for(peer.expect("CANCEL"), 33), 200)
    peer.reply(reinvite, 487)
    await peer.expect("ACK")

    with pytest.raises(CallError):
        await holding
    holding = asyncio.ensure_future(call.hold())
    peer.reply(await peer.expect("INVITE"), 200, peer.sdp("0", "a=recvonly", version=2))
    await holding


@pytest.mark.parametrize("trying_first", [True, False])
@simulated
async def test_reinvite_does_not_outlive_the_call(world, trying_first):
    phone, peer, call, invite = await established(world)
    holding = asyncio.ensure_future(call.hold())
    reinvite = await peer.expect("INVITE")

    if trying_first:
        peer.reply(reinvite, 100)
    peer.request("BYE", invite)
    await peer.expect(200)
    if not trying_first:
        peer.reply(reinvite, 100)
    await asyncio.gather(holding, asyncio.sleep(40), return_exceptions=True)

    assert not phone._core.stack._clients


@simulated
async def test_reinvite_that_overtakes_the_ack(world):
    phone, peer, _ = await called(world)
    call = await phone.next_call()
    await call.answer()
    first = await peer.expect(200, skip=RINGING)

    peer.request("INVITE", first)
    second = await peer.expect(200)
    peer.request("ACK", first)
    await asyncio.sleep(0.1)
    peer.request("ACK", second, peer.sdp())

    assert await gets_rtp(peer)
    assert call.ended is None


@simulated
async def test_challenge_ends_the_early_dialogs(world):
    peer = world.peer()
    phone = await world.phone(
        account__uri=f"sip:a@{peer.ip}", account__password="x", account__register=False
    )
    call = phone.dial(peer.uri)
    first = await peer.expect("INVITE")
    peer.reply(first, 183, peer.sdp(port=7000), Require="100rel", RSeq="7")
    peer.reply(await peer.expect("PRACK"), 200)
    peer.reply(first, 407, Proxy_Authenticate='Digest realm="r",nonce="n"')
    second = await peer.expect("INVITE", skip=["ACK"])

    peer.reply(second, 180, **RELIABLE)
    prack = await asyncio.wait_for(peer.expect("PRACK"), 1)
    peer.reply(prack, 200)
    peer.reply(second, 200, peer.sdp())
    await call.wait_answered()

    assert prack.cseq[0] > second.cseq[0]
    assert await gets_rtp(peer)


@simulated
async def test_server_that_was_only_slow_is_cancelled_and_hung_up_on(world):
    phone, slow, other = await world.phone(ice__mode="off"), world.peer(), world.peer()
    locator = phone._core.stack.locator
    locate, both = locator.locate, [Target("udp", p.ip, 5060, p.ip) for p in (slow, other)]
    locator.locate = lambda _, done: world.loop.call_soon(done, both)
    call = phone.dial(slow.uri)
    first, second = await slow.expect("INVITE"), await other.expect("INVITE")
    locator.locate = locate
    other.reply(second, 200, other.sdp())
    await other.expect("ACK")

    slow.reply(first, 180)
    slow.reply(await asyncio.wait_for(slow.expect("CANCEL"), 1), 200)
    success = slow.reply(first, 200, slow.sdp())
    await slow.expect("ACK")
    slow.reply(await slow.expect("BYE"), 200)
    slow.send(success)

    assert await gets_rtp(other)
    assert slow.repeats[-1][1].method == "ACK"
    other.request("BYE", second)
    assert (await call.wait_ended()).reason == "remote-hangup"


@simulated
async def test_update_must_wait_for_a_reliable_answer(world):
    phone, peer, _ = await called(world, settings={"media__codecs": ["PCMU", "PCMA"]})
    call = await phone.next_call()
    phone._core.calls.sessions[call.id].invitee.send_early()
    early = await peer.expect(180)

    peer.request("UPDATE", early, peer.sdp("8", version=2))

    assert (await peer.expect(500, skip=RINGING)).get("retry-after")
    assert call.codec == "PCMU"


@pytest.mark.parametrize("settings", [{}, {"ice__early": "off"}, {"ice__mode": "off"}])
@simulated
async def test_first_reliable_response_holds_the_offer(world, settings):
    phone, peer, invite = await called(world, "", settings, Require="100rel")
    call = await phone.next_call()

    ringing = await peer.expect(180)
    assert ringing.body
    rack = f"{ringing.get('rseq')} {invite.cseq[0]} INVITE"
    peer.request("PRACK", ringing, peer.sdp(), RAck=rack)
    await peer.expect(200)
    assert not await gets_rtp(peer)
    await call.answer()
    peer.request("ACK", await peer.expect(200))

    assert await gets_rtp(peer)


@pytest.mark.parametrize("tag", ["peer", "other"])
@simulated
async def test_unusable_answer_in_an_unreliable_response_is_ignored(world, tag):
    _, peer, call, invite = await calling(world)

    peer.reply(invite, 183, peer.sdp("18"))
    await asyncio.sleep(1)
    peer.reply(invite, 200, peer.sdp(), tag=tag)
    await call.wait_answered()

    assert await gets_rtp(peer)


@pytest.mark.parametrize("another_answers", [True, False])
@simulated
async def test_unusable_answer_in_a_reliable_response_ends_its_branch(world, another_answers):
    _, peer, call, invite = await calling(world)

    peer.reply(invite, 183, peer.sdp("18"), **RELIABLE)
    peer.reply(await peer.expect("PRACK"), 200)
    peer.reply(await peer.expect("BYE"), 200)

    if another_answers:
        peer.reply(invite, 200, peer.sdp(), tag="other")
        assert await gets_rtp(peer)
    else:
        peer.reply(invite, 487)
        assert "codec" in (await call.wait_ended()).explanation


@simulated
async def test_refresh_that_is_accepted_without_an_answer(world):
    timer = {"Session_Expires": "90;refresher=uac", "Require": "timer"}
    _, peer, call, _ = await established(world, **timer)

    for _ in range(3):
        peer.reply(await peer.expect("INVITE"), 200, **timer)
        await peer.expect("ACK")

    assert await gets_rtp(peer)
    assert call.ended is None


@pytest.mark.parametrize("updated", [False, True])
@simulated
async def test_200_replaces_a_reliable_answer_unless_an_update_has(world, updated):
    _, peer, _, invite = await calling(world)
    peer.reply(invite, 183, peer.sdp(port=7000), **RELIABLE)
    peer.reply(await peer.expect("PRACK"), 200)

    if updated:
        peer.request("UPDATE", invite, peer.sdp(version=3))
        await peer.expect(200)
    peer.reply(invite, 200, peer.sdp(version=2, port=7002 if updated else None))

    assert await gets_rtp(peer)


@pytest.mark.parametrize("headers", [{}, RELIABLE])
@simulated
async def test_200_chooses_another_sdes_suite(world, headers):
    _, peer, call, invite = await calling(world, media__srtp="sdes")
    first = crypto(invite, "AES_CM_128_HMAC_SHA1_80", 30)
    second = crypto(invite, "AEAD_AES_128_GCM", 28)

    peer.reply(invite, 183, peer.sdp("0", first, protocol="RTP/SAVP"), **headers)
    await asyncio.sleep(1)
    peer.reply(invite, 200, peer.sdp("0", second, protocol="RTP/SAVP", version=2))
    await call.wait_answered()

    assert await gets_rtp(peer)
    assert 12 + 160 + 16 in {len(data) for data, _ in peer.media}


@pytest.mark.parametrize("ringing_for", [1, 20])
@simulated
async def test_200_takes_up_ice_after_early_media_without(world, ringing_for):
    _, peer, _, invite = await calling(world)
    candidate = f"a=candidate:1 1 UDP 2130706431 {peer.ip} 6060 typ host"
    ice = ["a=ice-ufrag:abcd", f"a=ice-pwd:{'abcd' * 6}", candidate, "a=rtcp-mux"]

    peer.reply(invite, 183, peer.sdp(port=7000))
    await asyncio.sleep(ringing_for)
    peer.reply(invite, 200, peer.sdp("0", *ice, version=2))

    assert set(await packets_to(peer)) == {0}  # checks, and no RTP before one succeeds


@simulated
async def test_200_cannot_take_back_the_encryption_of_early_media(world):
    _, peer, call, invite = await calling(world, media__srtp="optional")

    peer.reply(invite, 183, peer.sdp("0", crypto(invite, "AES_CM_128_HMAC_SHA1_80", 30)))
    await asyncio.sleep(1)
    peer.reply(invite, 200, peer.sdp(version=2))

    with pytest.raises(CallError):
        await call.wait_answered()


@simulated
async def test_late_success_counts_after_a_request_has_gone_another_way(world):
    phone, slow, silent = await world.phone(), world.peer(), world.peer()
    both = [Target("udp", peer.ip, 5060, peer.ip) for peer in (slow, silent)]
    phone._core.stack.locator.locate = lambda _, done: world.loop.call_soon(done, both)
    sending = asyncio.create_task(phone.send_message(slow.uri, "hello"))
    first, _ = await slow.expect("MESSAGE"), await silent.expect("MESSAGE")

    slow.reply(first, 200)

    await asyncio.wait_for(sending, 1)


@pytest.mark.parametrize(("late", "outcome"), [(500, 500), (404, 404), (503, 403), (482, 403)])
@simulated
async def test_late_refusal_counts_unless_the_other_way_may_do_better(world, late, outcome):
    phone, slow, other = await world.phone(), world.peer(), world.peer()
    both = [Target("udp", peer.ip, 5060, peer.ip) for peer in (slow, other)]
    phone._core.stack.locator.locate = lambda _, done: world.loop.call_soon(done, both)
    sending = asyncio.create_task(phone.send_message(slow.uri, "hello"))
    first, second = await slow.expect("MESSAGE"), await other.expect("MESSAGE")

    slow.reply(first, late)
    world.loop.call_later(1, other.reply, second, 403)

    with pytest.raises(CallError) as error:
        await sending
    assert error.value.status == outcome


@simulated
async def test_tick_right_behind_an_answer_with_keys_is_encrypted(world):
    phone, peer, call, invite = await calling(world, media__srtp="optional")
    peer.reply(invite, 200, peer.sdp())
    await peer.expect("ACK")
    changing = asyncio.ensure_future(call.set_codec("PCMU"))
    reinvite = await peer.expect("INVITE")
    (session,), deliver, sent = phone._core.calls.sessions.values(), phone.host.deliver, []

    def deliver_and_tick(*datagram):
        deliver(*datagram)
        world.internet.capture = sent
        session.leg.audio.main.tick(world.loop.time())
        phone.host.deliver, world.internet.capture = deliver, None

    phone.host.deliver = deliver_and_tick
    keys = crypto(reinvite, "AES_CM_128_HMAC_SHA1_80", 30)
    peer.reply(reinvite, 200, peer.sdp("0", keys, version=2))
    await changing

    assert [len(packet.data) for packet in sent] == [12 + 160 + 10]


@pytest.mark.parametrize("by", ["us", "peer"])
@simulated
async def test_late_offer_gets_its_ack_when_the_call_ends_during_gathering(world, by):
    phone, peer = await world.phone(ice__stun=("198.51.100.250",)), world.peer()
    call = phone.dial(peer.uri, late_offer=True)
    invite = await peer.expect("INVITE")
    peer.reply(invite, 200, peer.sdp())
    await asyncio.sleep(0.1)

    if by == "us":
        leaving = asyncio.ensure_future(call.hangup())
    else:
        leaving = asyncio.ensure_future(call.wait_ended())
        peer.request("BYE", invite)
        await peer.expect(200)

    assert b"m=audio 0 " in (await asyncio.wait_for(peer.expect("ACK"), 1)).body
    if by == "us":
        peer.reply(await peer.expect("BYE"), 200)
    await asyncio.wait_for(leaving, 1)


@simulated
async def test_an_ack_with_the_first_number_counts_once_it_cannot_be_a_late_copy(world):
    phone, peer = await world.phone(sip__auto_ring=False), world.peer()
    peer.request("INVITE", phone, peer.sdp())
    await (call := await phone.next_call()).answer()
    peer.request("ACK", first := await peer.expect(200))
    peer.request("INVITE", first, peer.sdp("0", "a=sendonly", version=2))
    await peer.expect(200)

    for pause in (0.5, 1, 40):  # JsSIP answers each copy of the 200 so.
        peer.request("ACK", first)
        await asyncio.sleep(pause)

    assert len(peer.repeats) == 2 and call.state == "answered"
