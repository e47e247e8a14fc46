"""Audio through whole calls: codecs, keys, encryption, sources, and the Python API."""

import asyncio
import base64
import re
import sys
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile

import sdp
from rtp import Kind, Packet, classify
from rtp.codecs import CODECS
from rtp.dtmf import event_payloads
from sipua import AudioError, CallError, Conference, Part, UsageError
from tests.audio import (
    both_hear,
    frames_with,
    listen,
    read_wav,
    seconds_of,
    share_heard,
    tone,
    write_wav,
)
from tests.sim import Conditions, simulated
from tests.sim.test_ice_offers import edit_sdp


def rtp_from(host, packets):
    return [
        Packet.decode(p.data)
        for p in packets
        if p.source[0] == host.ip and classify(p.data) is Kind.RTP
    ]


async def answered(world, *sdp_arguments, **settings):
    """The scripted peer has called us. Returns it, the call, our agent and our answer."""
    phone, peer = await world.phone(**settings), world.peer()
    peer.request("INVITE", phone, peer.sdp(*sdp_arguments))
    await (call := await phone.next_call()).answer()
    peer.request("ACK", accepted := await peer.expect(200, skip=[180]))
    return peer, call, phone, sdp.parse(accepted.body)


def late_dtls(world):
    def tamper(packet):
        if classify(packet.data) is not Kind.DTLS or packet.time > 1:
            return packet.data
        host = next(phone.host for phone in world.phones if phone.host.ip == packet.source[0])
        world.loop.call_later(1, host.udp[packet.source].send, packet.data, packet.destination)
        return None

    return tamper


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


@pytest.mark.parametrize(
    ("policies", "method"),
    [
        (("sdes", "sdes"), "SDES"),
        (("dtls", "dtls"), "DTLS"),
        (("sdes", "accept"), "SDES"),
        (("dtls", "accept"), "DTLS"),
        (("dtls", "optional"), "DTLS"),
        (("optional", "optional"), "SDES"),
        (("optional", "sdes"), "SDES"),
        (("optional", "off"), None),
        (("optional", "accept"), None),
    ],
)
@pytest.mark.parametrize(
    "settings",
    [{}, {"media__rtcp_mux": False}, {"ice__mode": "off"}],
    ids=["mux", "no mux", "no ICE"],
)
@simulated
async def test_encryption_survives_restart_and_hold(world, policies, method, settings):
    if "ice__mode" in settings and method == "DTLS":
        # Its first flight must not be lost: OpenSSL retransmits by the real clock.
        world.internet.tamper = late_dtls(world)
    alice = await world.phone(
        "alice", "port-restricted", stun=True, media__srtp=policies[0], **settings
    )
    bob = await world.phone(
        "bob", "port-restricted", stun=True, media__srtp=policies[1], **settings
    )
    world.internet.capture = packets = []
    calls = await world.connect(alice, bob)

    for call in calls:
        assert await both_hear(*calls)
        if "ice__mode" not in settings:
            await call.restart_ice()
        await call.hold()
        await call.resume()
    await asyncio.sleep(12)

    assert await both_hear(*calls)
    assert any(b"\xff" * 160 in packet.data for packet in packets) == (method is None)
    for call in calls:
        assert (call.stats.encryption or "")[:4] == (method or "")
        assert call.stats.packets_rejected == 0 and call.stats.round_trip_ms


@pytest.mark.parametrize(
    "policies",
    [("sdes", "off"), ("dtls", "off"), ("off", "sdes"), ("accept", "dtls"), ("sdes", "dtls")],
)
@simulated
async def test_required_encryption_is_never_given_up(world, policies):
    alice, _ = [
        await world.phone(user, media__srtp=p)
        for user, p in zip(("alice", "bob"), policies, strict=True)
    ]

    with pytest.raises(CallError, match=r"488.*encryption"):
        await alice.call("bob")


