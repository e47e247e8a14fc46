"""STUN and TURN servers that are named by SRV records (RFC 8489 §8.1, RFC 5928 §3)."""

import asyncio
from collections import Counter
from types import SimpleNamespace

import dns.resolver
import pytest

from ice import IceConfig
from ice.aio import Transport
from ice.aio.network import SystemNetwork
from ice.environment import Unanswered
from ice.srv import Srv
from ice.stun.server import StunServer
from tests.audio import both_hear
from tests.ice.gathering.test_gathering import SILENT, at
from tests.ice.test_agent import Side
from tests.sim import simulated
from tests.sim.turn_server import turn


def publish(world, service, *addresses, weights=None):
    """Without weights, each address has a worse priority than the one before."""
    records = world.dns.records[f"{service}.example.org", "SRV"] = []
    for n, (ip, port) in enumerate(addresses):
        world.internet.names[name := f"host-{ip}.example.net"] = [ip]
        records.insert(0, Srv(0, weights[n], port, name) if weights else Srv(n, 0, port, name))


async def gathered(world, kind, nat="port-restricted", components=(1,), **settings):
    """The addresses of the candidates of that type, the time taken, and the problems."""
    side, start = Side(world, world.host(nat), **settings), world.loop.time()
    found = [c.address for c in (await side.gather(components)).candidates if c.type == kind]
    problems = side.stream.gatherer.problems
    side.agent.close()
    return found, world.loop.time() - start, problems


@pytest.mark.parametrize("dead", [0, 1, 2])
@simulated
async def test_stun_server_is_found_past_silent_ones(world, dead):
    live = world.another_turn(4000).address
    publish(world, "_stun._udp", *[(f"192.0.2.{n + 1}", 4000) for n in range(dead)], live)

    found, took, _ = await gathered(world, "srflx", stun="example.org")

    assert len(found) == 1 and took == pytest.approx(0.06 + 0.25 * dead, abs=0.01)


@pytest.mark.parametrize(
    ("uri", "service"),
    [
        ("turn:example.org", "_turn._udp"),
        ("turn:example.org", "_turn._tcp"),
        ("turn:example.org?transport=tcp", "_turn._tcp"),
        ("turns:example.org", "_turns._tcp"),
    ],
)
@simulated
async def test_turn_server_of_the_best_priority_is_the_only_one_asked(world, uri, service):
    best, spare = world.another_turn(4000), world.another_turn(4001)
    publish(world, service, best.address, spare.address)

    found, _, _ = await gathered(world, "relay", turn=(at(uri),))

    assert found == [best.host.ip] and not spare.answers


@pytest.mark.parametrize("nat", ["port-restricted", "udp-blocked"])
@pytest.mark.parametrize("fault", [None, 486, 508, "no address"], ids=str)
@simulated
async def test_next_turn_server_takes_over_in_time_for_the_offer(world, fault, nat):
    best, spare = world.another_turn(4000), world.another_turn(4001)
    for service in ("_turn._udp", "_turn._tcp"):
        publish(world, service, best.address, spare.address)
    if fault == "no address":
        del world.internet.names[f"host-{best.host.ip}.example.net"]
    else:
        best.faults = {"ALLOCATE": fault}

    found, _, _ = await gathered(world, "relay", nat, turn=(at("example.org"),))

    assert found == [spare.host.ip]


@simulated
async def test_each_address_of_a_name_is_tried(world):
    world.internet.names["example.org"] = [SILENT, world.turn.host.ip]

    found, _, _ = await gathered(world, "relay", turn=(at("example.org:3478?transport=udp"),))

    assert found == [world.turn.host.ip]


@simulated
async def test_weights_share_out_streams_and_not_their_components(world):
    small, large = world.another_turn(), world.another_turn()
    publish(world, "_turn._udp", small.address, large.address, weights=[10, 30])
    chosen = Counter()

    for _ in range(100):
        found, _, _ = await gathered(world, "relay", components=(1, 2), turn=(at("example.org"),))
        chosen[tuple(found)] += 1

    assert set(chosen) == {(small.host.ip,) * 2, (large.host.ip,) * 2}
    assert 60 < chosen[(large.host.ip,) * 2] < 90


