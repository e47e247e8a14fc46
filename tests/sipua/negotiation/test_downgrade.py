"""A call that was encrypted stays so, whatever the peer offers later."""

import asyncio

import pytest

from tests.sim import simulated

KEY = "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:" + "A" * 40


@pytest.mark.parametrize("policy", ["accept", "optional"])
@simulated
async def test_clear_stream_cannot_replace_an_encrypted_one(world, policy):
    phone, peer = await world.phone(media__srtp=policy), world.peer()
    peer.request("INVITE", phone, peer.sdp("0", KEY, protocol="RTP/SAVP"))
    call = await phone.next_call()
    await call.answer()
    peer.request("ACK", accepted := await peer.expect(200, skip=[180]))
    declined = peer.sdp("0", version=2, protocol="RTP/SAVP", port=0)

    offer = peer.request("INVITE", accepted, declined + "m=audio 6060 RTP/AVP 0\r\n")

    peer.acknowledge_failure(offer, await peer.expect(488))
    await asyncio.sleep(1)
    assert call.stats.encryption and not call.ended
    assert {len(data) for data, _ in peer.media if data[:2] == b"\x80\0"} == {12 + 160 + 10}
