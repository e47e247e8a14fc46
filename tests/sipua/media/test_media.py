"""RTP through whole calls: codecs, keys, statistics and sources."""

import asyncio
from itertools import pairwise

import numpy as np
import pytest

import sdp
from rtp import Kind, Packet, classify
from rtp.codecs import CODECS
from rtp.dtmf import event_payloads
from sipua import CallError
from tests.audio import (
    both_hear,
    frames_with,
    listen,
    seconds_of,
    tone,
)
from tests.sim import Conditions, simulated
from tests.sim.scripted import answered


def rtp_from(host, packets):
    return [
        Packet.decode(p.data)
        for p in packets
        if p.source[0] == host.ip and classify(p.data) is Kind.RTP
    ]


async def speak(socket, destination, pitch, seconds, ssrc=1, first=0):
    encoder = CODECS["pcmu"].encoder()
    for n, frame in enumerate(tone(pitch, seconds).reshape(-1, 160), first):
        socket.send(
            Packet(0, n, 160 * n, ssrc, encoder.encode(frame.tobytes())).encode(), destination
        )
        await asyncio.sleep(0.02)


@pytest.mark.parametrize("codec", ["PCMU", "PCMA", "G722", "opus"])
@pytest.mark.parametrize("ptime", [10, 20, 30, 60])
@simulated
async def test_codecs_and_packet_times(world, codec, ptime):
    alice, bob = await world.pair(media__codecs=codec, media__ptime=ptime)
    world.internet.capture = packets = []

    calls = await world.connect(alice, bob)

    assert await both_hear(*calls)
    used = 20 if (codec, ptime) == ("opus", 30) else ptime
    steps = {b.timestamp - a.timestamp for a, b in pairwise(rtp_from(alice.host, packets))}
    assert steps == {CODECS[codec.lower()].clock_rate * used // 1000}


@simulated
async def test_change_of_codec_in_mid_call(world, tmp_path):
    calls = await world.connect(*await world.pair(media__codecs=["PCMU", "opus", "G722"]))
    await calls[1].record(tmp_path / "all.wav")

    for call, codec in zip([*calls, calls[0]], ("opus", "G722", "PCMU"), strict=True):
        await call.set_codec(codec)
        assert await both_hear(*calls) and calls[0].codec == calls[1].codec == codec

    await calls[1].hangup()
    assert seconds_of(440, tmp_path / "all.wav") > 4
    assert calls[1].stats.packets_lost == 0


@simulated
async def test_we_send_with_the_peers_numbers_and_receive_with_ours(world):
    phone, peer = await world.phone(media__codecs=["opus"]), world.peer()
    call = phone.dial(peer.uri)
    invite = await peer.expect("INVITE")
    peer.reply(
        invite,
        200,
        peer.sdp("98 97", "a=rtpmap:98 OPUS/48000/2", "a=rtpmap:97 telephone-event/48000"),
    )
    await call.wait_answered()
    offer = sdp.parse(invite.body)

    await call.send_dtmf("1")
    peer.rtp.send(
        Packet(110, 1, 1, 1, next(event_payloads("9", 3, 960))).encode(),
        offer.destination_of(offer.media[0]),
    )

    assert [f.payload_type for f in offer.media[0].formats] == [111, 110]
    assert (await phone.event("dtmf")).digit == "9"
    assert {Packet.decode(data).payload_type for data, _ in peer.media} == {98, 97}


@pytest.mark.parametrize(
    ("formats", "codecs", "events"),
    [("0 103 101", "PCMU", 101), ("96 101 103", "opus", 103), ("96 101", "opus", 101)],
)
@simulated
async def test_keys_use_the_clock_rate_of_the_codec(world, formats, codecs, events):
    maps = [
        "a=rtpmap:96 opus/48000/2",
        "a=rtpmap:103 telephone-event/48000",
        "a=rtpmap:101 telephone-event/8000",
    ]
    peer, call, _, _ = await answered(world, formats, *maps, media__codecs=codecs)

    await call.send_dtmf("5")
    await asyncio.sleep(0.1)

    sent = [p for p in (Packet.decode(data) for data, _ in peer.media) if p.payload_type > 100]
    assert {(p.payload_type, p.timestamp) for p in sent} == {(events, sent[0].timestamp)}
    assert [p.marker for p in sent] == [True] + [False] * 7
    assert [p.payload[1] >= 0x80 for p in sent] == [False] * 5 + [True] * 3


@simulated
async def test_each_key_is_reported_once_on_a_bad_network(world):
    alice, bob = await world.pair()
    calls = await world.connect(alice, bob)
    assert await both_hear(*calls)
    world.internet.conditions = Conditions(jitter=0.06, loss=0.2, duplication=0.3)

    await calls[0].send_dtmf(keys := "1111223344*#ABCD0000" * 5)
    await asyncio.sleep(1)

    assert "".join(event.digit for event in bob.events("dtmf")) == keys
    world.internet.conditions = Conditions()


@pytest.mark.parametrize("after", [0.03, 0.15, 0.3])
@simulated
async def test_hold_drops_the_keys_that_are_left(world, after):
    alice, bob = await world.pair()
    one, other = await world.connect(alice, bob)
    await one.wait_connected()
    pressing = asyncio.create_task(one.send_dtmf("123456"))
    await asyncio.sleep(after)

    await other.hold()

    with pytest.raises(CallError) as error:
        await asyncio.wait_for(pressing, 1)
    assert error.value.cause == "on-hold"
    await other.resume()
    await asyncio.sleep(1)
    await one.send_dtmf("9")
    assert "".join(event.digit for event in bob.events("dtmf")) in ("19", "129")


@simulated
async def test_timestamps_stay_linear_through_hold_and_keys(world):
    alice, bob = await world.pair()
    world.internet.capture = packets = []
    calls = await world.connect(alice, bob)
    await calls[0].send_dtmf("1")
    await calls[1].hold()
    await asyncio.sleep(5)
    await calls[1].resume()
    await asyncio.sleep(1)

    audio = [
        (p.time, Packet.decode(p.data))
        for p in packets
        if p.source[0] == alice.host.ip and p.data[:2] in (b"\x80\x00", b"\x80\x80")
    ]
    assert len({round(packet.timestamp - 8000 * time) for time, packet in audio}) == 1
    assert all(b.marker for (t, _), (u, b) in pairwise(audio) if u - t > 0.03)


@simulated
async def test_statistics_follow_the_network(world):
    calls = await world.connect(*await world.pair())
    await asyncio.sleep(15)
    clean = calls[0].stats
    world.internet.conditions = Conditions(delay=0.1, jitter=0.03, loss=0.1)

    await asyncio.sleep(100)

    stats = calls[0].stats
    assert clean.mos > 4.3 > 3.6 > stats.mos > 2.5 and stats.peer_mos == pytest.approx(
        calls[1].stats.mos, abs=0.2
    )
    assert stats.packets_lost == pytest.approx(500, rel=0.2) == stats.peer_packets_lost
    assert 200 <= stats.round_trip_ms <= 260 and 5 < stats.jitter_ms < 15
    world.internet.conditions = Conditions()


@simulated
async def test_payload_types_that_were_not_agreed_are_no_loss(world):
    peer, call, _, answer = await answered(world)

    for n in range(50):
        packet = Packet(77 if n % 10 == 5 else 0, n, 160 * n, 1, bytes(160))
        peer.rtp.send(packet.encode(), answer.destination_of(answer.media[0]))
        await asyncio.sleep(0.02)

    assert call.stats.packets_lost == 0


@pytest.mark.parametrize(("back", "stray"), [(90, 0), (20, 0), (0, 90), (0, 40), (0, 20)])
@simulated
async def test_audio_goes_on_after_numbers_go_back_or_a_stray_comes(world, back, stray):
    peer, call, _, answer = await answered(world)
    ours, encoder = answer.destination_of(answer.media[0]), CODECS["pcmu"].encoder()
    hearing = asyncio.create_task(listen(call, 5))

    for n, frame in enumerate(tone(440, 5).reshape(-1, 160)):
        payload = encoder.encode(frame.tobytes())
        peer.rtp.send(Packet(0, n - back * (n > 100), 160 * n, 1, payload).encode(), ours)
        if stray and n == 100:
            peer.rtp.send(Packet(0, n + stray, 160 * (n + stray), 1, payload).encode(), ours)
        await asyncio.sleep(0.02)

    assert frames_with(440, await hearing)[5:].sum() >= 240
    assert call.stats.packets_lost == 0 and call.stats.buffer_ms < 100


@pytest.mark.parametrize("lines", [[], ["b=RS:0", "b=RR:0"]])
@simulated
async def test_rtcp_and_its_bye_can_be_switched_off(world, lines):
    peer, call, _, answer = await answered(world, "0", *lines, "a=rtcp-mux")

    await asyncio.sleep(20)
    await call.hangup()
    await asyncio.sleep(1)

    reports = [data for data, _ in peer.media if classify(data) is Kind.RTCP]
    assert answer.media[0].bandwidth("RR") == (0 if lines else None)
    assert reports == [] if lines else len(reports) >= 4 and reports[-1][-8:-6] == b"\x81\xcb"


@simulated
async def test_with_ice_a_stranger_is_not_heard(world):
    alice, bob = await world.pair()
    calls = await world.connect(alice, bob)
    ours, stranger = (await alice.event("ice.selected")).local, world.peer()

    _, heard = await asyncio.gather(
        speak(stranger.rtp, (ours.address, ours.port), 1000, 1), listen(calls[0], 1)
    )

    assert np.abs(heard).max() < 50 and not stranger.media


@simulated
async def test_without_ice_strays_cannot_take_the_call_over(world):
    peer, call, _, answer = await answered(world)
    ours, stranger = answer.destination_of(answer.media[0]), world.peer()
    await speak(stranger.rtp, ours, 1000, 0.04, ssrc=2)
    talking = asyncio.create_task(speak(peer.rtp, ours, 440, 2))
    await asyncio.sleep(0.2)

    _, heard = await asyncio.gather(
        speak(stranger.rtp, ours, 1000, 1.5, ssrc=1, first=500), listen(call, 1.5)
    )
    await talking
    await speak(stranger.rtp, ours, 1000, 2, ssrc=2)

    assert frames_with(440, heard).all() and not stranger.media


@simulated
async def test_without_ice_a_stream_may_move_once_its_old_source_is_silent(world):
    peer, call, _, answer = await answered(world)
    ours, moved = answer.destination_of(answer.media[0]), world.peer()
    await speak(peer.rtp, ours, 440, 1)

    _, heard = await asyncio.gather(speak(moved.rtp, ours, 700, 2, first=50), listen(call, 2))

    assert frames_with(700, heard)[40:].all() and len(moved.media) > 50
