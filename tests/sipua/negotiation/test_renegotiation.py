"""Later offers and default addresses, against a scripted peer (RFC 3264 §8, RFC 8839 §4.4)."""

import asyncio

import pytest

import sdp
from tests.ice.scripted import silent
from tests.ice.sessions.test_conclusion import called_by
from tests.ice.streams.test_detours import description_in
from tests.sim import simulated
from tests.sim.checker import Checker, ice_sdp
from tests.sim.scripted import calling, established
from tests.sipua.negotiation.test_answers import reoffer


def destination_in(message):
    description = sdp.parse(message.body)
    return description.destination_of(description.media[0])


async def accepted_by(phone, peer, body):
    peer.request("INVITE", phone, body)
    await (await phone.next_call()).answer()
    peer.request("ACK", accepted := await peer.expect(200, skip=[100, 180]))
    return accepted


@pytest.mark.parametrize("media_is", ["near", "far"])
@simulated
async def test_answer_to_a_server_on_our_network_names_an_address_that_its_media_reaches(
    world, media_is
):
    nat = world.nat("port-restricted")
    phone, peer = await world.phone(nat=nat, stun=True), world.peer(nat)
    address = peer.ip if media_is == "near" else world.host().ip

    accepted = await accepted_by(phone, peer, peer.sdp("0", "a=sendonly", address=address))

    assert destination_in(accepted)[0] == (phone.host.ip if media_is == "near" else nat.public)


@simulated
async def test_plain_answer_names_our_address_of_the_family_that_the_offers_media_has(world):
    world.link(host := world.host(version=6))
    phone, peer, far = await world.phone(host=host), world.peer(), world.host(version=6)
    offer = peer.sdp("0", "a=sendonly", address=far.ip).replace("c=IN IP4", "c=IN IP6")

    accepted = await accepted_by(phone, peer, offer)

    assert destination_in(accepted)[0] == host.route(far.ip)


@simulated
async def test_plain_call_keeps_its_public_address_without_asking_the_server_again(world):
    phone, peer = await world.phone(nat="port-restricted", stun=True), world.peer()
    call = phone.dial(peer.uri)
    peer.reply(invite := await peer.expect("INVITE"), 200, peer.sdp("0", "a=sendonly"))
    await asyncio.gather(call.wait_answered(), peer.expect("ACK"), asyncio.sleep(4))
    world.internet.capture = packets = []

    answer = await reoffer(peer, invite, peer.sdp("0", "a=sendonly", version=2))

    assert answer.port == destination_in(invite)[1]
    assert not [p for p in packets if p.destination[0] == world.turn.host.ip]


@simulated
async def test_plain_call_frees_the_relay_that_it_does_not_use(world):
    nat = world.nat("port-restricted")
    phone, peer = await world.phone(nat=nat, turn=True), world.peer(nat)
    phone.dial(peer.uri)
    invite = await peer.expect("INVITE")
    assert world.turn.allocations and destination_in(invite)[0] == phone.host.ip

    peer.reply(invite, 200, peer.sdp("0", "a=sendonly"))
    await asyncio.gather(peer.expect("ACK"), asyncio.sleep(4))

    assert not world.turn.allocations


@simulated
async def test_hold_of_a_plain_call_offers_neither_ice_nor_other_codecs(world):
    _, peer, call, invite = await calling(world, media__codecs=["PCMU", "PCMA"])
    peer.reply(invite, 200, peer.sdp())
    await asyncio.gather(call.wait_answered(), peer.expect("ACK"))

    holding = asyncio.create_task(call.hold())
    offer = await peer.expect("INVITE")
    peer.reply(offer, 200, peer.sdp("0", "a=recvonly", version=2))
    await asyncio.gather(holding, peer.expect("ACK"))

    assert description_in(offer) is None and b"PCMA" not in offer.body


