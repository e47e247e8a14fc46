"""What a peer's candidates can make us send to third parties (RFC 8445 §19.5.1, RFC 7675)."""

import asyncio

import pytest

import sdp
from ice.stun.message import Attribute, Class, Method, StunMessage, is_stun
from tests.sim import simulated

VICTIM = "192.0.2."
BURST, RATE = 100_000, 2_000  # bytes, and bytes a second, as docs/nat.md states them
UDP, TCP = (
    "UDP {priority} {ip} {port} typ host",
    "TCP {priority} {ip} {port} typ host tcptype passive",
)
NAME = "UDP {priority} h{port}.example.org {port} typ host"


def credentials(generation):
    """The longest fragment makes the largest checks."""
    return f"a=ice-ufrag:{generation:x>256}", f"a=ice-pwd:{generation:p>22}"


def candidates(count, first=0, form=UDP):
    return [
        f"a=candidate:{n} 1 "
        + form.format(priority=1000 + n, ip=f"{VICTIM}{1 + n % 250}", port=1024 + n)
        for n in range(first, first + count)
    ]


def offer(peer, lines, generation=1, streams=1, more=(), **where):
    where = {"address": "0.0.0.0", "port": 9} | where
    ice = ["a=ice-options:ice2 trickle", "a=ice-pacing:5", *credentials(generation), *more]
    head, _, media = peer.sdp("0", "a=rtcp-mux", *lines, version=generation, **where).partition(
        "m="
    )
    return head + "".join(f"{line}\r\n" for line in ice) + f"m={media}" * streams


class Scene:
    """A call from a scripted peer, and all that the callee then sends to others."""

    def __init__(self, world, phone):
        self.world, self.phone, self.peer = world, phone, world.peer()
        self.connections, self.lookups = [], []
        world.internet.capture = []
        connect, resolve = phone.host.connect, phone.host.resolve
        phone.host.connect = lambda *a, **k: self.connections.append(a[1]) or connect(*a, **k)
        phone.host.resolve = lambda *a: self.lookups.append(a[0]) or resolve(*a)

    async def invite(self, *arguments, **options):
        self.peer.request("INVITE", self.phone, offer(self.peer, *arguments, **options))
        self.call = await self.phone.next_call()
        self.answering = asyncio.ensure_future(self.call.answer())
        self.dialog = await self.peer.expect(200, skip=(100, 180))
        self.peer.request("ACK", self.dialog)
        await self.answering
        answer = sdp.parse(self.dialog.body)
        self.ours = answer.ice_of(answer.media[0])

    async def reinvite(self, *arguments, **options):
        self.peer.request("INVITE", self.dialog, offer(self.peer, *arguments, **options))
        self.peer.request("ACK", await self.peer.expect(200))

    def check_from(self, source, *more):
        """A check with the right credentials, whose source address may be forged."""
        ours = self.ours.credentials
        attributes = {
            Attribute.USERNAME: f"{ours.ufrag}:{1:x>256}".encode(),
            Attribute.PRIORITY: (1).to_bytes(4),
        } | dict.fromkeys(more, b"")
        request = StunMessage(
            Method.BINDING, Class.REQUEST, self.world.rng.randbytes(12), attributes
        )
        destination = self.ours.candidates[0].transport_address
        self.world.internet.send(None, source, destination, request.encode(ours.key))

    def sent(self, prefix=VICTIM):
        return [p for p in self.world.internet.capture if p.destination[0].startswith(prefix)]

    def assert_bounded(self):
        """Nothing but STUN, and in any stretch of time no more checks than the allowance."""
        assert self.sent() and all(is_stun(p.data) for p in self.sent())
        checks = [p for p in self.sent() if StunMessage.decode(p.data).kind is Class.REQUEST]
        owed = before = 0
        for packet in checks:
            owed = max(0, owed - RATE * (packet.time - before))
            assert owed <= BURST + 1
            owed, before = owed + len(packet.data), packet.time


async def scene(world, **settings):
    return Scene(world, await world.phone(**settings))


@pytest.mark.parametrize(("count", "streams"), [(300, 1), (30, 10)])
@simulated
async def test_one_invite(world, count, streams):
    s = await scene(world)

    await s.invite(candidates(count), streams=streams)
    await s.call.wait_ended()

    s.assert_bounded()
    assert len({(p.source, p.destination) for p in s.sent()}) <= 100


@simulated
async def test_a_run_of_restarts(world):
    s = await scene(world)
    await s.invite(candidates(100))

    for generation in range(2, 22):
        await asyncio.sleep(1.6)
        await s.reinvite(candidates(100), generation)
    await s.call.wait_ended()

    s.assert_bounded()


