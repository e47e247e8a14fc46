"""[MS-ICE2]."""

import asyncio
import json
import re
from random import Random

import pytest

import sdp
from ice.dialects.microsoft import (
    CANDIDATE_IDENTIFIER,
    IMPLEMENTATION_VERSION,
    MicrosoftWire,
    legacy_fingerprint,
)
from ice.stun import classic
from ice.stun.message import Attribute, Class, Method, StunMessage, is_stun
from rtp import Kind, classify
from sipua import CallError
from tests.audio import both_hear
from tests.shared import shared
from tests.sim import simulated
from tests.sim.network import NATS, Host, Nat
from tests.sim.offers import edit_sdp, final_offers
from tests.sim.peer import ScriptedPeer

MS_CANDIDATES = [  # from the offer in §4 of [MS-ICE2]
    "1 1 UDP 2130706431 192.168.2.1 50005 typ host",
    "2 1 UDP 16648703 10.101.0.57 52732 typ relay raddr 10.107.0.71 rport 50033",
    "3 1 UDP 1694234623 10.107.0.71 50033 typ srflx raddr 192.168.2.1 rport 50033",
    "4 1 TCP-ACT 1684797951 10.107.0.71 50033 typ srflx raddr 192.168.2.1 rport 50033",
]


def test_every_libnice_message_of_the_microsoft_mode_verifies():
    sessions = json.loads(shared("corpus/stun/libnice.json").read_text())["sessions"]
    packets = [p for s in sessions if s["mode"] in ("oc2007r2", "wlm2009") for p in s["packets"]]

    assert {packet["fingerprint"] for packet in packets} == {"standard", "legacy", "both"}
    for packet in packets:
        data, wire = bytes.fromhex(packet["hex"]), MicrosoftWire()
        message = wire.decode(data)
        assert (data[-4:] == legacy_fingerprint(data[:-8])) == (packet["fingerprint"] != "standard")
        if key := bytes.fromhex(packet.get("key_hex", "")):
            assert wire.verify(message, key) and not MicrosoftWire().verify(message, key + b"x")
            del (
                message.attributes[Attribute.MESSAGE_INTEGRITY],
                message.attributes[Attribute.FINGERPRINT],
            )
            assert classic.encode(message, key, fingerprint=True)[:-4] == data[:-4]


class Lync:
    """Agent L of §4, behind its NAT, played by hand in the older format. We are agent R."""

    async def call(self, world):
        nat = world.internet.public["10.107.0.71"] = Nat(
            world.internet, NATS["symmetric"], "10.107.0.71"
        )
        nat.free_port = iter([5060, 50005, 50006, 50007]).__next__
        left, right = Host(world.internet), Host(world.internet)
        left.attach("192.168.2.1", nat)
        right.attach("10.104.0.68")
        self.phone = await world.phone(host=right, ice__dialect="ms-ice2", ice__ports="50025-50025")
        self.sip, self.packets = ScriptedPeer(left), []
        self.socket = left.bind(("192.168.2.1", 50005), lambda data, _: self.packets.append(data))
        lines = [
            "a=ice-ufrag:qkEP",
            "a=ice-pwd:ed6f9GuHjLcoCN6sC/Eh7fV1",
            "a=rtmpmap:114 x-msrta/16000",
        ]
        lines += [f"a=candidate:{line}" for line in MS_CANDIDATES]
        self.sip.request(
            "INVITE",
            self.phone,
            self.sip.sdp("114 0 101", *lines, address="10.101.0.57", port=52732),
        )
        self.call = await self.phone.next_call()
        await self.call.answer()
        self.accepted = await self.sip.expect(200, skip=[180])
        self.sip.request("ACK", self.accepted)
        self.answer = sdp.parse(self.accepted.body).media[0]
        return self

    async def check(self, more=(), *, without=(), key=None):
        attributes = {
            Attribute.USERNAME: f"{self.answer.ice_ufrag}:qkEP".encode(),
            Attribute.PRIORITY: (1862270719).to_bytes(4),
            Attribute.ICE_CONTROLLING: bytes(8),
            CANDIDATE_IDENTIFIER: b"1\0\0\0",
            IMPLEMENTATION_VERSION: (2).to_bytes(4),
        } | dict(more)
        request = StunMessage(
            Method.BINDING,
            Class.REQUEST,
            len(self.packets).to_bytes(12),
            {n: v for n, v in attributes.items() if n not in without},
        )
        key = (
            None if Attribute.MESSAGE_INTEGRITY in without else key or self.answer.ice_pwd.encode()
        )
        self.socket.send(
            classic.encode(request, key, fingerprint=Attribute.FINGERPRINT not in without),
            ("10.104.0.68", 50025),
        )
        await asyncio.sleep(0.1)
        return [m for m in self.messages() if m.transaction_id == request.transaction_id]

    def messages(self):
        return [MicrosoftWire().decode(data) for data in self.packets if is_stun(data)]

    async def connect(self):
        (response,) = await self.check(
            {Attribute.USE_CANDIDATE: b"", 0x8037: bytes(4), 0x8039: bytes(40)}
        )
        (theirs,) = [m for m in self.messages() if m.kind is Class.REQUEST]
        success = MicrosoftWire().success(theirs, ("10.104.0.68", 50025))
        self.socket.send(
            classic.encode(success, b"ed6f9GuHjLcoCN6sC/Eh7fV1", fingerprint=True),
            ("10.104.0.68", 50025),
        )
        await self.phone.event("ice.selected")
        return response, theirs

    def final_offer(self, port=50005):
        lines = [
            "a=ice-ufrag:32sD",
            "a=ice-pwd:YF9/OwRcN/pXUglBv1c+5QMu",
            "a=remote-candidates:1 10.104.0.68 50025",
        ]
        related = "raddr 192.168.2.4 rport 50005"
        lines.append(f"a=candidate:7 1 UDP 1862270719 10.107.0.71 {port} typ prflx {related}")
        return self.sip.request(
            "INVITE",
            self.accepted,
            self.sip.sdp("114 0 101", *lines, address="10.107.0.71", port=port, version=2),
        )


