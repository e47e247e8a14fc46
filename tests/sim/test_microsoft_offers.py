"""What [MS-ICE2] asks of offers and answers, and of calls with a peer that has no ICE."""

import asyncio

import pytest

import sdp
from rtp import Kind, classify
from tests.audio import frames_with, listen
from tests.sim import simulated
from tests.sim.scripted import answered, calling
from tests.sim.test_media import speak


@pytest.mark.parametrize("we_call", [True, False])
@simulated
async def test_peer_without_ice_is_heard_from_elsewhere_and_sent_to_as_its_sdp_says(world, we_call):
    if we_call:
        _, peer, call, invite = await calling(world, ice__dialect="ms-ice2")
        peer.reply(invite, 200, peer.sdp())
        await call.wait_answered()
        description = sdp.parse(invite.body)
    else:
        peer, call, _, description = await answered(world, ice__dialect="ms-ice2")
    ours, elsewhere = description.destination_of(description.media[0]), world.peer()

    _, moved = await asyncio.gather(speak(elsewhere.rtp, ours, 700, 2), listen(call, 2))
    sent = [data for data, _ in peer.media if classify(data) is Kind.RTP]
    _, back = await asyncio.gather(speak(peer.rtp, ours, 440, 2, first=100), listen(call, 2))

    assert len(sent) >= 95 and not elsewhere.media
    assert frames_with(700, moved)[20:].all() and frames_with(440, back)[20:].all()
