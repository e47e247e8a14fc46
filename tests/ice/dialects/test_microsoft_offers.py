"""What [MS-ICE2] asks of offers and answers, and of calls with a peer that has no ICE."""

import asyncio

import pytest

import sdp
from rtp import Kind, classify
from tests.audio import frames_with, listen
from tests.sim import simulated
from tests.sim.scripted import answered, calling
from tests.sipua.media.test_media import speak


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


async def over_tcp(world):
    """Each description of a call in the TCP-only mode, in order."""
    await world.connect(*await world.pair(ice__dialect="ms-ice2", ice__udp=False))
    await asyncio.sleep(10)
    bodies = dict.fromkeys(m.body for m in world.proxy.seen if m.body.startswith(b"v=0"))
    return [sdp.parse(body).media[0] for body in bodies]


@simulated
async def test_final_offer_and_its_answer_name_both_components_over_tcp(world):
    _, _, offer, answer = await over_tcp(world)

    for media, other in ((offer, answer), (answer, offer)):
        assert media.remote_candidates == [
            (c.component, c.address, c.port) for c in other.candidates
        ]
        assert [named.component for named in media.remote_candidates] == [1, 2]


def preferences(priority):
    """Those of the type, the transport and the direction."""
    return priority >> 24, priority >> 20 & 15, priority >> 17 & 7


@simulated
async def test_active_candidate_has_the_preferences_of_the_example(world):
    *_, invite = await calling(world, ice__dialect="ms-ice2")

    active = [c for c in sdp.parse(invite.body).media[0].candidates if c.transport == "tcp-act"]

    assert {preferences(c.priority) for c in active} == {preferences(1684797951)}


@simulated
async def test_tcp_candidates_have_the_type_preferences_of_udp(world):
    offer, _, *final = await over_tcp(world)

    assert {(c.transport, preferences(c.priority)) for c in offer.candidates} == {
        ("tcp-act", (126, 6, 5)),
        ("tcp-pass", (126, 6, 2)),
    }
    selected = {(c.type, c.priority >> 24) for media in final for c in media.candidates}
    assert selected == {("host", 126), ("prflx", 110)}