@simulated
async def test_example_of_ms_ice2(world):
    lync = await Lync().call(world)
    assert [
        line.split(maxsplit=1)[1].split()[:2] + line.split()[4:8]
        for line in lync.answer.attributes("candidate")
    ] == [
        ["1", "UDP", "10.104.0.68", "50025", "typ", "host"],
        ["1", "TCP-ACT", "10.104.0.68", "50025", "typ", "srflx"],
        ["2", "TCP-ACT", "10.104.0.68", "50025", "typ", "srflx"],
    ]

    response, check = await lync.connect()
    lync.final_offer()
    lync.sip.request("ACK", accepted := await lync.sip.expect(200))

    assert classic.verify(response, lync.answer.ice_pwd.encode()) and classic.verify(
        check, b"ed6f9GuHjLcoCN6sC/Eh7fV1"
    )
    assert response.address(Attribute.XOR_MAPPED_ADDRESS) == ("10.107.0.71", 50005)
    assert set(response.attributes) == {
        0x20,
        0x06,
        0x08,
        IMPLEMENTATION_VERSION,
        Attribute.FINGERPRINT,
    }
    assert (
        check.attributes[CANDIDATE_IDENTIFIER].rstrip(b"\0").decode()
        == lync.answer.candidates[0].foundation
    )
    final = sdp.parse(accepted.body).media[0]
    assert [c.transport_address for c in final.candidates] == [("10.104.0.68", 50025)]
    assert (final.remote_candidates, final.ice_ufrag) == (
        [(1, "10.107.0.71", 50005)],
        lync.answer.ice_ufrag,
    )
    lync.packets.clear()
    for _ in range(2):
        lync.socket.send(MicrosoftWire().keepalive(Random(0)), ("10.104.0.68", 50025))
        await asyncio.sleep(20)
    assert [m.attributes for m in lync.messages()] == [{Attribute.MESSAGE_INTEGRITY: bytes(20)}] * 2
    assert classify(lync.packets[-1]) is Kind.RTP and not lync.phone.events("ice.restarted")
    with pytest.raises(CallError, match="has no restart"):
        await lync.call.restart_ice()


@simulated
async def test_final_offer_with_an_unknown_pair_fails_the_call(world):
    lync = await Lync().call(world)
    await lync.connect()

    offer = lync.final_offer(port=4711)

    lync.sip.acknowledge_failure(offer, await lync.sip.expect(488))
    assert (await lync.call.wait_ended()).reason == "ice-failed"


@simulated
async def test_final_answer_with_another_pair_fails_the_call(world):
    phones = await world.pair(ice__dialect="ms-ice2")
    edit_sdp(
        world,
        lambda text: (
            re.sub(r"(remote-candidates:1 \S+) \d+", r"\1 4711", text)
            if phones[1].host.ip in text[:60]
            else text
        ),
    )

    calls = await world.connect(*phones)

    assert "names another pair" in (await calls[0].wait_ended()).explanation


