"""ICE through every kind of offer: lite, mismatch, refusal, races, streams and trickle."""

import asyncio
import re
from itertools import pairwise

import pytest

import sdp
from ice.stun.message import Attribute, Class, StunMessage, is_stun
from sipua import CallError
from tests.audio import both_hear, share_heard
from tests.sim import simulated
from tests.sim.offers import edit_sdp, final_offers, offers


@pytest.mark.parametrize(
    ("modes", "controlling"),
    [(("full", "full"), 0), (("full", "lite"), 0), (("lite", "full"), 1), (("lite", "lite"), 0)],
)
@simulated
async def test_pairings_of_full_and_lite(world, modes, controlling):
    phones = [
        await world.phone(
            user, "none" if mode == "lite" or modes[0] == modes[1] else "symmetric", ice__mode=mode
        )
        for user, mode in zip(("alice", "bob"), modes, strict=True)
    ]
    world.internet.capture = packets = []

    calls = await world.connect(*phones)

    assert await both_hear(*calls)
    assert (await phones[controlling].event("ice.selected")).role == "controlling"
    assert (await phones[1 - controlling].event("ice.selected")).role == "controlled"
    for call in calls:
        await call.restart_ice()
    await asyncio.sleep(60)
    assert await both_hear(*calls)
    checkers = {
        p.source[0]
        for p in packets
        if is_stun(p.data) and StunMessage.decode(p.data).kind is Class.REQUEST
    }
    assert checkers == {
        phone.host.ip for phone, mode in zip(phones, modes, strict=True) if mode == "full"
    }


@simulated
async def test_lite_behind_a_one_to_one_nat_offers_its_public_address(world):
    alice = await world.phone(
        "alice", "full-cone", ice__mode="lite", ice__public_address="192.0.2.77"
    )
    bob = await world.phone("bob")

    alice.dial(bob.uri)
    await bob.next_call()

    media = sdp.parse(world.proxy.requests("INVITE")[0].body).media[0]
    assert {(c.type, c.address) for c in media.candidates} == {("host", "192.0.2.77")}


@simulated
async def test_rewritten_address_is_reported_and_ice_goes_on(world):
    alice, bob = await world.pair("port-restricted", "port-restricted", stun=True)
    edit_sdp(world, lambda text: re.sub(r"c=IN IP4 \S+", "c=IN IP4 192.0.2.99", text))

    calls = await world.connect(alice, bob)

    assert await both_hear(*calls)
    assert "192.0.2.99" in (await bob.event("ice.mismatch")).explanation
    assert bob.events("ice.selected")
    assert len(alice.events("ice.mismatch")) == 1


@simulated
async def test_rewritten_address_is_tried_as_a_candidate(world):
    alice, bob = await world.phone("alice", "symmetric"), await world.phone("bob")
    edit_sdp(
        world, lambda text: re.sub(r"(a=candidate:\S+ \d UDP \d+) 198\S+", r"\1 10.9.9.9", text)
    )

    calls = await world.connect(alice, bob)

    assert await both_hear(*calls)
    assert (await alice.event("ice.selected")).remote.address == bob.host.ip


@simulated
async def test_mismatch_can_fall_back_to_plain_rtp(world):
    alice, bob = await world.pair(ice__mismatch="plain")
    edit_sdp(world, lambda text: re.sub(r"(a=candidate:\S+ \d UDP \d+) \S+", r"\1 10.9.9.9", text))

    calls = await world.connect(alice, bob)

    answer = sdp.parse(
        next(m for m in world.proxy.seen if getattr(m, "status", 0) == 200).body
    ).media[0]
    assert answer.ice_mismatch and not answer.candidates
    assert await both_hear(*calls)
    assert alice.events("ice.mismatch") and bob.events("ice.mismatch")
    assert not alice.events("ice.selected")


@pytest.mark.parametrize("connection", ["0.0.0.0", "1f4712db-ea17-4bcf-a596-105139dfd8bf.local"])
@simulated
async def test_placeholder_and_name_in_c_are_no_mismatch(world, connection):
    alice, bob = await world.pair(ice__mismatch="plain")
    edit_sdp(world, lambda text: re.sub(r"IN IP4 \S+\r\n(?!s=)", f"IN IP4 {connection}\r\n", text))

    calls = await world.connect(alice, bob)

    assert await both_hear(*calls)
    assert alice.events("ice.selected") and not bob.events("ice.mismatch")


