"""What FreeSWITCH does."""

import asyncio

import pytest

from sipua import CallError
from tests.field.far_side import (
    KEY,
    SUITE,
    accept,
    challenge,
    crypto,
    heard,
    media_address,
    protect,
    received_rtp,
    registered,
    voice,
)
from tests.sim import simulated
from tests.sim.scripted import calling, established


@simulated
async def test_line_feeds_alone(world):
    """FreeSWITCH has ended the lines of its early SDP with a line feed alone."""
    _, switch, call, invite = await calling(world)
    switch.reply(invite, 183, switch.sdp().replace("\r\n", "\n"))
    await asyncio.sleep(0.1)

    assert await heard(call, switch, media_address(invite), voice()) > 0.95
    switch.reply(invite, 486)


@pytest.mark.parametrize("back", [1600, 40_000])
@simulated
async def test_timestamps_go_back_after_ringback(world, back):
    """FreeSWITCH goes from its ringback to the callee's timestamps, with no marker or new SSRC."""
    _, switch, call, invite = await established(world)
    packets = voice(100, stamp=lambda n: 50_000 + 160 * n - back * (n >= 30))

    assert await heard(call, switch, media_address(invite), packets) > 0.9
    assert call.stats.buffer_ms < 100


@simulated
async def test_timestamp_zero_in_the_middle(world):
    """FreeSWITCH sends a packet with timestamp 0 for each one that its other leg has lost."""
    _, switch, call, invite = await established(world)
    packets = voice(100, stamp=lambda n: 0 if n % 25 == 24 else 50_000 + 160 * n)

    assert await heard(call, switch, media_address(invite), packets) > 0.9
    assert call.stats.buffer_ms < 100


@simulated
async def test_30_ms_on_a_20_ms_timer(world):
    """FreeSWITCH sends packets of 30 ms after 20 and 40 ms in turn."""
    _, switch, call, invite = await established(world)

    assert await heard(call, switch, media_address(invite), voice(size=240), [0.02, 0.04]) > 0.95


@simulated
async def test_re_invite_before_our_ack(world):
    """FreeSWITCH answers as inactive, and sends a re-INVITE without waiting for the ACK."""
    _, switch, call, invite = await calling(world)
    switch.reply(invite, 200, switch.sdp("0", "a=inactive"))
    switch.request("INVITE", invite, switch.sdp(version=2))
    switch.request("ACK", await switch.expect(200, skip=[100, "ACK"]))
    await call.wait_answered()

    assert await received_rtp(switch)


@simulated
async def test_glare_is_answered_with_500(world):
    """FreeSWITCH refuses an offer that crosses its own with 500, where 491 is due."""
    _, switch, call, invite = await established(world)
    holding = asyncio.create_task(call.hold())
    ours = await switch.expect("INVITE")
    theirs = switch.request("INVITE", invite, switch.sdp())
    switch.acknowledge_failure(theirs, await switch.expect(491))
    switch.reply(ours, 500)
    async with asyncio.timeout(10):
        again = await switch.expect("INVITE", skip=["ACK"])
    switch.reply(again, 200, switch.sdp("0", "a=recvonly", version=2))
    await holding

    assert call.on_hold


@simulated
async def test_answer_has_another_number_for_the_codec(world):
    """FreeSWITCH answers with a payload type of its own for a codec, and not the offer's."""
    _, switch, call, invite = await calling(world, media__codecs="opus")
    switch.reply(invite, 200, switch.sdp("102", "a=rtpmap:102 opus/48000/2"))
    await call.wait_answered()

    assert {packet.payload_type for packet in await received_rtp(switch)} == {102}


@simulated
async def test_later_offer_drops_encryption(world):
    """FreeSWITCH can make a later offer in the clear, in a call that was encrypted."""
    _, switch, call, invite = await calling(world, media__srtp="optional")
    switch.reply(invite, 200, switch.sdp("0", crypto()))
    await switch.expect("ACK")
    offer = switch.request("INVITE", invite, switch.sdp(version=2))
    switch.acknowledge_failure(offer, await switch.expect(488))

    assert await heard(call, switch, media_address(invite), protect(KEY, voice())) > 0.95


@simulated
async def test_keys_in_a_clear_profile_are_refused(world):
    """FreeSWITCH answers 488 to `a=crypto` under RTP/AVP, where others ignore the line."""
    _, switch, call, invite = await calling(world, media__srtp="optional")
    switch.reply(invite, 488)
    async with asyncio.timeout(5):
        second = await switch.expect("INVITE", skip=["ACK"])
    switch.reply(second, 200, switch.sdp())
    await call.wait_answered()
    assert await received_rtp(switch)

    holding = asyncio.create_task(call.hold())
    later = await switch.expect("INVITE", skip=["ACK"])
    switch.reply(later, 200, switch.sdp("0", "a=recvonly", version=2))
    await holding
    assert b"a=crypto" not in second.body + later.body