@pytest.mark.parametrize("policy", ["sdes", "dtls"])
@pytest.mark.parametrize("when", ["first answer", "later offer"])
@simulated
async def test_stripped_keys_bring_no_clear_audio(world, policy, when):
    alice, bob = await world.phone("alice", media__srtp=policy), await world.phone("bob")
    world.internet.capture = packets = []
    if when == "later offer":
        calls = await world.connect(alice, bob)
    edit_sdp(
        world,
        lambda text: re.sub(
            r"a=(crypto|fingerprint).*\n", "", re.sub(r"\S*RTP/SAVPF?", "RTP/AVP", text)
        ),
    )

    with pytest.raises(CallError):
        await (calls[0].hold() if when == "later offer" else world.connect(alice, bob))

    await asyncio.sleep(1)
    assert not any(b"\xff" * 160 in p.data for p in packets if p.source[0] == alice.host.ip)


@simulated
async def test_wrong_fingerprint_ends_the_call(world):
    alice, bob = await world.pair(media__srtp="dtls")
    edit_sdp(world, lambda text: re.sub(r"(sha-256 )..:..:..", r"\g<1>00:00:00", text))

    calls = await world.connect(alice, bob)

    endings = [await call.wait_ended() for call in calls]
    assert any(e.reason == "dtls-failed" and "fingerprint" in e.explanation for e in endings)
    assert calls[0].stats.packets_received == calls[1].stats.packets_received == 0


@simulated
async def test_replayed_srtp_is_dropped_and_counted(world):
    calls = await world.connect(*await world.pair(media__srtp="sdes"))
    world.internet.conditions = Conditions(duplication=1)

    assert await both_hear(*calls)

    assert calls[0].stats.packets_rejected >= calls[0].stats.packets_received - 1 > 50


@simulated
async def test_crypto_lines_that_we_cannot_obey_are_passed_over(world):
    key = base64.b64encode(bytes(30)).decode()
    lines = [
        f"AES_CM_128_HMAC_SHA1_80 inline:{key} UNENCRYPTED_SRTP",
        f"AES_CM_128_HMAC_SHA1_80 inline:{key}|2^20|1:4",
    ]
    lines += [f"AEAD_AES_256_GCM inline:{key}", f"AES_CM_128_HMAC_SHA1_32 inline:{key}|2^31"]
    phone, peer = await world.phone(), world.peer()

    peer.request(
        "INVITE",
        phone,
        peer.sdp("0", *(f"a=crypto:{n} {t}" for n, t in enumerate(lines, 1)), protocol="RTP/SAVP"),
    )
    await (await phone.next_call()).answer()

    assert b"a=crypto:4 AES_CM_128_HMAC_SHA1_32 " in (await peer.expect(200, skip=[180])).body


@simulated
async def test_frames_at_any_rate_with_back_pressure(world):
    one, other = await world.connect(*await world.pair(media__codecs="G722"))
    await one.wait_connected()
    hearing, start = asyncio.create_task(listen(other, 3, 24000)), world.loop.time()

    for piece in np.array_split(tone(440, 3, 22050), 97):
        await one.send_audio(piece, 22050)

    assert world.loop.time() - start == pytest.approx(2.8, abs=0.05)
    await one.wait_sent()
    assert world.loop.time() - start == pytest.approx(3, abs=0.05)
    assert frames_with(440, await hearing, 24000)[5:].all()


@pytest.mark.parametrize(
    "audio", ["text", b"odd", np.zeros(160, np.float32), np.zeros((160, 2), np.int16)], ids=range(4)
)
@simulated
async def test_what_is_not_pcm_is_refused(world, audio):
    call, _ = await world.connect(*await world.pair())

    with pytest.raises(UsageError, match="audio must be"):
        await call.send_audio(audio)


@pytest.mark.parametrize(
    ("name", "subtype", "rate", "channels", "with_soundfile"),
    [
        *[
            ("a.wav", subtype, 44100, 2, either)
            for subtype in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32")
            for either in (True, False)
        ],
        *[("a.wav", subtype, 8000, 1, True) for subtype in ("ULAW", "ALAW", "FLOAT")],
        *[(name, None, 48000, 2, True) for name in ("a.flac", "a.ogg", "a.mp3", "a.aiff")],
        ("a.wav", "PCM_16", 11025, 1, True),
    ],
)
@simulated
async def test_play_any_ordinary_file(
    world, tmp_path, monkeypatch, name, subtype, rate, channels, with_soundfile
):
    soundfile.write(
        tmp_path / name, np.tile(tone(440, 2.5, rate) / 32768, (channels, 1)).T, rate, subtype
    )
    if not with_soundfile:
        monkeypatch.setattr("sipua.media.files.find_spec", lambda _: None)
    one, other = await world.connect(*await world.pair())
    hearing = asyncio.create_task(listen(other, 3))

    assert await one.play(tmp_path / name)

    assert frames_with(440, await hearing).sum() in range(123, 127)


