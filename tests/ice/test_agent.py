"""The agent alone, on the simulated network."""

import asyncio
from dataclasses import replace
from itertools import pairwise

import pytest

import sdp
from ice import Candidate, Credentials, Description, IceConfig
from ice.agent import Agent
from ice.checks.pair import PairState
from ice.events import Selected
from ice.sessions.session import SessionState
from ice.stun.message import Attribute, Class, Method, StunMessage
from ice.stun.server import StunServer
from tests.sim import simulated
from tests.sim.network import NATS, Host, Nat

PEER = Credentials("peer", "p" * 22)


class Side:
    def __init__(self, world, host=None, env=None, **settings):
        self.host = host or world.host()
        self.env, self.config = env or world.environment(self.host), IceConfig(**settings)
        self.events, self.data = [], []
        self.agent = Agent(self.env, self.config, self.events.append)

    async def gather(self, components=(1,), index=0, credentials=None):
        stream, done = (
            self.agent.add_stream(
                index,
                self.agent.new_gatherer(),
                credentials,
                lambda *packet: self.data.append(packet),
            ),
            asyncio.Event(),
        )
        stream.gatherer.gather(components, done.set)
        await done.wait()
        self.stream = stream
        return self.agent.describe(stream)

    def start(self, remote, *, initiating, components=(1,), index=0):
        if initiating:
            self.agent.initiate()
        self.agent.meet(remote, initiating=initiating)
        self.agent.streams[index].start(remote, components)

    @property
    def selected(self):
        return [(e.local, e.remote) for e in self.events if isinstance(e, Selected)]


class Prober:
    """Sends checks by hand."""

    def __init__(self, world, target):
        self.host, self.target, self.received = world.host(), target, []
        self.socket = self.host.bind(
            (self.host.ip, 0), lambda data, _: self.received.append(StunMessage.decode(data))
        )

    def candidate(self, priority):
        return Candidate(str(priority), 1, "udp", priority, *self.socket.address, "host")

    async def check(self, more=(), *, username=None, key=None):
        credentials = self.target.credentials
        attributes = {
            Attribute.USERNAME: username or f"{credentials.ufrag}:peer".encode(),
            Attribute.PRIORITY: bytes(4),
        }
        request = StunMessage(
            Method.BINDING, Class.REQUEST, len(self.received).to_bytes(12), attributes | dict(more)
        )
        self.socket.send(
            request.encode(key or credentials.key), self.target.candidates[0].transport_address
        )
        await asyncio.sleep(0.1)
        return next((m for m in self.received if m.transaction_id == request.transaction_id), None)

    async def answer_checks(self):
        for request in [m for m in self.received if m.kind is Class.REQUEST]:
            address = self.target.candidates[0].transport_address
            self.socket.send(
                request.success()
                .set_address(Attribute.XOR_MAPPED_ADDRESS, address)
                .encode(PEER.key),
                address,
            )
        await asyncio.sleep(0.1)


