"""The gatherer alone: who is told when, and which candidates there are."""

import asyncio

import pytest

from ice import TurnServer
from ice.address import family
from ice.stun.message import Method, StunMessage
from tests.ice.test_agent import Side
from tests.sim import simulated
from tests.sim.turn_server import TurnServer as Server

SILENT = "192.0.2.1"


class User:
    """Keeps the times at which its gathering was done, and at which more came."""

    def __init__(self, world, gatherer):
        self.served, self.more = [], []
        self._loop, self._start = world.loop, world.loop.time()
        gatherer.join(self)

    def done(self):
        self.served.append(round(self._loop.time() - self._start, 3))

    def gathered_more(self):
        self.more.append(round(self._loop.time() - self._start, 3))

    def paths_in_use(self):
        return None


def shared(world, **settings):
    gatherer = Side(world, world.host("port-restricted"), **settings).agent.new_gatherer()
    return gatherer, User(world, gatherer), User(world, gatherer)


def at(name):
    return TurnServer(name if name.startswith("turn") else f"turn:{name}", "u", "turn-password")


def leave(gatherer, *users):
    for user in users:
        gatherer.leave(user)


@simulated
async def test_each_waiter_has_its_own_deadline(world):
    gatherer, first, second = shared(world, stun=SILENT)

    gatherer.gather([1], first.done)
    await asyncio.sleep(0.4)
    gatherer.gather([1], second.done)
    await asyncio.sleep(5)

    assert (first.served, second.served) == ([1.0], [1.4])
    leave(gatherer, first, second)


@simulated
async def test_user_that_did_not_wait_hears_of_candidates_while_another_waits(world):
    gatherer, first, second = shared(world, stun=(world.turn.host.ip, SILENT))

    gatherer.gather([1], first.done)
    gatherer.gather([1], second.done, wait=False)
    await asyncio.sleep(5)

    assert (second.served, second.more, first.served) == ([0.0], [0.02], [0.07])
    leave(gatherer, first, second)


@simulated
async def test_waiter_keeps_the_components_that_it_asked_for(world):
    gatherer, first, second = shared(world, stun=world.turn.host.ip)

    gatherer.gather([1, 2], first.done)
    gatherer.gather([1], second.done)
    await asyncio.sleep(1)

    assert [(c.type, c.component) for c in gatherer.candidates] == [
        (kind, component) for kind in ("host", "srflx") for component in (1, 2)
    ]
    leave(gatherer, first, second)


@simulated
async def test_waiter_that_has_withdrawn_is_not_called(world):
    gatherer, first, second = shared(world, stun=SILENT)
    gatherer.gather([1], first.done)
    gatherer.gather([1], second.done)

    gatherer.withdraw(second.done)
    gatherer.leave(second)
    await asyncio.sleep(5)

    assert (first.served, second.served) == ([1.0], [])
    gatherer.leave(first)


@simulated
async def test_no_waiter_is_called_once_an_earlier_one_has_closed_the_gatherer(world):
    gatherer, first, second = shared(world)

    def close():
        first.done()
        leave(gatherer, first, second)

    gatherer.gather([1], close)
    gatherer.gather([1], second.done)
    await asyncio.sleep(1)

    assert (first.served, second.served) == ([0.0], [])


@pytest.mark.parametrize(("dialect", "first"), [("ms-ice2", 4), ("rfc8445", 6)])
@simulated
async def test_family_that_ranks_first_within_each_type(world, dialect, first):
    """[MS-ICE2] §3.1.4.8.1.1 and RFC 8421 §4."""
    host = world.host("port-restricted")
    world.link(host, "port-restricted", "wlan0")
    world.link(host, version=6)
    world.turn_servers.append(six := Server(world.host(version=6)))
    servers = at(f"[{six.host.ip}]"), at(world.turn.host.ip)
    side = Side(world, host, dialect=dialect, turn=servers)

    ours = [c for c in (await side.gather()).candidates if c.transport == "udp"]

    assert [family(c.address) for c in ours if c.type == "relay"] == [first, 10 - first]
    hosts = [family(c.address) for c in ours if c.type == "host"]
    assert hosts == ([4, 4, 6] if first == 4 else [6, 4, 4])
    side.agent.close()


@simulated
async def test_peer_without_ice_is_given_the_address_that_leads_to_it_in_any_dialect(world):
    host = world.host()
    six = world.link(host, version=6)
    gatherer = Side(world, host, dialect="ms-ice2").agent.new_gatherer()
    user = User(world, gatherer)

    gatherer.gather([1], user.done)
    gatherer.gather([1], user.done, towards="2001:db8::99", single=True)

    assert next(iter(gatherer.candidates)).address == six
    gatherer.leave(user)


@pytest.mark.parametrize(
    ("kind", "method", "faults"),
    [
        ("srflx", Method.BINDING, None),
        ("relay", Method.ALLOCATE, {}),
        ("srflx", Method.ALLOCATE, {"BINDING": None}),
        ("srflx", Method.ALLOCATE, {"BINDING": 401}),
    ],
)
@simulated
async def test_components_come_in_order_though_a_request_is_lost(world, kind, method, faults):
    """RFC 8838 §17."""
    ip, world.turn.faults, lost, seen = world.turn.host.ip, faults or {}, [], []
    settings = {"stun": ip} if faults is None else {"turn": (at(f"{ip}?transport=udp"),)}
    gatherer, user, other = shared(world, **settings)

    def lose_the_first(packet):
        if lost or StunMessage.decode(packet.data).method != method:
            return packet.data
        return lost.append(packet)

    def look():
        seen.append(tuple(c.component for c in gatherer.candidates if c.type == kind))

    world.internet.tamper, user.gathered_more = lose_the_first, look
    gatherer.gather([1, 2], user.done, wait=False)
    await asyncio.sleep(2)

    assert lost and seen[-1] == (1, 2) and (2,) not in seen
    leave(gatherer, user, other)


@simulated
async def test_second_component_is_handed_out_once_the_first_has_failed(world):
    gatherer, user, other = shared(world, turn=(at(f"{world.turn.host.ip}?transport=udp"),))
    world.turn.faults = {"ALLOCATE": 486}
    world.loop.call_later(0.012, world.turn.faults.clear)

    gatherer.gather([1, 2], user.done)
    await asyncio.sleep(1)

    assert [c.component for c in gatherer.candidates if c.type == "relay"] == [2]
    leave(gatherer, user, other)
