"""[MS-ICE2] and draft-ietf-mmusic-ice-03."""

import asyncio
import hmac
import json
import re
from itertools import pairwise
from random import Random

import pytest

import sdp
from ice.dialects import DIALECTS
from ice.dialects.microsoft import (
    CANDIDATE_IDENTIFIER,
    IMPLEMENTATION_VERSION,
    MicrosoftWire,
    legacy_fingerprint,
)
from ice.stun import classic
from ice.stun.message import Attribute, Class, Message, Method, is_stun
from rtp import Kind, classify
from sipua import CallError
from tests.audio import both_hear
from tests.shared import shared
from tests.sim import simulated
from tests.sim.network import NATS, Host, Nat
from tests.sim.peer import ScriptedPeer
from tests.sim.test_calls import final_offers
from tests.sim.test_ice_offers import edit_sdp

OLD = ["ms-ice2", "draft-03"]
MS_CANDIDATES = [  # from the offer in §4 of [MS-ICE2]
    "1 1 UDP 2130706431 192.168.2.1 50005 typ host",
    "2 1 UDP 16648703 10.101.0.57 52732 typ relay raddr 10.107.0.71 rport 50033",
    "3 1 UDP 1694234623 10.107.0.71 50033 typ srflx raddr 192.168.2.1 rport 50033",
    "4 1 TCP-ACT 1684797951 10.107.0.71 50033 typ srflx raddr 192.168.2.1 rport 50033",
]


@pytest.mark.parametrize("dialect", OLD)
@pytest.mark.parametrize(
    "nats",
    [
        ("none", "symmetric"),
        ("port-restricted", "port-restricted"),
        ("symmetric", "full-cone"),
        ("symmetric", "symmetric"),
    ],
)
@simulated
async def test_call_across_nats(world, dialect, nats):
    phones = await world.pair(*nats, turn=True, ice__dialect=dialect)

    calls = await world.connect(*phones)
    assert await both_hear(*calls)
    await calls[1].hold()
    await asyncio.sleep(100)
    await calls[1].resume()
    await asyncio.sleep(15)

    assert await both_hear(*calls)
    assert len(final_offers(world)) == (dialect == "ms-ice2")
    assert calls[0].stats.round_trip_ms and not any(b"rtcp-mux" in m.body for m in world.proxy.seen)
    relayed = any(
        "relay" in (e.local.type, e.remote.type) or e.remote.address == world.turn.host.ip
        for p in phones
        for e in {e.component: e for e in p.events("ice.selected")}.values()
    )
    assert relayed == (nats == ("symmetric", "symmetric"))