@simulated
async def test_worked_example_of_the_draft(world):
    """draft-keranen-mmusic-rfc5245bis-00 §17, with its addresses, ports and credentials."""
    nat = world.internet.public["192.0.2.3"] = Nat(
        world.internet, NATS["address-restricted"], "192.0.2.3"
    )
    nat.free_port = lambda: 45664
    hosts = [Host(world.internet) for _ in range(3)]
    for host, link in zip(hosts, [("10.0.1.1", nat), ("192.0.2.1",), ("192.0.2.2",)], strict=True):
        host.attach(*link)
    StunServer(hosts[2], ("192.0.2.2", 3478))
    left = Side(world, hosts[0], stun="192.0.2.2", ports="8998-8998", dialect="rfc5245")
    right = Side(world, hosts[1], stun="192.0.2.2", ports="3478-3478", dialect="rfc5245")
    world.internet.capture = packets = []

    offer = await left.gather(credentials=Credentials("8hhY", "asd88fgpdd777uzjYhagZg"))
    answer = await right.gather(credentials=Credentials("9uB6", "YH75Fviy6338Vbrhrlp8Yh"))

    assert [str(c).split(maxsplit=1)[1] for c in offer.candidates + answer.candidates] == [
        "1 UDP 2130706431 10.0.1.1 8998 typ host",
        "1 UDP 1694498815 192.0.2.3 45664 typ srflx raddr 10.0.1.1 rport 8998",
        "1 UDP 2130706431 192.0.2.1 3478 typ host",  # R's reflexive candidate is redundant
    ]
    assert offer.candidates[0].foundation != offer.candidates[1].foundation
    media = sdp.Media.create("audio", 45664, "RTP/AVP", ["0"])
    media.candidates, media.ice_ufrag, media.ice_pwd = (
        offer.candidates,
        "8hhY",
        offer.credentials.password,
    )
    right.start(sdp.SessionDescription().ice_of(media), initiating=False)
    left.start(answer, initiating=True)

    # The draft prints half of what its own formula gives: it multiplies by 2^31, not 2^32.
    halves = [
        [f"{c.priority(p) / 2:.5E}" for p in c]
        for c in (s.stream.session.checklist for s in (left, right))
    ]
    assert halves == [["4.57566E+18"], ["4.57566E+18", "3.63891E+18"]]
    await asyncio.sleep(1)
    first = next(p for p in packets[4:] if p.source == ("192.0.2.1", 3478))
    assert first.destination == ("10.0.1.1", 8998), "message 9, which is dropped"
    assert StunMessage.decode(first.data).attributes[Attribute.USERNAME] == b"8hhY:9uB6"
    assert left.selected == [(offer.candidates[1], answer.candidates[0])]
    assert right.selected == [(answer.candidates[0], offer.candidates[1])]
    assert (str(left.agent.role), str(right.agent.role)) == ("controlling", "controlled")
    left.agent.close()
    right.agent.close()


@simulated
async def test_first_states_are_those_of_table_1(world):
    """RFC 8445 §6.1.2.6."""
    side = Side(world)
    rows = [(1, 2, 3), (1, 2, 3, 4), (1, 5)]
    for index in range(3):
        await side.gather(index=index)
    for index, row in enumerate(rows):
        candidates = tuple(
            Candidate(f"f{n}", 1, "udp", 100 - n, "192.0.2.1", 10 * n + index, "host") for n in row
        )
        side.start(Description(PEER, candidates), initiating=True, index=index)

    await asyncio.sleep(1)

    frozen = [
        [p.state is PairState.FROZEN for p in s.session.checklist]
        for s in side.agent.streams.values()
    ]
    assert frozen == [[False] * 3, [True, True, True, False], [True, False]]
    side.agent.close()


@simulated
async def test_rtcp_is_checked_first_on_the_foundation_that_worked(world):
    host = world.host("port-restricted")
    one, other = Side(world, host, stun=world.turn.host.ip), Side(world)
    offer, answer = await one.gather((1, 2)), await other.gather((1, 2))
    world.internet.capture = packets = []

    other.start(offer, initiating=False, components=(1, 2))
    one.start(answer, initiating=True, components=(1, 2))
    await asyncio.sleep(1)

    rtcp = {c.transport_address: c.type for c in offer.candidates if c.component == 2}
    assert next(rtcp[p.destination] for p in packets if p.destination in rtcp) == "srflx"
    assert one.stream.state is other.stream.state is SessionState.COMPLETED
    one.agent.close()
    other.agent.close()


@pytest.mark.parametrize("initiating", [True, False], ids=["both controlling", "both controlled"])
@pytest.mark.parametrize("larger", [0, 1])
@simulated
async def test_role_conflict(world, initiating, larger):
    sides = Side(world), Side(world)
    descriptions = [await side.gather() for side in sides]
    sides[larger].agent.role.tie_breaker, sides[1 - larger].agent.role.tie_breaker = 9, 5

    for side, remote in zip(sides, descriptions[::-1], strict=True):
        side.start(remote, initiating=initiating)
    await asyncio.sleep(1)

    assert [side.agent.role.controlling for side in sides] == [larger == 0, larger == 1]
    assert sides[0].selected == [sides[1].selected[0][::-1]]
    for side in sides:
        side.agent.close()