@pytest.mark.parametrize(
    ("arguments", "codes"),
    [
        ({"without": [Attribute.USERNAME]}, []),
        ({"more": {Attribute.USERNAME: b"nope:qkEP"}}, []),
        ({"without": [Attribute.FINGERPRINT]}, []),
        ({"without": [Attribute.MESSAGE_INTEGRITY]}, [401]),
        ({"key": b"wrong"}, [431]),
        ({"key": b"wrong", "without": [CANDIDATE_IDENTIFIER]}, []),
        ({"more": {0x8039: bytes(44)}}, [None]),
    ],
)
@simulated
async def test_validation_of_microsoft_checks(world, arguments, codes):
    lync = await Lync().call(world)

    responses = await lync.check(**arguments)

    assert [response.error_code for response in responses] == codes
    assert all(
        response.attributes[Attribute.USERNAME].rstrip(b"\0").endswith(b":qkEP")
        for response in responses
    )


@simulated
async def test_formats_are_all_sent_until_the_peer_shows_its_own(world):
    alice, bob = await world.pair(ice__dialect="ms-ice2")
    world.internet.capture = packets = []
    await world.connect(alice, bob)
    await asyncio.sleep(30)

    key = sdp.parse(world.proxy.requests("INVITE")[0].body).media[0].ice_pwd.encode()
    sent = [
        MicrosoftWire().decode(p.data)
        for p in packets
        if p.source[0] == bob.host.ip and is_stun(p.data)
    ]
    keepalive = {Attribute.MESSAGE_INTEGRITY: bytes(20)}
    checks = [m for m in sent if m.kind is Class.REQUEST and m.attributes != keepalive]
    first = [m for m in checks if m.transaction_id == checks[0].transaction_id]
    assert classic.verify(first[0], key) and first[-1].verify(key)
    assert all(m.verify(key) and CANDIDATE_IDENTIFIER not in m.attributes for m in checks[-8:]), (
        "consent"
    )


@pytest.mark.parametrize("nats", [("udp-blocked", "none"), ("none", "udp-blocked")])
@pytest.mark.parametrize(
    "udp", [(False, False), "regular behind the NAT"], ids=["TCP only", "mixed"]
)
@simulated
async def test_microsoft_over_tcp(world, nats, udp):
    phones = [
        await world.phone(
            user, nat, ice__dialect="ms-ice2", ice__udp=udp != (False, False) and nat != "none"
        )
        for user, nat in zip(("alice", "bob"), nats, strict=True)
    ]

    calls = await world.connect(*phones)
    await asyncio.sleep(20)

    assert await both_hear(*calls) and calls[0].stats.round_trip_ms
    assert len(final_offers(world)) == 1
    public = next(sdp.parse(m.body) for m in world.proxy.seen if b"TCP-PASS" in m.body)
    candidates = public.media[0].candidates
    assert {(c.transport, c.component) for c in candidates} == {
        (t, n) for t in ("tcp-act", "tcp-pass") for n in (1, 2)
    }
    assert {c.transport_address for c in candidates} == {
        public.destination_of(public.media[0], n) for n in (1, 2)
    }


@simulated
async def test_microsoft_limits_and_timer(world):
    host = world.host("symmetric")
    for number in range(45):
        world.link(host, "symmetric", f"eth{number + 1}")
    alice = await world.phone(
        "alice", host=host, tcp=True, ice__dialect="ms-ice2", ice__max_pairs=500
    )
    bob = await world.phone("bob", "symmetric", tcp=True, ice__dialect="ms-ice2")

    await world.connect(alice, bob)
    start = world.loop.time()
    await alice.event("ice.failed")

    assert (
        len(
            {
                c.foundation
                for c in sdp.parse(world.proxy.requests("INVITE")[0].body).media[0].candidates
            }
        )
        == 40
    )
    assert world.loop.time() - start == pytest.approx(10, abs=0.1)


@simulated
async def test_microsoft_sends_no_checks_to_a_lite_peer(world):
    phone, peer = await world.phone(ice__dialect="ms-ice2"), world.peer()
    call = phone.dial(peer.uri)
    lines = [
        "a=ice-lite",
        "a=ice-ufrag:lite",
        "a=ice-pwd:" + "p" * 22,
        f"a=candidate:1 1 UDP 1 {peer.ip} 6060 typ host",
    ]

    peer.reply(await peer.expect("INVITE"), 200, peer.sdp("0", *lines))
    await call.wait_connected()
    await asyncio.sleep(1)

    assert [classify(data) for data, _ in peer.media[:3]] == [Kind.STUN, Kind.RTP, Kind.RTP]
    assert StunMessage.decode(peer.media[0][0]).kind is Class.REQUEST
