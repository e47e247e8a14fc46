"""The main job: offer, answer, checks, final offer and restart, with audio."""

import asyncio

import pytest

import sdp
from rtp import Kind, classify
from sipua import CallError
from tests.audio import both_hear, frames_with, listen, tone
from tests.sim import Conditions, simulated
from tests.sim.offers import final_offers, offers


@simulated
async def test_call_across_port_restricted_nats(world):
    alice, bob = await world.pair("port-restricted", "port-restricted", stun=True)

    calls = await world.connect(alice, bob)

    assert await both_hear(*calls)
    ours, theirs = await alice.event("ice.selected"), await bob.event("ice.selected")
    assert (ours.role, theirs.role) == ("controlling", "controlled")
    assert (ours.local, ours.remote) == (theirs.remote, theirs.local)
    assert (ours.local.type, ours.remote.type) == ("srflx", "srflx")
    await calls[0].hangup()
    assert (await calls[1].wait_ended()).reason == "remote-hangup"


@simulated
async def test_no_final_offer_where_the_default_pair_won(world):
    calls = await world.connect(*await world.pair("port-restricted", "full-cone", stun=True))

    assert await both_hear(*calls)
    await asyncio.sleep(10)
    assert offers(world) == []


@pytest.mark.parametrize("rtcp_mux", [True, False])
@simulated
async def test_exactly_one_final_offer_names_the_selected_pairs(world, rtcp_mux):
    alice, bob = await world.pair("symmetric", "none", turn=True, media__rtcp_mux=rtcp_mux)

    calls = await world.connect(alice, bob)
    await asyncio.sleep(60)

    ((request, offer),) = offers(world)
    selected = sorted(alice.events("ice.selected"), key=lambda event: event.component)
    media = offer.media[0]
    assert request.method == "UPDATE"
    assert len(selected) == (1 if rtcp_mux else 2)
    assert media.remote_candidates == [
        (e.component, e.remote.address, e.remote.port) for e in selected
    ]
    assert [(c.type, c.address, c.port) for c in media.candidates] == [
        ("prflx", e.local.address, e.local.port) for e in selected
    ]
    assert [offer.destination_of(media, e.component) for e in selected] == [
        c.transport_address for c in media.candidates
    ]
    answer = sdp.parse(next(m for m in world.proxy.seen[::-1] if m.cseq[1] == "UPDATE").body)
    assert [
        (c.component, *c.transport_address) for c in answer.media[0].candidates
    ] == media.remote_candidates
    assert not answer.media[0].remote_candidates
    assert await both_hear(*calls)


@simulated
async def test_final_offer_goes_by_invite_to_a_peer_without_update(world):
    world.proxy.rewrite = lambda message: message.set("Allow", "INVITE, ACK, BYE")

    await world.connect(*await world.pair("symmetric", "none", stun=True))
    await asyncio.sleep(10)

    assert [request.method for request, _ in final_offers(world)] == ["INVITE"]


@simulated
async def test_final_offer_also_settles_the_codec(world):
    def answer_with_two(message):
        if getattr(message, "status", 0) == 200 and message.cseq[1] == "INVITE":
            message.body = message.body.replace(b"RTP/AVP 8 101", b"RTP/AVP 8 0 101")

    world.proxy.rewrite = answer_with_two
    await world.connect(
        *await world.pair("symmetric", "none", stun=True, media__codecs=["PCMA", "PCMU"])
    )
    await asyncio.sleep(10)

    ((_, offer),) = offers(world)
    assert [f.name for f in offer.media[0].formats] == ["PCMA", "telephone-event", "CN"]


@pytest.mark.parametrize(
    ("setting", "nat", "count"), [("always", "none", 1), ("never", "symmetric", 0)]
)
@simulated
async def test_final_offer_setting(world, setting, nat, count):
    calls = await world.connect(*await world.pair(nat, "none", stun=True, ice__final_offer=setting))
    await asyncio.sleep(10)

    assert len(final_offers(world)) == count
    assert await both_hear(*calls)


@simulated
async def test_callee_sends_the_final_offer_when_it_controls(world):
    alice = await world.phone("alice", ice__mode="lite")
    bob = await world.phone("bob", "symmetric", stun=True)

    await world.connect(alice, bob)
    await asyncio.sleep(10)

    ((request, _),) = final_offers(world)
    assert request.sender.uri.user == "bob"


