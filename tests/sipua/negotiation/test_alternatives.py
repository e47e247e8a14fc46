"""Offers with several audio lines, which are either alternatives or separate streams."""

import asyncio

import pytest

import sdp
from rtp import Packet
from rtp.srtp import SUITES, Cipher
from sipua.negotiation.context import UnacceptableError
from tests.sim import simulated
from tests.sim.party import Table
from tests.sim.scripted import answered

KEY = "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:" + "A" * 40
LINES = {
    "clear": "RTP/AVP 0",
    "suggested": f"RTP/AVP 0\r\n{KEY}",
    "sdes": f"RTP/SAVP 0\r\n{KEY}",
    "unusable": f"RTP/SAVP 0\r\n{KEY} KDR=1",
    "dtls": "UDP/TLS/RTP/SAVP 0\r\na=setup:active\r\na=fingerprint:sha-256 " + "00:" * 31 + "00",
}


def offer(kinds, *, one_port=False):
    head = "v=0\r\no=- 1 1 IN IP4 198.51.100.1\r\ns=-\r\nc=IN IP4 198.51.100.1\r\nt=0 0\r\n"
    ports = [6000 + 2 * n * (not one_port) for n in range(len(kinds))]
    lines = [f"m=audio {port} {LINES[kind]}\r\n" for port, kind in zip(ports, kinds, strict=True)]
    return sdp.parse(head + "".join(lines))


def taken(table, party, kinds, **options):
    party.accept_offer(offer(kinds, **options))
    answer = table.outcome(party.make_answer)
    return [kind for kind, media in zip(kinds, answer.media, strict=True) if media.port]


@pytest.mark.parametrize("one_port", [True, False])
@pytest.mark.parametrize(
    ("kinds", "choices"),
    [
        ("clear sdes", "off:clear accept:sdes optional:sdes sdes:sdes"),
        ("clear dtls", "off:clear accept:dtls optional:dtls dtls:dtls"),
        ("clear sdes dtls", "off:clear accept:dtls optional:dtls sdes:sdes dtls:dtls"),
        ("suggested sdes", "off:suggested accept:sdes optional:sdes sdes:sdes"),
        ("clear suggested", "optional:suggested"),
        ("clear unusable", "accept:clear"),
        ("clear clear clear clear sdes", "accept:sdes"),
    ],
)
def test_one_alternative_is_taken_and_kept_when_offered_again(kinds, choices, one_port):
    with Table() as table:
        for policy, expected in (choice.split(":") for choice in choices.split()):
            for order in (kinds.split(), kinds.split()[::-1]):
                party = table.party({"media.srtp": policy})
                assert taken(table, party, order, one_port=one_port) == [expected]
                streams = party.agreed
                assert taken(table, party, order, one_port=one_port) == [expected]
                assert party.agreed == streams


@pytest.mark.parametrize("kind", ["clear", "sdes", "dtls"])
@pytest.mark.parametrize(("one_port", "count"), [(True, 1), (False, 2)])
def test_like_lines_are_two_streams_if_they_have_two_ports(kind, one_port, count):
    with Table() as table:
        assert len(taken(table, table.party(), [kind, kind], one_port=one_port)) == count


@pytest.mark.parametrize(
    ("first", "added", "expected"),
    [("clear", "sdes", ["sdes"]), ("sdes", "clear", ["sdes"]), ("sdes", "dtls", ["sdes", "dtls"])],
)
def test_line_added_to_a_call(first, added, expected):
    with Table() as table:
        taken(table, party := table.party(), [first])

        assert taken(table, party, [first, added]) == expected


@pytest.mark.parametrize("kinds", [["clear", "unusable"], ["unusable", "clear"]])
def test_refusal_names_the_problem_of_the_encrypted_line(kinds):
    with Table() as table, pytest.raises(UnacceptableError, match="KDR"):
        table.party({"media.srtp": "sdes"}).accept_offer(offer(kinds))


@simulated
async def test_audio_is_encrypted_both_ways(world):
    peer, call, _, answer = await answered(world, "0", "m=audio 6060 RTP/SAVP 0", KEY)
    sealed = Cipher(SUITES[2], bytes(30), inbound=False).rtp(Packet(0, 1, 0, 1, b"audio").encode())

    peer.rtp.send(sealed, answer.destination_of(answer.media[1]))
    await asyncio.sleep(0.2)

    assert {len(data) for data, _ in peer.media if data[0] == 0x80} == {12 + 160 + 10}
    assert call.stats.packets_received == 1 and "an alternative" in str(call.trace)