@simulated
async def test_checks_before_the_answer(world):
    side = Side(world)
    prober = Prober(world, await side.gather())
    side.agent.initiate()

    conflict = await prober.check({Attribute.ICE_CONTROLLING: bytes(8)})
    success = await prober.check({Attribute.ICE_CONTROLLED: bytes(8)})

    assert conflict.error_code == 487 and conflict.verify(prober.target.credentials.key)
    assert success.address(Attribute.XOR_MAPPED_ADDRESS) == prober.socket.address
    assert len(prober.received) == 2, "without the peer's password there can be no check back"
    side.start(Description(PEER), initiating=True)
    await asyncio.sleep(0.1)
    await prober.answer_checks()
    assert side.stream.in_use[1].remote.type == "prflx"
    side.agent.close()


@pytest.mark.parametrize(
    ("arguments", "code"),
    [({"key": b"wrong"}, 401), ({"username": b"other:peer"}, 401), ({"more": {0x7777: b""}}, 420)],
)
@simulated
async def test_bad_checks_are_refused_and_open_no_path(world, arguments, code):
    side = Side(world)
    prober = Prober(world, await side.gather())
    side.start(Description(PEER), initiating=False)

    assert (await prober.check(**arguments)).error_code == code

    prober.socket.send(b"\x80 media", prober.target.candidates[0].transport_address)
    await asyncio.sleep(1)
    assert not side.data and len(prober.received) == 1
    side.agent.close()


@simulated
async def test_aggressive_nomination_ends_on_the_best_pair(world):
    side = Side(world)
    local = await side.gather()
    worse, better = Prober(world, local), Prober(world, local)
    side.start(Description(PEER, (worse.candidate(10), better.candidate(20))), initiating=False)

    for prober in (worse, better, worse):
        await prober.check({Attribute.USE_CANDIDATE: b""})
        await prober.answer_checks()

    assert [remote.priority for _, remote in side.selected] == [10, 20]
    side.agent.close()


@simulated
async def test_response_from_another_address_fails_the_pair(world):
    side = Side(world)
    prober = Prober(world, await side.gather())
    side.start(Description(PEER, (prober.candidate(10),)), initiating=True)
    await asyncio.sleep(0.1)

    prober.socket = prober.host.bind((prober.host.ip, 0), None)
    await prober.answer_checks()

    assert [pair.state for pair in side.stream.session.checklist] == [PairState.FAILED]
    side.agent.close()


@simulated
async def test_retransmissions_follow_rfc_5389(world):
    side = Side(world)
    prober = Prober(world, await side.gather())
    world.internet.capture = packets = []

    side.start(Description(PEER, (prober.candidate(10),)), initiating=True)
    await asyncio.sleep(39.4)

    assert [round(p.time - packets[0].time, 3) for p in packets] == [
        0,
        0.5,
        1.5,
        3.5,
        7.5,
        15.5,
        31.5,
    ]
    assert side.stream.state is SessionState.RUNNING
    await asyncio.sleep(0.2)
    assert side.stream.state is SessionState.FAILED
    side.agent.close()


@simulated
async def test_all_agents_together_start_a_check_at_most_every_5_ms(world):
    env = world.environment(host := world.host())
    sides = [Side(world, host, env) for _ in range(10)]
    remote = Description(PEER, (Candidate("f", 1, "udp", 1, "192.0.2.1", 9, "host"),))
    world.internet.capture = packets = []

    for side in sides:
        await side.gather()
        side.start(replace(remote, options=("ice2",), pacing=5), initiating=True)
    await asyncio.sleep(0.4)

    assert [round(b.time - a.time, 4) for a, b in pairwise(packets)] == [0.005] * 9
    for side in sides:
        side.agent.close()


@simulated
async def test_check_that_mixes_two_sessions_credentials_gets_no_answer(world):
    side = Side(world)
    prober = Prober(world, await side.gather())
    side.start(Description(PEER), initiating=False)

    assert await prober.check(username=f"{prober.target.credentials.ufrag}:next".encode()) is None
    side.agent.close()