@simulated
async def test_interrupt_stops_a_file_at_once(world, tmp_path):
    soundfile.write(tmp_path / "long.wav", tone(440, 30), 8000)
    one, other = await world.connect(*await world.pair())
    playing = asyncio.create_task(one.play(tmp_path / "long.wav"))
    await asyncio.sleep(2)

    one.interrupt()

    assert frames_with(440, await listen(other, 1)).sum() <= 3
    assert await playing is False


@pytest.mark.parametrize("then", ["wait", "cancel", "interrupt"])
@simulated
async def test_files_play_one_after_the_other(world, tmp_path, then):
    one, other = await world.connect(*await world.pair())
    hearing = asyncio.create_task(listen(other, 7))
    first, second = (
        asyncio.create_task(one.play(write_wav(tmp_path / f"{pitch}.wav", tone(pitch, 3))))
        for pitch in (400, 1000)
    )
    await asyncio.sleep(1)

    if then == "cancel":
        first.cancel()
    elif then == "interrupt":
        one.interrupt()

    assert await second is (then != "interrupt")
    heard = await hearing
    low, high = (np.flatnonzero(frames_with(pitch, heard)) for pitch in (400, 1000))
    assert len(high) == 0 if then == "interrupt" else len(high) >= 148 and low[-1] < high[0]


@pytest.mark.parametrize("remover", [0, 1])
@simulated
async def test_removing_a_stream_ends_what_waits_for_it(world, tmp_path, remover):
    calls = await world.connect(*await world.pair())
    call, path = calls[0], write_wav(tmp_path / "a.wav", tone(440, 10))
    stream = await call.add_stream()
    waiting = asyncio.gather(
        call.play(path, stream=stream),
        call.send_audio(tone(440, 10), stream=stream),
        call.wait_sent(stream=stream),
        listen(call, 60, stream=stream),
    )
    await asyncio.sleep(1)

    await calls[remover].remove_stream(stream)

    assert (await asyncio.wait_for(waiting, 1))[0] is False
    for attempt in (call.send_audio(bytes(16000), stream=stream), call.play(path, stream=stream)):
        with pytest.raises(UsageError, match="no stream"):
            await attempt
    assert await both_hear(*calls, stream=await call.add_stream())


@simulated
async def test_arguments_of_the_wrong_kind_are_usage_errors(world):
    alice, bob = await world.pair()
    call = alice.dial(bob.uri, headers=None)
    await (await bob.next_call()).answer()
    await call.wait_answered()

    for attempt in (
        lambda: alice.call(1234),
        lambda: alice.call(bob.uri, parts=[Part("text/plain", "hi")]),
        lambda: alice.call(bob.uri, parts=[Part("text/plain\r\n", b"hi")]),
        lambda: alice.call(bob.uri, parts=[("text/plain", b"hi")]),
        lambda: alice.call(bob.uri, parts=Part("text/plain", b"hi")),
        lambda: alice.call(bob.uri, headers=["X: y"]),
        lambda: alice.call(bob.uri, headers=1),
        lambda: alice.send_message(bob.uri, b"hi"),
        lambda: call.send_message(b"hi"),
        lambda: call.send_dtmf(123),
        lambda: call.set_codec(0),
        lambda: call.play("a\0"),
        lambda: call.play(None),
        lambda: call.record("a\0"),
    ):
        with pytest.raises(UsageError):
            await attempt()

    assert list(alice.calls) == [call.id]