@pytest.mark.parametrize("resolves", [True, False])
@simulated
async def test_names_in_candidates(world, resolves):
    alice, bob = (
        await world.phone("alice"),
        await world.phone("bob", "symmetric" if resolves else "none"),
    )
    world.internet.names = {"alice.local": [alice.host.ip]} if resolves else {}
    edit_sdp(world, lambda text: text.replace(alice.host.ip, "alice.local"))

    calls = await world.connect(alice, bob)

    assert await both_hear(*calls)
    assert (await bob.event("ice.selected")).remote.type == ("host" if resolves else "prflx")


@simulated
async def test_unusable_candidate_lines_are_skipped_and_noted(world):
    alice, bob = await world.pair()
    odd = [
        "a=candidate:2 1 TCP-ACT 1684798975 192.0.2.5 50000 typ srflx raddr 10.0.0.1 rport 50000 ",
        "a=candidate:3 1 UDP 2130706431 192.0.2.6 0 typ host",
        "a=candidate:4 1 UDP 2130706431 127.0.0.1 5060 typ host",
        "a=candidate:5 1 UDP 2130706431 224.0.0.1 5060 typ host",
        "a=candidate:nonsense",
    ]
    edit_sdp(
        world,
        lambda text: re.sub(r"(a=candidate:.*)\r\n", r"\1  \r\n\1\r\n", text) + "\r\n".join(odd),
    )
    world.internet.capture = packets = []

    calls = await world.connect(alice, bob)

    assert await both_hear(*calls)
    assert {p.destination[0] for p in packets} == {
        alice.host.ip,
        bob.host.ip,
        alice.uri.partition("@")[2],
    }
    assert any("skipped a=candidate:nonsense" in entry.text for entry in calls[1].trace)


@simulated
async def test_credentials_that_move_between_levels_are_no_restart(world):
    alice, bob = await world.pair()
    calls = await world.connect(alice, bob)
    assert await both_hear(*calls)

    def move_up(text):
        description = sdp.parse(text)
        media = description.media[0]
        description.ice_ufrag, description.ice_pwd = media.ice_ufrag, media.ice_pwd
        media.ice_ufrag = media.ice_pwd = None
        return str(description)

    edit_sdp(world, move_up)
    await calls[0].hold()
    await calls[0].resume()

    assert await both_hear(*calls)
    assert not alice.events("ice.restarted") and not bob.events("ice.restarted")


@simulated
async def test_refused_restart_is_rolled_back(world):
    alice, bob = await world.pair("port-restricted", "port-restricted", stun=True)
    calls = await world.connect(alice, bob)
    assert await both_hear(*calls)
    edit_sdp(world, lambda text: text.replace("RTP/AVP 0", "RTP/AVP 3"))

    with pytest.raises(CallError, match="488") as refusal:
        await calls[0].restart_ice()

    edit_sdp(world, lambda text: text)
    await calls[0].hold()
    await calls[0].resume()
    await asyncio.sleep(60)
    first = sdp.parse(world.proxy.requests("INVITE")[0].body)
    assert refusal.value.status == 488
    assert offers(world)[-1][1].media[0].ice_ufrag == first.media[0].ice_ufrag
    assert await both_hear(*calls)
    assert not alice.events("ice.restarted") and not bob.events("ice.restarted")


@simulated
async def test_final_offer_that_overtakes_a_check_waits_for_it(world):
    alice, bob = await world.phone("alice", "symmetric"), await world.phone("bob")

    def hide_responses_from_bob(packet):
        hidden = is_stun(packet.data) and packet.destination[0] == bob.host.ip and packet.time < 1.5
        return (
            None
            if hidden and StunMessage.decode(packet.data).kind is Class.SUCCESS
            else packet.data
        )

    world.internet.tamper = hide_responses_from_bob
    calls = await world.connect(alice, bob)
    await asyncio.sleep(1)
    assert len(final_offers(world)) == 1
    assert not [m for m in world.proxy.seen if m.cseq[1] == "UPDATE" and hasattr(m, "status")]

    selected = await bob.event("ice.selected")
    await asyncio.sleep(1)

    (response,) = [m for m in world.proxy.seen if m.cseq[1] == "UPDATE" and hasattr(m, "status")]
    assert [c.port for c in sdp.parse(response.body).media[0].candidates] == [selected.local.port]
    assert await both_hear(*calls)


