"""What our SDP says and where media then goes, against a scripted peer (RFC 3264, RFC 8839)."""

import asyncio

import pytest

import sdp
from rtp.packet import Kind, classify
from tests.ice.sessions.test_conclusion import called_by
from tests.ice.streams.test_detours import description_in
from tests.sim import simulated
from tests.sim.checker import Checker, ice_sdp
from tests.sim.scripted import answered, called, calling


def kinds(packets):
    return {classify(data) for data in packets}


async def reoffer(peer, dialog, body):
    peer.request("UPDATE", dialog, body)
    return sdp.parse((await peer.expect(200)).body).media[0]


@pytest.mark.parametrize(
    ("old", "new"),
    [("RTP/AVP", "RTP/XYZ"), ("RTP/AVP", "SCTP/AVP"), ("RTP/AVP", "TCP/RTP/AVP"), ("c=IN", "i=IN")],
    ids=["profile", "carrier", "TCP without ICE", "no address"],
)
@simulated
async def test_offer_of_a_transport_that_cannot_work_is_refused(world, old, new):
    phone, peer = await world.phone(), world.peer()
    invite = peer.request("INVITE", phone, peer.sdp().replace(old, new))

    peer.acknowledge_failure(invite, await peer.expect(488))

    assert not phone.calls


@pytest.mark.parametrize(
    ("offered", "expected", "sends"),
    [
        ("sendrecv", "sendrecv", True),
        ("sendonly", "recvonly", False),
        ("recvonly", "sendonly", True),
        ("inactive", "inactive", False),
    ],
)
@simulated
async def test_direction_is_mirrored_and_kept_to(world, offered, expected, sends):
    """RFC 3264 §6.1. Where no audio goes out, something else must open our NAT."""
    peer, _, _, answer = await answered(world, "0", f"a={offered}")
    await asyncio.sleep(0.1)

    assert answer.direction_of(answer.media[0]).value == expected
    assert (Kind.RTP in kinds(data for data, _ in peer.media)) == sends
    assert any(data[0] < 4 for data, _ in peer.media) != sends


@pytest.mark.parametrize("direction", ["sendonly", "inactive"])
@simulated
async def test_answer_that_takes_no_audio_gets_none(world, direction):
    _, peer, _, invite = await calling(world)

    peer.reply(invite, 200, peer.sdp("0", f"a={direction}"))
    await peer.expect("ACK")
    await asyncio.sleep(0.2)

    assert Kind.RTP not in kinds(data for data, _ in peer.media)


@pytest.mark.parametrize("offered", [True, False])
@pytest.mark.parametrize("allowed", [True, False])
@simulated
async def test_rtcp_shares_the_port_only_if_both_want_it(world, offered, allowed):
    """RFC 5761 §5.1.1. Otherwise it goes to the next port."""
    lines = ["a=sendonly", *["a=rtcp-mux"] * offered]
    peer, _, _, answer = await answered(world, "0", *lines, media__rtcp_mux=allowed)
    next_port = []
    peer.host.bind((peer.ip, peer.rtp.address[1] + 1), lambda data, _: next_port.append(data))
    await asyncio.sleep(4)

    muxed = offered and allowed
    assert answer.media[0].rtcp_mux == muxed
    assert (Kind.RTCP in kinds(data for data, _ in peer.media)) == muxed
    assert (Kind.RTCP in kinds(next_port)) != muxed


@simulated
async def test_answer_repeats_the_mid_and_claims_no_mismatch(world):
    """RFC 5888 §9.1, RFC 8839 §5.3."""
    *_, answer = await answered(world, "0", "a=mid:voice")

    assert answer.media[0].mid == "voice" and not answer.media[0].ice_mismatch


@simulated
async def test_streams_beyond_the_fourth_are_declined(world):
    more = [f"m=audio {7000 + 2 * n} RTP/AVP 0" for n in range(4)]

    *_, answer = await answered(world, "0", *more)

    assert [bool(media.port) for media in answer.media] == [True] * 4 + [False]


