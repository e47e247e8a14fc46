"""What Cisco's phones, call managers and contact centres do."""

import asyncio

import pytest

import sdp
from rtp import rtcp
from tests.field.far_side import (
    EVENTS,
    KEY,
    accept,
    crypto,
    heard,
    keys,
    media_address,
    press,
    protect,
    received_rtp,
    voice,
)
from tests.sim import simulated
from tests.sim.scripted import called, calling


@simulated
async def test_address_only_in_the_media_section(world):
    """Cisco's desk phones have no `c=` at the session level."""
    phone, peer = await world.phone(), world.peer()
    connection = f"c=IN IP4 {peer.ip}\r\n"
    peer.request("INVITE", phone, peer.sdp().replace(connection, "") + connection)
    await accept(phone, peer)

    assert await received_rtp(peer)


@simulated
async def test_invite_without_an_offer(world):
    """Cisco's video endpoints call without SDP, and need telephone events in our offer."""
    phone, peer, _ = await called(world, "")
    answering = asyncio.create_task((await phone.next_call()).answer())
    offer = await peer.expect(200, skip=[100, 180])
    peer.request("ACK", offer, peer.sdp("0 101", EVENTS))
    await answering
    await asyncio.sleep(0.1)
    await press(peer, media_address(offer), "3", 101)

    assert EVENTS.encode() in offer.body and keys(phone) == "3"


@pytest.mark.parametrize("ours", ["telephone-event", "opus"])
@simulated
async def test_keys_under_a_number_that_we_gave_to_something_else(world, ours):
    """A Cisco phone answers with its own payload type for keys, and sends with that one."""
    phone, peer, call, invite = await calling(world, media__codecs=["PCMU", "opus"])
    formats = sdp.parse(invite.body).media[0].formats
    number = next(f.payload_type for f in formats if (f.name, f.clock_rate) == (ours, 48000))
    peer.reply(invite, 200, peer.sdp(f"0 {number}", f"a=rtpmap:{number} telephone-event/8000"))
    await call.wait_answered()

    await press(peer, media_address(invite), "8", number)

    assert keys(phone) == "8"


@simulated
async def test_answer_with_a_suite_that_was_not_offered(world):
    """A Cisco phone mistakes one GCM suite for another, and answers with that other."""
    _, peer, call, invite = await calling(world, media__srtp="sdes")
    line = crypto(bytes(44), 2, "AEAD_AES_256_GCM")
    peer.reply(invite, 200, peer.sdp("0", line, protocol="RTP/SAVP"))

    assert (await call.wait_ended()).reason == "srtp-mismatch"
    assert await peer.expect("BYE", skip=["ACK"]) and not await received_rtp(peer)


@simulated
async def test_rtcp_in_the_clear_beside_srtp(world):
    """Cisco's SPA phones encrypt RTP but not RTCP, and do not say so."""
    phone, peer = await world.phone(), world.peer()
    control = peer.host.bind((peer.ip, peer.rtp.address[1] + 1), lambda *_: None)
    peer.request("INVITE", phone, peer.sdp("0", crypto(), protocol="RTP/SAVP"))
    call, accepted = await accept(phone, peer)
    ip, port = media_address(accepted)
    report = rtcp.Report(7, None, ()).encode() + rtcp.source_description(7, "desk")
    for _ in range(3):
        control.send(report, (ip, port + 1))

    assert await heard(call, peer, (ip, port), protect(KEY, voice())) > 0.95
    assert call.stats.packets_rejected == 3


@simulated
async def test_media_line_without_formats(world):
    """Cisco's contact centre offers a second stream whose `m=` line has no format at all."""
    phone, peer = await world.phone(), world.peer()
    lines = "a=rtpmap:0 pcmu/8000", "a=recvonly", "m=application 9 TCP/MRCPv2", "a=setup:active"
    peer.request("INVITE", phone, peer.sdp("0", *lines))
    _, accepted = await accept(phone, peer)

    assert [bool(media.port) for media in sdp.parse(accepted.body).media] == [True, False]
    assert await received_rtp(peer)