@simulated
async def test_trickled_candidates(world):
    s = await scene(world)
    await s.invite([], more=["a=mid:0"])

    for first in range(0, 400, 20):
        lines = [*credentials(1), "m=audio 9 RTP/AVP 0", "a=mid:0", *candidates(20, first), ""]
        body = "\r\n".join(lines)
        s.peer.request("INFO", s.dialog, body, Content_Type="application/trickle-ice-sdpfrag")
        await s.peer.expect(200)
        await asyncio.sleep(5 if first < 200 else 0)
    await s.call.wait_ended()

    s.assert_bounded()
    assert len({p.destination for p in s.sent()}) == 100


@simulated
async def test_checks_with_forged_sources(world):
    s = await scene(world)
    await s.invite([])

    for port in range(1024, 1224):
        s.check_from((f"{VICTIM}1", port), Attribute.USE_CANDIDATE)
    await s.call.wait_ended()

    s.assert_bounded()


@pytest.mark.parametrize(("form", "cost"), [(TCP, 344), (NAME, 1000)], ids=["tcp", "names"])
@simulated
async def test_connections_and_lookups_in_a_run_of_restarts(world, form, cost):
    s = await scene(world)
    await s.invite(candidates(100, form=form))

    for generation in range(2, 22):
        await asyncio.sleep(0.6)
        await s.reinvite(candidates(100, 100 * generation, form), generation)
    seconds = world.loop.time()

    count = len(s.connections if form is TCP else s.lookups)
    assert 0 < count <= (BURST + RATE * seconds) / cost + 1


@simulated
async def test_permissions_do_not_pile_up_in_a_run_of_restarts(world):
    s = await scene(world, turn=True, ice__relay_only=True, ice__timeout=300)
    await s.invite([])
    for generation in range(2, 10):
        lines = [line.replace(VICTIM, f"10.9.{generation}.") for line in candidates(100)]
        await s.reinvite(lines, generation)
    await asyncio.sleep(200)
    before = world.turn.answers["CREATE_PERMISSION", None]

    await asyncio.sleep(60)

    assert 100 <= world.turn.answers["CREATE_PERMISSION", None] - before <= 300


@simulated
async def test_addresses_that_are_never_contacted(world):
    s = await scene(world)
    host = s.phone.host
    host.links = {"2001:db8::1": ("eth1", None)} | host.links
    ips = [
        "224.0.0.1",
        "255.255.255.255",
        "127.0.0.1",
        "0.0.0.0",
        "169.254.0.9",
        "ff02::1",
        "::1",
        "::",
        "fe80::1",
    ]
    ips.append("::ffff:127.0.0.1")
    world.internet.names = {f"h{n}.example.org": [ip] for n, ip in enumerate(ips)}
    places = [(name, 5000) for name in [*ips, *world.internet.names]] + [(f"{VICTIM}1", 0)]

    await s.invite(
        [
            f"a=candidate:{n} 1 " + form.format(priority=1, ip=ip, port=port)
            for n, (ip, port) in enumerate(places)
            for form in (UDP, TCP)
        ]
    )
    await s.call.wait_ended()

    assert {p.destination[0] for p in s.sent("")} == {s.peer.ip, s.phone.host.ip}
    assert s.lookups and not s.connections


@pytest.mark.parametrize("mode", ["full", "lite"])
@simulated
async def test_a_final_offer_sends_no_media_to_an_address_that_was_never_heard(world, mode):
    s = await scene(world, ice__mode=mode)
    where = {"address": f"{VICTIM}1", "port": 1024}
    await s.invite(candidates(1), **where)
    ours = s.ours.candidates[0]

    await s.reinvite([*candidates(1), f"a=remote-candidates:1 {ours.address} {ours.port}"], **where)
    await asyncio.sleep(2)

    assert all(is_stun(p.data) for p in s.sent())
    assert not s.phone.events("ice.selected")


@pytest.mark.parametrize("dialect", ["rfc8445", "ms-ice2", "draft-03"])
@simulated
async def test_responses_to_strangers_are_single_and_small(world, dialect):
    alice, bob = await world.pair(ice__dialect=dialect)
    await world.connect(alice, bob)
    ours = (await alice.event("ice.selected")).local
    stranger, answers, answered = world.host(), [], 0
    socket = stranger.bind((stranger.ip, 0), lambda data, _: answers.append(data))
    unknown = dict.fromkeys(range(0x7000, 0x7040), b"")

    for attributes in ({}, {Attribute.USERNAME: b"x" * 500}, unknown):
        for key, fingerprint in ((None, False), (None, True), (b"wrong", True)):
            request = StunMessage(Method.BINDING, Class.REQUEST, bytes(12), attributes)
            socket.send(request.encode(key, fingerprint=fingerprint), (ours.address, ours.port))
            await asyncio.sleep(0.05)
            assert len(answers) <= 1 and all(len(data) <= 48 for data in answers)
            answered += len(answers)
            answers.clear()

    assert answered or dialect == "ms-ice2", "which drops what is not meant for it"