@simulated
async def test_plain_call_keeps_its_port_when_the_peer_moves(world):
    phone, peer, _ = await called(world)
    await (await phone.next_call()).answer()
    peer.request("ACK", accepted := await peer.expect(200, skip=[100, 180]))
    ip, port = (moved := Checker(world)).address

    answer = await reoffer(peer, accepted, peer.sdp(version=2, address=ip, port=port))
    peer.media.clear()
    await asyncio.sleep(0.1)

    assert answer.port == sdp.parse(accepted.body).media[0].port
    assert Kind.RTP in kinds(moved.data) and not peer.media


@simulated
async def test_audio_moves_to_the_checked_pair_when_a_plain_call_takes_up_ice(world):
    phone, peer, _ = await called(world)
    await (await phone.next_call()).answer()
    peer.request("ACK", accepted := await peer.expect(200, skip=[100, 180]))
    checker = Checker(world)

    await reoffer(peer, accepted, ice_sdp(peer, [checker], version=2))
    peer.media.clear()
    await asyncio.sleep(0.2)

    assert Kind.RTP in kinds(checker.data) and not peer.media


@simulated
async def test_refused_offer_of_ice_leaves_a_plain_call_as_it_was(world):
    phone, peer, _ = await called(world)
    await (await phone.next_call()).answer()
    peer.request("ACK", accepted := await peer.expect(200, skip=[100, 180]))
    checker = Checker(world)

    peer.request("UPDATE", accepted, ice_sdp(peer, [checker], version=2).replace("AVP 0", "AVP 3"))
    await peer.expect(488)
    answer = await reoffer(peer, accepted, peer.sdp(version=3))

    assert answer.port == sdp.parse(accepted.body).media[0].port and not checker.stun


@simulated
async def test_only_the_controlling_agents_offer_names_remote_candidates(world):
    """RFC 8839 §4.4.1.2.2. Ours is controlled here."""
    checker = Checker(world)
    phone, peer, accepted = await called_by(world, [checker])
    ours = description_in(accepted)
    checker.check(ours, ours.candidates[0].transport_address, nominate=True)
    await phone.event("ice.selected")

    answer = await reoffer(peer, accepted, ice_sdp(peer, [checker], version=2))
    (call,) = phone.calls.values()
    holding = asyncio.create_task(call.hold())
    offer = await peer.expect("INVITE")
    peer.reply(offer, 200, ice_sdp(peer, [checker], "a=recvonly", version=3))
    await asyncio.gather(holding, peer.expect("ACK"))

    assert not answer.remote_candidates and not sdp.parse(offer.body).media[0].remote_candidates
    assert description_in(offer).credentials == ours.credentials
    assert not any(finding in str(call.trace) for finding in ("credentials-changed", "rewritten"))


@simulated
async def test_answer_to_an_offer_while_we_hold_takes_no_audio(world):
    """RFC 6337 §5.3: the peer's offer does not end our hold."""
    phone, peer, _ = await called(world)
    await (call := await phone.next_call()).answer()
    peer.request("ACK", accepted := await peer.expect(200, skip=[100, 180]))
    holding = asyncio.create_task(call.hold())
    peer.reply(await peer.expect("INVITE"), 200, peer.sdp("0", "a=recvonly", version=2))
    await asyncio.gather(holding, peer.expect("ACK"))

    answer = await reoffer(peer, accepted, peer.sdp(version=3))

    assert answer.direction is sdp.Direction.SENDONLY
    assert [event.by for event in phone.events("held")] == ["local"]


@simulated
async def test_rtcp_of_an_encrypted_call_is_encrypted(world):
    """RFC 3711 §3.4: the flag E and an index come before the tag."""
    key = "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:" + "A" * 40
    phone, peer = await world.phone(), world.peer()
    offer = peer.sdp("0", "a=rtcp-mux", "a=sendonly", key, protocol="RTP/SAVP")
    peer.request("INVITE", phone, offer)
    await (await phone.next_call()).answer()
    peer.request("ACK", await peer.expect(200, skip=[100, 180]))
    await asyncio.sleep(4)

    reports = [data for data, _ in peer.media if classify(data) is Kind.RTCP]
    assert reports and reports[0][-14:-10] in (b"\x80\0\0\0", b"\x80\0\0\1")