@simulated
async def test_invite_without_an_offer_gets_every_codec_again(world):
    """RFC 3261 §14.2."""
    _, peer, call, invite = await calling(world, media__codecs=["PCMU", "PCMA"])
    peer.reply(invite, 200, peer.sdp())
    await asyncio.gather(call.wait_answered(), peer.expect("ACK"))

    peer.request("INVITE", invite)
    peer.request("ACK", accepted := await peer.expect(200), peer.sdp(version=2))

    assert b"PCMA" in accepted.body and b"PCMU" in accepted.body


@simulated
async def test_stream_that_the_answer_declines_stays_declined(world):
    """RFC 3264 §8.2."""
    _, peer, call, _ = await established(world)
    declined = "m=audio 0 RTP/AVP 0"
    adding = asyncio.create_task(call.add_stream())
    peer.reply(await peer.expect("INVITE"), 200, peer.sdp("0", declined, version=2))
    await asyncio.gather(adding, peer.expect("ACK"), return_exceptions=True)

    holding = asyncio.create_task(call.hold())
    offer = await peer.expect("INVITE")
    peer.reply(offer, 200, peer.sdp("0", "a=recvonly", declined, version=3))
    await asyncio.gather(holding, peer.expect("ACK"))

    assert [bool(media.port) for media in sdp.parse(offer.body).media] == [True, False]


@simulated
async def test_refused_restart_leaves_us_controlled(world):
    """By RFC 5245 the offerer of a restart controls, but only if the restart comes about."""
    checker = Checker(world)
    phone, peer, accepted = await called_by(world, [checker], "a=sendonly")
    (call,) = phone.calls.values()

    restarting = asyncio.create_task(call.restart_ice())
    peer.reply(await peer.expect("INVITE"), 488)
    await asyncio.gather(restarting, peer.expect("ACK"), return_exceptions=True)
    await asyncio.sleep(1)
    checker.check(description_in(accepted), checker.seen()[0].source)
    await asyncio.sleep(1)

    assert not checker.nominations and not phone.events("ice.restarted")


@simulated
async def test_restart_by_the_peer_is_reported_once(world):
    checker = Checker(world)
    phone, peer, accepted = await called_by(world, [checker])
    offer = ice_sdp(peer, [checker], version=2).replace("ice-ufrag:peer", "ice-ufrag:next")

    answer = await reoffer(peer, accepted, offer)

    assert answer.ice_ufrag != description_in(accepted).credentials.ufrag
    assert [event.reason for event in phone.events("ice.restarted")] == ["peer"]


@simulated
async def test_final_offer_that_meets_glare_is_made_again(world):
    """RFC 3311 §5.3."""
    _, peer, _, invite = await calling(world, ice__final_offer="always")
    answer = ice_sdp(peer, [Checker(world)], "a=sendonly")
    peer.reply(invite, 200, answer, Allow="INVITE, UPDATE")
    await peer.expect("ACK")

    peer.reply(await peer.expect("UPDATE"), 491)
    await asyncio.sleep(5)

    assert not peer.silent
    peer.reply(again := await peer.expect("UPDATE"), 200, answer)
    assert sdp.parse(again.body).media[0].remote_candidates


@simulated
async def test_late_candidates_bring_a_restart_after_2_s_without_a_path(world):
    _, peer, _, invite = await calling(
        world, nat="port-restricted", stun=True, ice__gather_timeout=0
    )
    assert {c.type for c in description_in(invite).candidates} == {"host"}
    answer = ice_sdp(peer, [silent(world)])
    peer.reply(invite, 200, answer)
    await peer.expect("ACK")
    start = world.loop.time()

    peer.reply(offer := await peer.expect("INVITE"), 200, answer)

    assert world.loop.time() - start == pytest.approx(2, abs=0.05)
    assert "srflx" in {c.type for c in description_in(offer).candidates}


@simulated
async def test_silence_counts_from_the_answer_and_not_from_the_ringing(world):
    checker = Checker(world)
    _, peer, _, invite = await calling(world)
    answer = ice_sdp(peer, [checker])
    peer.reply(invite, 183, answer)
    await asyncio.sleep(10)

    peer.reply(invite, 200, answer)
    await peer.expect("ACK")
    await asyncio.sleep(7)

    assert checker.nominations and peer.silent
