"""Packet times and clock rates, as devices write them."""

import asyncio

import pytest

import sdp
from rtp import Kind, Packet, classify
from sipua.negotiation.context import UnacceptableError
from tests.sim import simulated
from tests.sim.party import Table
from tests.sim.scripted import answered, calling

HEAD = "v=0\r\no=- 1 1 IN IP4 198.51.100.1\r\ns=-\r\nc=IN IP4 198.51.100.1\r\nt=0 0\r\n"
AUDIO = "m=audio 6000 RTP/AVP 0"


def packets_at(peer):
    return [Packet.decode(data) for data, _ in peer.media if classify(data) is Kind.RTP]


@pytest.mark.parametrize("as_offer", [True, False])
@pytest.mark.parametrize(
    ("lines", "ptime"),
    [
        ([AUDIO, "a=maxptime:10"], 10),
        ([AUDIO, "a=maxptime:150"], 20),
        ([AUDIO, "a=ptime:60", "a=maxptime:45"], 40),
        ([AUDIO, "a=maxptime:5"], 10),
        ([AUDIO, "a=maxptime:0", "a=ptime:0"], 20),
        ([AUDIO, "a=maxptime:many", "a=ptime:-30"], 20),
        ([AUDIO, "a=ptime:30.0"], 30),
        ([AUDIO, "a=ptime: 40ms"], 40),
        ([AUDIO, "a=ptime:1000"], 60),
        (["a=ptime:30", AUDIO], 30),
        (["a=maxptime:10", AUDIO, "a=maxptime:40"], 20),
    ],
)
def test_packet_time(lines, ptime, as_offer):
    theirs = sdp.parse(HEAD + "\r\n".join(lines))
    with Table() as table:
        party = table.party()
        if as_offer:
            party.accept_offer(theirs)
            table.outcome(party.make_answer)
        else:
            table.outcome(party.make_offer)
            party.accept_answer(theirs)

        assert party.agreed[0].agreement.ptime == ptime


@simulated
async def test_packets_keep_to_maxptime(world):
    peer, _, _, answer = await answered(world, "0", "a=maxptime:10")
    await asyncio.sleep(0.1)

    assert {len(packet.payload) for packet in packets_at(peer)} == {80}
    assert answer.media[0].ptime == 10


@pytest.mark.parametrize(
    ("number", "rtpmap", "rate"),
    [(9, "G722/16000", 8000), (97, "opus/16000", 48000), (8, "PCMA/16000", 8000)],
)
@simulated
async def test_wrong_clock_rate_in_an_offer_or_an_answer(world, number, rtpmap, rate):
    codec, lines = rtpmap.partition("/")[0], (str(number), f"a=rtpmap:{number} {rtpmap}")
    caller, _, _, answer = await answered(world, *lines, media__codecs=codec)
    _, callee, _, invite = await calling(world, media__codecs=codec)
    callee.reply(invite, 200, callee.sdp(*lines))
    await callee.expect("ACK")
    await asyncio.sleep(0.1)

    assert answer.media[0].formats[0][:3] == (number, codec, rate)
    for peer in (caller, callee):
        one, next_one = packets_at(peer)[1:3]
        assert (one.payload_type, next_one.timestamp - one.timestamp) == (number, rate // 50)


def test_g711_that_is_really_wideband_is_not_taken():
    offer = sdp.parse(HEAD + "m=audio 6000 RTP/AVP 97\r\na=rtpmap:97 PCMU/16000\r\n")

    with Table() as table, pytest.raises(UnacceptableError, match="no common codec"):
        table.party().accept_offer(offer)