@simulated
async def test_certificate_must_be_for_the_configured_name(world):
    publish(world, "_turns._tcp", world.turn.address)
    side, names = Side(world, turn=(at("turns:example.org"),)), []
    connect = side.host.connect
    side.host.connect = lambda *given: names.append(given[2].server_name) or connect(*given)

    await side.gather()

    assert names == ["example.org"]
    side.agent.close()


@pytest.mark.parametrize("name", ["example.org:3478", "server", "server.local", "{ip}"])
@simulated
async def test_no_srv_lookup_for_a_port_an_address_or_a_local_name(world, name):
    name = name.format(ip=world.turn.host.ip)
    world.internet.names[name.partition(":")[0]] = [world.turn.host.ip]

    found, _, _ = await gathered(world, "relay", stun=name, turn=(at(name),))

    assert found and not world.dns.asked


@pytest.mark.parametrize(("delay", "cost"), [(0.02, 0), (3, 0.1)], ids=["no records", "silence"])
@pytest.mark.parametrize("kind", ["srflx", "relay"])
@simulated
async def test_server_with_an_address_record_alone_waits_little(world, kind, delay, cost):
    world.internet.names["example.org"], world.dns.delay = [world.turn.host.ip], delay

    def named(name):
        return {"stun": name} if kind == "srflx" else {"turn": (at(name),)}

    _, direct, _ = await gathered(world, kind, **named("example.org:3478"))
    found, took, _ = await gathered(world, kind, **named("example.org"))

    assert found and world.dns.asked and took == pytest.approx(direct + cost, abs=0.011)


@simulated
async def test_slow_records_still_count_where_the_name_itself_is_no_server(world):
    world.internet.names["example.org"], world.dns.delay = [SILENT], 0.5
    publish(world, "_turn._udp", world.turn.address)

    found, _, _ = await gathered(world, "relay", turn=(at("example.org"),))

    assert found == [world.turn.host.ip]


@simulated
async def test_domain_that_says_it_has_no_server_is_believed(world):
    """RFC 2782."""
    world.internet.names["example.org"] = [world.turn.host.ip]
    world.dns.records["_stun._udp.example.org", "SRV"] = [Srv(0, 0, 0, "")]

    found, _, problems = await gathered(world, "srflx", stun="example.org")

    assert not found
    assert problems == [("stun-unreachable", "the STUN server example.org has no address in DNS")]


@simulated
async def test_refusal_is_told_of_and_not_the_silence_of_another_server(world):
    world.turn.password = "another"
    publish(world, "_turn._udp", (SILENT, 3478), world.turn.address)
    side = Side(world, turn=(at("example.org"),))

    await side.gather()
    await asyncio.sleep(60)

    assert side.stream.gatherer.problems[0][0] == "turn-credentials"
    side.agent.close()


@simulated
async def test_relayed_call_by_srv(world):
    publish(world, "_turn._udp", world.another_turn(4000).address)
    phones = await world.pair("symmetric", "symmetric", ice__turn=turn("example.org"))

    assert await both_hear(*await world.connect(*phones))


@simulated
async def test_silent_name_servers_are_named_as_the_cause(world):
    world.internet.names["example.org"] = Unanswered()

    problems = (await gathered(world, "srflx", stun="example.org"))[2]

    assert "no name server gave an answer" in problems[0][1]


async def test_transport_looks_records_up(monkeypatch):
    network, heard = SystemNetwork(), asyncio.Event()
    server = StunServer(network, ("127.0.0.1", 0))
    receive = server._socket.receive
    server._socket.receive = lambda *given: heard.set() or receive(*given)

    class Answer(list):
        rrset = SimpleNamespace(ttl=60)

    def resolve(name, kind, **_):
        assert (name, kind) == ("_stun._udp.example.org", "SRV")
        port = server.address[1]
        return Answer([SimpleNamespace(priority=0, weight=0, port=port, target="a.example.org.")])

    monkeypatch.setattr(dns.resolver, "Resolver", lambda: SimpleNamespace(resolve=resolve))
    names = {"a.example.org": ["127.0.0.1"]}
    monkeypatch.setattr("ice.aio.resolver._by_system", lambda host: names.get(host, []))
    config = IceConfig(stun=("example.org",), gather_timeout=10)

    async with Transport(config, initiating=True, towards="127.0.0.1") as transport:
        await transport.gather()
    server.close()
    await network.close()

    assert heard.is_set()