@pytest.mark.parametrize("side", [0, 1], ids=["by caller", "by callee"])
@pytest.mark.parametrize("dialect", ["rfc8445", "rfc5245"])
@pytest.mark.parametrize(
    "nats", [("port-restricted", "port-restricted"), ("symmetric", "symmetric")]
)
@simulated
async def test_restart_loses_no_audio(world, side, dialect, nats):
    phones = await world.pair(*nats, turn=True, ice__dialect=dialect)
    calls = await world.connect(*phones)
    speakers = [
        asyncio.create_task(c.send_audio(tone(p, 40)))
        for c, p in zip(calls, (440, 700), strict=True)
    ]
    await asyncio.sleep(15)  # until the jitter buffers have seen the delay of every path
    before = [call.stats for call in calls]
    hearing = asyncio.gather(*(listen(call, 8) for call in calls))

    await calls[side].restart_ice()

    for call, pitch, heard, earlier in zip(calls, (700, 440), await hearing, before, strict=True):
        assert call.stats.packets_lost == earlier.packets_lost
        assert call.stats.packets_late == earlier.packets_late
        assert frames_with(pitch, heard).all()
    assert [(await p.event("ice.restarted")).reason for p in (phones[side], phones[1 - side])] == [
        "requested",
        "peer",
    ]
    # RFC 8445 keeps the roles. Under RFC 5245 the one who restarts takes control.
    controlling = 0 if dialect == "rfc8445" else side
    assert (await phones[controlling].event("ice.selected", 2)).role == "controlling"
    assert (await phones[1 - controlling].event("ice.selected", 2)).role == "controlled"
    assert len(final_offers(world)) == 2
    for speaker in speakers:
        speaker.cancel()


@simulated
async def test_restart_changes_both_sides_credentials(world):
    calls = await world.connect(*await world.pair())
    await calls[0].restart_ice()
    await calls[1].restart_ice()

    bodies = [sdp.parse(m.body).media[0] for m in world.proxy.seen if m.body]
    assert len({m.ice_ufrag for m in bodies}) == len({m.ice_pwd for m in bodies}) == 6


@simulated
async def test_both_restart_at_once(world):
    calls = await world.connect(*await world.pair("port-restricted", "symmetric", turn=True))
    assert await both_hear(*calls)

    await asyncio.gather(*(call.restart_ice() for call in calls))

    assert any(getattr(message, "status", 0) == 491 for message in world.proxy.seen)
    assert await both_hear(*calls)


@pytest.mark.parametrize(
    "modes", [("full", "off"), ("off", "full"), ("off", "off"), ("lite", "off")]
)
@simulated
async def test_peer_without_ice_gets_plain_rtp(world, modes):
    alice = await world.phone("alice", ice__mode=modes[0])
    bob = await world.phone("bob", "symmetric", ice__mode=modes[1])

    calls = await world.connect(alice, bob)

    assert await both_hear(*calls)
    assert not alice.events("ice.selected") and not bob.events("ice.selected")
    with pytest.raises(CallError, match="does not use ICE"):
        await calls[0].restart_ice()


@simulated
async def test_plain_rtp_goes_through_our_relay(world):
    alice = await world.phone("alice", "udp-blocked", turn=True)
    bob = await world.phone("bob", ice__mode="off")

    calls = await world.connect(alice, bob)
    await world.skim(700, *calls)

    assert await both_hear(*calls)


@pytest.mark.parametrize("muxes", [(True, True), (True, False), (False, True), (False, False)])
@pytest.mark.parametrize("mode", ["full", "off"])
@simulated
async def test_rtcp_with_and_without_mux(world, muxes, mode):
    alice = await world.phone("alice", media__rtcp_mux=muxes[0], ice__mode=mode)
    bob = await world.phone("bob", media__rtcp_mux=muxes[1], ice__mode=mode)
    world.internet.capture = packets = []
    world.internet.conditions = Conditions(delay=0.04)

    calls = await world.connect(alice, bob)
    await asyncio.sleep(20)

    def ports(kind):
        return {
            p.source for p in packets if p.source[0] == alice.host.ip and classify(p.data) is kind
        }

    assert (ports(Kind.RTP) == ports(Kind.RTCP)) == all(muxes)
    assert len(ports(Kind.RTCP)) == 1
    assert len(alice.host.udp) == (2 if all(muxes) else 3)
    for call in calls:
        assert call.stats.round_trip_ms == pytest.approx(80, abs=1)
        assert call.stats.peer_packets_lost == 0


@simulated
async def test_call_without_any_server(world):
    alice, bob = await world.phone(nat="port-restricted"), await world.phone()

    calls = await world.connect(alice, bob)

    assert await both_hear(*calls)
    await asyncio.sleep(120)
    await calls[1].hangup()
    assert (await calls[0].wait_ended()).reason == "remote-hangup"


@simulated
async def test_secrets_stay_out_of_the_trace(world):
    peer = world.peer()
    phone = await world.phone(
        account__uri=f"sip:me@{peer.ip}",
        account__password="hunter2",
        account__register=False,
        media__srtp="sdes",
    )
    call = phone.dial("peer")
    peer.reply(await peer.expect("INVITE"), 407, Proxy_Authenticate='Digest realm="r", nonce="n"')
    invite = await peer.expect("INVITE", skip=["ACK"])
    peer.reply(invite, 486)
    await call.wait_ended()

    record = "".join(entry.text + entry.detail + repr(entry) for entry in call.trace) + repr(
        phone.config
    )
    digest = invite.get("proxy-authorization").rpartition("response=")[2].strip('"')
    key = sdp.parse(invite.body).media[0].attribute("crypto").rpartition(":")[2]
    assert "Proxy-Authorization" in record and "a=crypto" in record
    assert not [secret for secret in ("hunter2", digest, key) if secret in record]
