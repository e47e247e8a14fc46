"""draft-ietf-mmusic-ice-03."""

import asyncio
import hmac
from itertools import pairwise

import pytest

import sdp
from ice.dialects import DIALECTS
from ice.stun import classic
from ice.stun.message import Attribute, Class, Method, StunMessage, is_stun
from tests.audio import both_hear
from tests.sim import simulated
from tests.sim.network import Host
from tests.sim.peer import ScriptedPeer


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
            (at, StunMessage.decode(d, classic=True))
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
    request = StunMessage(Method.BINDING, Class.REQUEST, bytes(12), attributes, b"2004")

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


@simulated
async def test_draft_03_asks_each_server_from_a_socket_of_its_own(world):
    servers = [world.turn.host.ip, world.another_turn().host.ip]
    settings = {"turn": True, "ice__stun": servers, "ice__dialect": "draft-03"}
    phone, peer = await world.phone(nat="port-restricted", **settings), world.peer()
    world.internet.capture = packets = []

    phone.dial(peer.uri)
    lines = sdp.parse((await peer.expect("INVITE")).body).media[0].attributes("candidate")

    asked = {
        (p.source, p.destination, StunMessage.decode(p.data).method)
        for p in packets
        if p.source[0] == phone.host.ip and p.destination[0] in servers
    }
    sockets = {source for source, _, _ in asked}
    listed = {(w[n], int(w[n + 1])) for w in map(str.split, lines) for n in (4, 8)}
    assert len(sockets) == len(asked) == 6, "two Bindings and an allocation, for RTP and RTCP"
    assert len(listed) == 8 and not sockets & listed


@pytest.mark.parametrize(("ports", "sockets"), [("40000-40003", 4), ("40000-40001", 2)])
@simulated
async def test_draft_03_shares_a_socket_only_where_the_ports_run_out(world, ports, sockets):
    nats = "port-restricted", "port-restricted"
    phones = await world.pair(*nats, stun=True, ice__dialect="draft-03", ice__ports=ports)

    calls = await world.connect(*phones)
    await asyncio.sleep(10)

    assert await both_hear(*calls)
    assert sum(port in range(40000, 40004) for _, port in phones[0].host.udp) == sockets


@simulated
async def test_draft_03_identifiers_are_unique_in_the_session(world):
    calls = await world.connect(*await world.pair(ice__dialect="draft-03"))

    await calls[0].add_stream()
    await calls[0].restart_ice()

    offered = [media for r in world.proxy.requests("INVITE") for media in sdp.parse(r.body).media]
    lines = {line for media in offered for line in media.attributes("candidate")}
    assert len({line.split()[0] for line in lines}) == len(lines) == 4