@simulated
async def test_restart_from_a_failed_state(world):
    alice, bob = await world.pair(ice__timeout=5)
    calls = await world.connect(alice, bob)
    assert await both_hear(*calls)
    world.internet.tamper = lambda packet: None if is_stun(packet.data) else packet.data

    with pytest.raises(CallError, match="No check was answered"):
        await calls[0].restart_ice()

    assert await both_hear(*calls), "the old pair still works"
    world.internet.tamper = None
    await calls[0].restart_ice()
    await asyncio.sleep(60)
    assert await both_hear(*calls)
    assert len({sdp.parse(m.body).media[0].ice_pwd for m in world.proxy.seen if m.body}) == 6


@simulated
async def test_a_listener_can_save_a_call_whose_first_checks_failed(world):
    alice, bob = await world.pair(ice__timeout=5)
    world.internet.tamper = lambda packet: None if is_stun(packet.data) else packet.data
    calls = await world.connect(alice, bob)

    await alice.event("ice.failed")
    world.internet.tamper = None
    await calls[0].restart_ice()

    assert await both_hear(*calls)


@simulated
async def test_invite_without_an_offer(world):
    alice, bob = await world.pair("port-restricted", "symmetric", turn=True)

    calls = await world.connect(alice, bob, late_offer=True)

    assert await both_hear(*calls)
    assert not world.proxy.requests("INVITE")[0].body
    assert sdp.parse(world.proxy.requests("ACK")[0].body).media[0].candidates
    assert (await bob.event("ice.selected")).role == "controlling"


@simulated
async def test_reinvite_without_an_offer_restarts_ice(world):
    alice, bob = await world.pair("port-restricted", "port-restricted", stun=True)
    calls = await world.connect(alice, bob)
    assert await both_hear(*calls)

    await calls[0].restart_ice(by_peer=True)

    offer = sdp.parse([m for m in world.proxy.seen if getattr(m, "status", 0) == 200][-1].body)
    assert {c.type for c in offer.media[0].candidates} == {"host", "srflx"}
    assert len(alice.events("ice.selected")) == 2
    assert await both_hear(*calls)


@simulated
async def test_streams_are_added_restarted_and_removed(world):
    alice, bob = await world.pair("port-restricted", "port-restricted", stun=True)
    calls = await world.connect(alice, bob)

    second = await calls[1].add_stream()

    assert second == 1
    await asyncio.sleep(2)
    assert await both_hear(*calls, stream=second)
    assert await both_hear(*calls)
    speaking = asyncio.create_task(share_heard(*calls, 440, stream=second))
    assert await share_heard(*calls, 700) == await speaking == 1

    await calls[0].restart_ice(stream=second)
    assert [event.stream for event in alice.events("ice.selected")] == [0, 1, 1]
    assert await both_hear(*calls, stream=second)

    sockets = len(alice.host.udp), len(bob.host.udp)
    await calls[0].remove_stream(second)
    removed = offers(world)[-1][1].media[1]
    assert (removed.port, removed.candidates) == (0, [])
    assert (len(alice.host.udp), len(bob.host.udp)) == (sockets[0] - 1, sockets[1] - 1)
    assert await both_hear(*calls)


@simulated
async def test_video_is_declined_and_audio_goes_on(world):
    phone, peer = await world.phone(), world.peer()
    video = "m=video 7000 RTP/AVP 96\r\na=mid:v\r\na=rtpmap:96 VP8/90000\r\nm=audio"

    peer.request(
        "INVITE",
        phone,
        peer.sdp("0", "a=mid:a", "m=application 9 UDP/DTLS/SCTP webrtc-datachannel").replace(
            "m=audio", video
        ),
    )
    await (await phone.next_call()).answer()

    answer = sdp.parse((await peer.expect(200, skip=[180])).body)
    assert [(m.kind, bool(m.port), m.mid) for m in answer.media] == [
        ("video", False, "v"),
        ("audio", True, "a"),
        ("application", False, None),
    ]


