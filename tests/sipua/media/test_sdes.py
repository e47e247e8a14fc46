"""The forms of `a=crypto` (RFC 4568 §6), and packets with an MKI (RFC 3711 §3.1)."""

import asyncio
import base64

import pytest

import sdp
from rtp import Packet, rtcp
from rtp.mki import KeyRing
from rtp.srtp import SUITES, Cipher, MasterKey
from sipua import CallError
from tests.sim import simulated
from tests.sim.scripted import calling

SHA1_80 = SUITES[2]
ONE, TWO = bytes(range(30)), bytes(range(30, 60))
A, B = (f"inline:{base64.b64encode(key).decode()}" for key in (ONE, TWO))


def with_mki(sealed, mki, tag_size=10):
    end = len(sealed) - tag_size
    return sealed[:end] + mki + sealed[end:]


def packet(index):
    return Packet(0, index & 0xFFFF, 0, 1, b"\xff" * 160).encode()


def body(peer, keys, protocol="RTP/SAVP", **options):
    return peer.sdp("0", f"a=crypto:1 {SHA1_80.sdes_name} {keys}", protocol=protocol, **options)


@pytest.mark.parametrize("as_offer", [True, False])
@pytest.mark.parametrize(
    ("keys", "sent_with"),
    [
        (f"{A}|2^31|1:1", [(ONE, b"\1")]),
        (f"{A}|1066:4 WSH=128 FEC_ORDER=FEC_SRTP -X=1", [(ONE, b"\0\0\4\x2a")]),
        (f"{A}|1048576|1:2;{B}|2^20|2:2", [(ONE, b"\0\1"), (TWO, b"\0\2")]),
        (f"{A}|2^31|255:1", [(ONE, b"")]),
    ],
    ids=["MKI", "parameters", "two keys", "MKI not sent"],
)
@simulated
async def test_call_with_an_mki(world, keys, sent_with, as_offer):
    if as_offer:
        phone, peer = await world.phone(), world.peer()
        peer.request("INVITE", phone, body(peer, keys))
        await (call := await phone.next_call()).answer()
        peer.request("ACK", message := await peer.expect(200, skip=[100, 180]))
    else:
        _, peer, call, message = await calling(world, media__srtp="sdes")
        peer.reply(message, 200, body(peer, keys))
        await peer.expect("ACK")
    ours = sdp.parse(message.body)

    for n, (key, mki) in enumerate(sent_with):
        sealed = Cipher(SHA1_80, key, inbound=False).rtp(packet(n))
        peer.rtp.send(with_mki(sealed, mki), ours.destination_of(ours.media[0]))
    await asyncio.sleep(0.1)

    assert (call.stats.packets_received, call.stats.packets_rejected) == (len(sent_with), 0)
    our_key = base64.b64decode(ours.media[0].attribute("crypto").partition("inline:")[2])
    assert Cipher(SHA1_80, our_key, inbound=True).rtp(peer.media[-1][0])


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        (f"{A}|1:129", "MKI"),
        (f"{A}|256:1", "MKI"),
        (f"{A};{B}", "different MKIs"),
        (f"{A}|1:1;{B}|2:2", "of one length"),
        (f"{A}|2^49", "lifetime"),
        (f"{A}AAAA", "30 bytes"),
        (f"{A} UNENCRYPTED_SRTCP", "UNENCRYPTED_SRTCP"),
        (f"{A} KDR=1", "KDR"),
        (f"{A} {B[7:]}", "session parameter"),
    ],
)
@simulated
async def test_what_we_cannot_obey_is_refused_by_name(world, keys, named):
    phone, peer, call, invite = await calling(world, media__srtp="optional")
    peer.reply(invite, 200, body(peer, keys, "RTP/AVP"))
    await peer.expect("ACK")
    peer.reply(await peer.expect("BYE"), 200)
    with pytest.raises(CallError, match=named) as failure:
        await call.wait_answered()

    offer = peer.request("INVITE", phone, body(peer, keys))
    peer.acknowledge_failure(offer, refusal := await peer.expect(488))

    assert named in refusal.get("warning") and not peer.media
    assert not any(key[7:27].upper() in str(failure.value).upper() for key in (A, B))


@pytest.mark.parametrize(
    ("suite", "rtp_tag", "rtcp_tag"),
    list(zip(SUITES, (0, 0, 10, 4), (0, 0, 10, 10), strict=True)),
    ids=[suite.sdes_name for suite in SUITES],
)
def test_place_of_the_mki_and_what_is_rejected(suite, rtp_tag, rtcp_tag):
    key = bytes(suite.key_size + suite.salt_size)
    sender, ring = Cipher(suite, key, inbound=False), KeyRing(suite, (MasterKey(key, b"\0\7"),))
    report = rtcp.Report(1, None, ()).encode()
    sent = with_mki(sender.rtp(packet(1)), b"\0\7", rtp_tag)

    assert ring.rtp(sent) == packet(1)
    assert ring.rtcp(with_mki(sender.rtcp(report), b"\0\7", rtcp_tag)) == report
    assert ring.rtp(sent) is None and ring.rtp(packet(2)[:12]) is None
    assert ring.rtp(with_mki(sender.rtp(packet(3)), b"\0\6", rtp_tag)) is None
    assert (ring.replays, ring.failures) == (1, 2)


def test_key_may_change_after_the_sequence_numbers_have_wrapped():
    """RFC 3711 §3.3.1: the rollover counter goes on. The second key comes in a later offer."""
    senders = [Cipher(SHA1_80, key, inbound=False) for key in (ONE, TWO)]
    keys = MasterKey(ONE, b"\0"), MasterKey(TWO, b"\1")
    ring = KeyRing(SHA1_80, keys[:1])

    for n in range(60):
        if n == 10:
            ring.use(keys)
        sealed, used = [sender.rtp(packet(9000 * n)) for sender in senders], n // 20 % 2
        assert ring.rtp(with_mki(sealed[used], bytes([used]))) == packet(9000 * n)