@pytest.mark.parametrize("dialect", OLD)
@pytest.mark.parametrize("old_calls", [True, False])
@simulated
async def test_old_dialect_is_spoken_only_where_it_is_named(world, dialect, old_calls):
    old, new = await world.phone("old", ice__dialect=dialect), await world.phone("new")
    world.internet.capture = packets = []

    calls = await world.connect(*((old, new) if old_calls else (new, old)))

    assert await both_hear(*calls)
    remarks = [
        (event.dialect, f"--dialect {dialect}" in event.explanation)
        for event in new.events("ice.dialect")
    ]
    assert remarks == ([(dialect, True)] if old_calls else [])
    assert bool(new.events("ice.selected")) == (not old_calls or dialect == "ms-ice2")
    from_new = [
        Message.decode(p.data) for p in packets if p.source[0] == new.host.ip and p.data[0] < 4
    ]
    assert not any(IMPLEMENTATION_VERSION in message.attributes for message in from_new)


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
        request = Message(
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
    checks = [message for message in sent if message.kind is Class.REQUEST]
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
    assert Message.decode(peer.media[0][0]).kind is Class.REQUEST


class Initiator:
    """The initiator of §5.3.4 with its addresses A and B, played by hand. We are the responder."""

    A, B = ("10.0.1.1", 38746), ("192.0.2.77", 44634)
    LINES = (
        "a=candidate:a 0.4 asd9f8f8== 9asfhfvva9==affahnz 10.0.1.1 38746",
        "a=candidate:b 0.2 xcyca87sbb f99fhaz0ftrafdgl99d 192.0.2.77 44634",
    )

    async def call(self, world):
        self.world, self.requests, self.sockets = world, [], {}
        for address in (self.A, self.B):
            (host := Host(world.internet)).attach(address[0])
            self.sockets[address] = host.bind(
                address, lambda d, s, a=address: self.requests.append((world.loop.time(), a, d))
            )
        (own := Host(world.internet)).attach("10.0.1.76")
        self.phone = await world.phone(host=own, ice__dialect="draft-03", ice__ports="43443-43443")
        self.sip = ScriptedPeer(host)
        self.sip.request("INVITE", self.phone, self.sip.sdp("0", *self.LINES, port=44634))
        await (await self.phone.next_call()).answer()
        self.sip.request("ACK", accepted := await self.sip.expect(200, skip=[180]))
        self.accepted, (self.line,) = (
            accepted,
            sdp.parse(accepted.body).media[0].attributes("candidate"),
        )
        await asyncio.sleep(0.05)
        return self

    def stun(self, address):
        return [
            (at, Message.decode(d, classic=True))
            for at, a, d in self.requests
            if a == address and d[0] < 2
        ]

    def media_goes_to(self):
        return next((address for _, address, data in self.requests[::-1] if data[0] == 0x80), None)

    async def answer(self, address, code=None):
        request = [m for _, m in self.stun(address) if m.kind is Class.REQUEST][-1]
        key = self.LINES[address == self.B].split()[3].encode()
        response = (
            request.failure(code, "Text")
            if code
            else request.success().set_address(1, ("10.0.1.76", 43443))
        )
        self.sockets[address].send(
            classic.encode(response, None if code else key, fingerprint=False), ("10.0.1.76", 43443)
        )
        await asyncio.sleep(0.1)


@simulated
async def test_example_of_draft_03(world):
    peer = await Initiator().call(world)
    _, _, fragment, password, *address = peer.line.split()

    assert address == ["10.0.1.76", "43443"] and len(password) >= 22
    (_, _, data), (_, request) = peer.requests[0], peer.stun(peer.A)[0]
    assert request.attributes[Attribute.USERNAME].rstrip(b"\0") == b"asd9f8f8==" + fragment.encode()
    assert data[-20:] == hmac.digest(b"9asfhfvva9==affahnz", data[:-24].ljust(64, b"\0"), "sha1")
    assert not is_stun(data) and peer.media_goes_to() is None
    await peer.answer(peer.B)
    assert peer.media_goes_to() == peer.B
    await peer.answer(peer.A)
    await asyncio.sleep(1.7)
    assert peer.media_goes_to() == peer.B, "a better connection waits for two seconds"
    await asyncio.sleep(0.4)
    assert peer.media_goes_to() == peer.A

    peer.sip.request(
        "UPDATE",
        peer.accepted,
        peer.sip.sdp(
            "0", peer.LINES[0].replace("10.0.1.1 38746", "10.0.1.1 5"), peer.LINES[1], port=44634
        ),
    )
    await peer.sip.expect(200)
    await asyncio.sleep(0.1)
    assert peer.media_goes_to() == peer.B, "§9.3: a candidate that is no longer listed is BAD"


@simulated
async def test_draft_03_state_machine(world):
    peer = await Initiator().call(world)

    await peer.answer(peer.A, 430)
    await peer.answer(peer.B, 400)
    await peer.phone.event("ice.failed")

    first, *again = peer.stun(peer.A)
    retried = [
        at
        for at, m in again
        if m.transaction_id
        == next(m for _, m in again if m.transaction_id != first[1].transaction_id).transaction_id
    ]
    assert retried[0] - first[0] < 0.15
    assert [round(b - a, 1) for a, b in pairwise(retried)] == [
        0.1,
        0.2,
        0.4,
        0.8,
        1.6,
        1.6,
        1.6,
        1.6,
    ]
    assert 48 < again[-1][0] - first[0] < 50.2
    assert len({m.transaction_id for _, m in peer.stun(peer.B)}) == 1


@pytest.mark.parametrize(
    ("username", "key", "more", "code"),
    [
        ("{}xcyca87sbb", None, {}, None),
        ("{}unknown", None, {}, 430),
        ("unknownxcyca87sbb", None, {}, 400),
        ("{}xcyca87sbb", b"wrong", {}, 431),
        ("{}xcyca87sbb", None, {3: b"\0\0\0\x02"}, 400),
        ("", None, {}, 432),
    ],
)
@simulated
async def test_draft_03_responses(world, username, key, more, code):
    peer = await Initiator().call(world)
    _, _, fragment, password, *_ = peer.line.split()
    attributes = {Attribute.USERNAME: username.format(fragment).encode(), **more}
    request = Message(Method.BINDING, Class.REQUEST, bytes(12), attributes, b"2004")

    peer.sockets[peer.B].send(
        classic.encode(request, key or password.encode(), fingerprint=False), ("10.0.1.76", 43443)
    )
    await asyncio.sleep(0.1)

    (response,) = [m for _, m in peer.stun(peer.B) if m.cookie == b"2004"]
    assert response.error_code == code
    assert code or (
        response.address(Attribute.MAPPED_ADDRESS) == peer.B
        and classic.verify(response, password.encode())
    )


def test_draft_03_rtcp_address_may_be_left_out():
    description = DIALECTS["draft-03"].read(
        ["1 1.0 u p 192.0.2.1 4000 v q", "2 0.5 u p 192.0.2.1 99999", "junk"], None
    )

    assert [(c.component, c.port) for c in description.candidates] == [(1, 4000), (2, 4001)]


@simulated
async def test_draft_03_restart_is_new_fragments(world):
    calls = await world.connect(
        *await world.pair("port-restricted", "port-restricted", stun=True, ice__dialect="draft-03")
    )
    assert await both_hear(*calls)

    await calls[1].restart_ice()
    await asyncio.sleep(10)

    assert await both_hear(*calls) and calls[0].stats.packets_lost == 0