@pytest.mark.parametrize(("policy", "invites"), [("optional", 2), ("sdes", 1), ("accept", 1)])
@simulated
async def test_only_optional_keys_are_withdrawn_and_only_once(world, policy, invites):
    """FreeSWITCH gives the same 488 for other reasons, which no further INVITE can mend."""
    _, switch, call, invite = await calling(world, media__srtp=policy)
    switch.reply(invite, 488)
    for _ in range(invites - 1):
        switch.reply(await switch.expect("INVITE", skip=["ACK"]), 488)
    await switch.expect("ACK")

    assert (await call.wait_ended()).status == 488 and switch.silent


@simulated
async def test_hold_as_recvonly(world):
    """FreeSWITCH passes on a hold as `a=recvonly`, and later takes it back."""
    _, switch, call, invite = await established(world)
    switch.request("INVITE", invite, switch.sdp("0", "a=recvonly", version=2))
    switch.request("ACK", answer := await switch.expect(200))
    switch.request("INVITE", invite, switch.sdp(version=3))
    switch.request("ACK", await switch.expect(200))

    assert b"a=sendonly" in answer.body
    assert await heard(call, switch, media_address(invite), voice()) > 0.95


@simulated
async def test_status_in_place_of_the_phrase(world):
    """FreeSWITCH reports a failed transfer with the status code twice, and no words."""
    phone, switch, call, invite = await established(world)
    transfer = asyncio.create_task(call.transfer("sip:other@example.org"))
    switch.reply(await switch.expect("REFER"), 202)
    headers = {"Content_Type": "message/sipfrag", "Subscription_State": "terminated"}
    switch.request("NOTIFY", invite, "SIP/2.0 486 486\r\n", Event="refer", **headers)

    with pytest.raises(CallError, match="486"):
        await transfer
    assert not phone.events("ended")


@simulated
async def test_message_summary_without_a_subscription(world):
    """FreeSWITCH reports voicemail unasked, in a NOTIFY whose subscription is already over."""
    phone, switch = await registered(world)
    switch.request(
        "NOTIFY",
        phone,
        "Messages-Waiting: yes\r\nVoice-Message: 2/1 (0/0)\r\n\r\n",
        Event="message-summary",
        Subscription_State="terminated;reason=noresource",
        Content_Type="application/simple-message-summary",
        Route=f"<sip:me@{phone.host.ip}:5060>;transport=udp",
    )
    await switch.expect(200)

    assert phone.events("voicemail")[0].new == 2


@simulated
async def test_401_without_a_challenge(world):
    """FreeSWITCH answers a SUBSCRIBE whose nonce it has forgotten with a 401 that has no nonce."""
    _, switch = await registered(world, account__voicemail=True)
    switch.reply(await switch.expect("SUBSCRIBE"), 401, WWW_Authenticate=challenge("a"))
    switch.reply(await switch.expect("SUBSCRIBE"), 200, Expires="60")
    switch.reply(await switch.expect("SUBSCRIBE"), 401)

    async with asyncio.timeout(400):
        request = await switch.expect("SUBSCRIBE")

    assert not request.get("authorization")


@simulated
async def test_unknown_suites_come_first(world):
    """FreeSWITCH offers many suites, and the first of them are ones that few peers have."""
    phone, switch = await world.phone(), world.peer()
    rare = [("AEAD_AES_256_GCM_8", 44), ("AEAD_AES_128_GCM_8", 28), ("AES_192_CM_HMAC_SHA1_80", 38)]
    lines = [crypto(bytes(size), tag, name) for tag, (name, size) in enumerate(rare, 1)]
    switch.request("INVITE", phone, switch.sdp("0", *lines, crypto(tag=4), protocol="RTP/SAVP"))
    call, accepted = await accept(phone, switch)

    assert f"a=crypto:4 {SUITE.sdes_name} ".encode() in accepted.body
    assert await heard(call, switch, media_address(accepted), protect(KEY, voice())) > 0.95


@simulated
async def test_bandwidth_among_the_attributes(world):
    """FreeSWITCH writes `b=` after `a=` lines, against the order of SDP."""
    _, switch, call, _ = await established(world)
    holding = asyncio.create_task(call.hold())
    answer = switch.sdp("0", "a=ptime:20", "b=AS:80", "a=recvonly", version=2)
    switch.reply(await switch.expect("INVITE"), 200, answer)
    await holding

    assert call.on_hold


@simulated
async def test_answer_with_a_mid_of_its_own(world):
    """FreeSWITCH labels the stream in its answer with an `a=mid` that the offer did not have."""
    _, switch, call, invite = await calling(world)
    switch.reply(invite, 200, switch.sdp("0", "a=silenceSupp:off - - - -", "a=mid:voice"))
    await call.wait_answered()

    assert await heard(call, switch, media_address(invite), voice()) > 0.95