@simulated
async def test_bad_files_are_clear_errors_and_harm_no_call(world, tmp_path):
    alice, bob = await world.pair()
    calls = await world.connect(alice, bob)
    (tmp_path / "notes.txt").write_text("not sound")

    for attempt, words in (
        (calls[0].play(tmp_path / "notes.txt"), "not a sound file"),
        (calls[0].play(tmp_path), "Is a directory"),
        (calls[0].record(tmp_path / "no/such.wav"), "No such file"),
    ):
        with pytest.raises(AudioError, match=words):
            await attempt

    assert await both_hear(*calls)


@simulated
async def test_full_disk_ends_the_recording_and_not_the_call(world, tmp_path):
    alice, bob = await world.pair()
    calls = await world.connect(alice, bob)
    recording = await calls[0].record(tmp_path / "a.wav")
    await asyncio.sleep(2)

    def full(*_):
        raise OSError(28, "No space left on device")

    recording._file._write = full

    assert "No space left" in (await alice.event("error")).message
    assert await both_hear(*calls) and len(alice.events("error")) == 1
    assert len(read_wav(tmp_path / "a.wav")[0]) >= 12000


@simulated
async def test_bridge_between_codecs(world):
    hub = await world.phone("hub", media__codecs=["opus", "PCMA"])
    alice, bob = (
        await world.phone("alice", media__codecs="opus"),
        await world.phone("bob", media__codecs="PCMA"),
    )
    (alices, first), (second, bobs) = await world.connect(alice, hub), await world.connect(hub, bob)

    bridging = asyncio.create_task(first.bridge(second))

    assert await both_hear(alices, bobs)
    await bobs.hangup()
    await bridging
    assert first.state == "answered"


@simulated
async def test_conference(world):
    hub, conference, members = await world.phone("hub"), Conference(), []
    pitches = (400, 700, 1000)
    for pitch in pitches:
        member, at_hub = await world.connect(await world.phone(f"m{pitch}"), hub)
        conference.add(at_hub)
        members.append(member)
    speakers = [
        asyncio.create_task(m.send_audio(tone(p, 20)))
        for m, p in zip(members, pitches, strict=True)
    ]

    async def pitches_heard(call):
        spectrum = np.abs(np.fft.rfft((await listen(call, 2))[8000:])) / 4000
        return {pitch for pitch in pitches if spectrum[pitch] > 4000}

    assert [await pitches_heard(m) for m in members] == [{700, 1000}, {400, 1000}, {400, 700}]
    await members[2].hangup()
    assert await pitches_heard(members[0]) == {700} and len(conference.calls) == 2
    for speaker in speakers:
        speaker.cancel()


@simulated
async def test_microphone_and_speaker(world, monkeypatch):
    streams = {}

    def stream(kind):
        def make(callback, samplerate, blocksize, **_):
            streams[kind] = callback
            assert (samplerate, blocksize) == (48000, 960)
            return SimpleNamespace(start=lambda: None, close=lambda: streams.pop(kind))

        return make

    fake = SimpleNamespace(
        RawInputStream=stream("in"), RawOutputStream=stream("out"), PortAudioError=OSError
    )
    monkeypatch.setitem(sys.modules, "sounddevice", fake)
    one, other = await world.connect(*await world.pair())
    using, speaking = (
        asyncio.create_task(one.use_devices()),
        asyncio.create_task(other.send_audio(tone(700, 5))),
    )
    hearing, played = asyncio.create_task(listen(other, 2)), bytearray()

    for frame in tone(440, 2, 48000).reshape(-1, 960):
        await asyncio.sleep(world.rng.choice([0.015, 0.025]) if played else 0.02)
        streams["in"](frame.tobytes())
        streams["out"](buffer := bytearray(1920))
        played += buffer

    assert frames_with(440, await hearing).mean() > 0.8
    assert frames_with(700, np.frombuffer(played, np.int16), 48000).mean() > 0.8
    await one.hangup()
    await asyncio.gather(using, speaking)
    assert not streams


@simulated
async def test_echo_loop_of_the_manual_ends_with_the_call(world):
    one, other = await world.connect(*await world.pair())

    async def echo():
        async for frame in other.audio():
            await other.send_audio(frame)

    echoing = asyncio.create_task(echo())
    assert await share_heard(one, one) == 1
    await one.hangup()
    await echoing