@simulated
async def test_full_trickle_sends_the_invite_before_any_server_has_answered(world):
    alice, bob = await world.pair("symmetric", "symmetric", turn=True, ice__trickle="full")

    calls = await world.connect(alice, bob)

    assert await both_hear(*calls)
    offer = sdp.parse(world.proxy.requests("INVITE")[0].body)
    assert {c.type for c in offer.media[0].candidates} == {"host"}
    assert "trickle" in offer.ice_options and not offer.media[0].end_of_candidates
    for user in ("alice", "bob"):
        info = [r for r in world.proxy.requests("INFO") if r.sender.uri.user == user][-1]
        last = sdp.parse_fragment(info.body).media[0]
        assert info.get("info-package") == "trickle-ice"
        assert {c.type for c in last.candidates} == {"host", "srflx", "relay"}
        assert last.end_of_candidates
    assert not alice.events("ice.restarted")


@simulated
async def test_late_candidates_reach_a_peer_without_trickle_by_a_restart(world):
    alice = await world.phone("alice", "symmetric", turn=True, ice__trickle="full")
    bob = await world.phone("bob", "symmetric", stun=True, ice__trickle="off")
    world.proxy.rewrite = lambda message: message.set("Require")  # or Bob would answer 420

    calls = await world.connect(alice, bob)

    assert await both_hear(*calls)
    assert not world.proxy.requests("INFO")
    assert (await alice.event("ice.restarted")).reason == "late-candidates"


@pytest.mark.parametrize(
    ("dialects", "pacings", "ta"),
    [
        (("rfc8445", "rfc8445"), (5, 5), 0.005),
        (("rfc8445", "rfc8445"), (5, 30), 0.03),
        (("rfc8445", "rfc5245"), (5, 5), 0.02),
        (("rfc5245", "rfc8445"), (5, 5), 0.02),
    ],
)
@simulated
async def test_checks_are_paced_as_the_peers_version_allows(world, dialects, pacings, ta):
    alice = await world.phone(
        "alice", "symmetric", ice__dialect=dialects[0], ice__pacing=pacings[0]
    )
    bob = await world.phone("bob", "symmetric", ice__dialect=dialects[1], ice__pacing=pacings[1])
    more = "".join(
        f"a=candidate:f{n} 1 UDP {1000 + n} 192.0.2.{n} 9 typ host\r\n" for n in range(1, 9)
    )
    edit_sdp(world, lambda text: text + more)
    world.internet.capture = packets = []

    await world.connect(alice, bob)
    await asyncio.sleep(0.45)

    times = [p.time for p in packets if p.source[0] == alice.host.ip and is_stun(p.data)]
    assert [later - earlier for earlier, later in pairwise(times)] == pytest.approx([ta] * 8)


@simulated
async def test_many_candidates_bring_no_more_than_max_pairs(world):
    alice, bob = await world.pair("symmetric", "symmetric", ice__max_pairs=20)
    more = "".join(
        f"a=candidate:f{n} 1 UDP {1000 + n} 192.0.2.1 {n} typ host\r\n" for n in range(1, 400)
    )
    edit_sdp(world, lambda text: text + more)
    world.internet.capture = packets = []

    calls = await world.connect(alice, bob)
    await calls[0].wait_ended()

    checks = [p for p in packets if p.source[0] == alice.host.ip and is_stun(p.data)]
    assert len({p.destination for p in checks}) == 20
    assert len(checks) <= 20 * 7


@simulated
async def test_unsigned_error_responses_fail_no_pair(world):
    alice, bob = await world.pair()

    def forge(packet):
        if (
            is_stun(packet.data)
            and packet.time < 1
            and (message := StunMessage.decode(packet.data)).kind is Class.SUCCESS
        ):
            return message.failure(487, "Role Conflict").encode()
        return packet.data

    world.internet.tamper = forge
    world.internet.capture = packets = []
    calls = await world.connect(alice, bob)

    assert await both_hear(*calls)
    checks = [
        StunMessage.decode(p.data)
        for p in packets
        if p.source[0] == alice.host.ip and is_stun(p.data)
    ]
    assert not [check for check in checks if Attribute.ICE_CONTROLLED in check.attributes]


@simulated
async def test_default_of_the_answer_has_the_offered_transport(world):
    alice, bob = await world.phone("alice", ice__udp=False), await world.phone("bob")

    _, incoming = await world.connect(alice, bob)

    assert incoming._session.leg.negotiation.agreed[0].transport.over_tcp
