"""The probe against our own agent, as it is and with faults put into what it sends."""

import asyncio
import re

import pytest

from ice.stun.message import Attribute, StunMessage
from sipua.probe.bench import Bench
from sipua.probe.peer import SCENARIOS
from sipua.probe.runner import probe
from sipua.probe.survey import CHANGE_REQUEST, OTHER_ADDRESS
from tests.ice.gathering.test_srv import publish
from tests.sim.world import Phone, simulated


async def run(world, target=None, only=(), nat="none", user=None, **settings):
    model = await world.phone(user, nat, start=False, **settings)

    def new_agent(config):
        world.phones.append(Phone(world, model.host, config))
        return world.phones[-1]

    bench = Bench(model.config, world.environment(model.host), new_agent, patience=4)
    return {result.title: result async for result in probe(bench, target, only)}


async def answerer(world, fault=None, echo=False, **settings):
    phone = await world.phone(**settings)
    if fault:
        phone.intercept(fault)

    async def answer(event):
        call = phone.calls.get(event.call)
        await asyncio.sleep(0.2)
        if call and call.state == "ringing":
            await call.answer()
            if echo:
                await call.bridge(call)

    phone.on("incoming", answer)
    return phone


def replacing(pattern, replacement):
    return lambda message: re.sub(pattern, replacement, message)


@simulated
async def test_our_own_agent_passes_every_scenario(world):
    peer = await answerer(world, media__codecs=["PCMU", "PCMA"])
    names = {scenario.name for scenario in SCENARIOS} - {"dtls"}  # which needs the real clock

    results = await run(world, peer.uri, names, "port-restricted", turn=True)

    others = {name: r.outcome for name, r in results.items() if r.outcome != "pass"}
    assert others == dict.fromkeys(["echo", "g722", "opus", "lite"], "skip"), results
    assert len(results) == len(names) >= 20


@pytest.mark.parametrize(
    ("name", "fault", "words"),
    [
        ("sdp-valid", replacing("t=0 0\r\n", ""), "missing-line"),
        (
            "answer-valid",
            replacing(r"\Z(?<=\n)(?<!\r\n\r\n)", "m=video 0 RTP/AVP 31\r\n"),
            "stream-count",
        ),
        ("ice-call", replacing(r"a=(ice-|candidate).*\n", ""), "no ICE"),
        ("no-rtcp-mux", replacing(r"m=audio.*\n", r"\g<0>a=rtcp-mux\r\n"), "not offered"),
        ("hold", replacing("a=recvonly", "a=sendrecv"), "bad-direction"),
        ("unknown-require", replacing(r"Unsupported:.*\n", ""), "does not name"),
        ("unknown-codec", replacing("SIP/2.0 488", "SIP/2.0 500"), "refuses with 500"),
        ("cancel", replacing("SIP/2.0 487", "SIP/2.0 486"), "got 486"),
        ("call", lambda message: "" if " BYE\r\n" in message else None, "BYE got no answer"),
        ("peer-final-offer", replacing(r"a=remote-candidates.*\n", ""), "no a=remote-candidates"),
        (
            "peer-final-offer",
            replacing(r"(a=remote-candidates:)(.*)\r", r"\1\2 \2\r"),
            "bad-remote",
        ),
    ],
)
@simulated
async def test_a_fault_is_found(world, name, fault, words):
    peer = await answerer(world, fault)

    result = (await run(world, peer.uri, [name]))[name]

    assert result.outcome == "fail" and words in result.evidence, result


@simulated
async def test_an_echo_is_judged_by_ear_and_any_other_peer_by_packets(world):
    echo, other = await answerer(world, echo=True), await answerer(world)

    heard = await run(world, echo.uri, ["echo", "hold"])
    counted = await run(world, other.uri, ["echo", "hold"])

    assert [r.outcome for r in heard.values()] == ["pass", "pass"]
    assert "our tune comes back" in heard["hold"].evidence
    assert counted["echo"].outcome == "skip" and "PCMU arrives" in counted["hold"].evidence


@simulated
async def test_an_echo_that_sends_silence_after_a_hold(world):
    peer = await answerer(world, echo=True)

    def silence(datagram):
        is_audio = len(datagram.data) == 172 and datagram.source[0] == peer.host.ip
        mute = is_audio and peer.events("resumed")
        return datagram.data[:12] + b"\xff" * 160 if mute else datagram.data

    world.internet.tamper = silence

    results = await run(world, peer.uri, ["echo", "hold"])

    assert [r.outcome for r in results.values()] == ["pass", "fail"]
    assert "heard nothing of its own tune" in results["hold"].evidence


@simulated
async def test_a_restart_answered_with_the_old_credentials(world):
    first = {}

    def keep(message):
        return re.sub(r"a=ice-(ufrag|pwd):\S+", lambda m: first.setdefault(m[1], m[0]), message)

    peer = await answerer(world, keep)

    result = (await run(world, peer.uri, ["restart"]))["restart"]

    assert result.outcome == "fail" and "old ufrag" in result.evidence, result


@pytest.mark.parametrize(("dialect", "outcome"), [("rfc5245", "fail"), ("rfc8445", "skip")])
@simulated
async def test_a_final_offer_is_required_only_without_ice2(world, dialect, outcome):
    peer = await answerer(world, ice__final_offer="never", ice__dialect=dialect)

    results = await run(world, peer.uri, ["peer-final-offer"])

    assert results["peer-final-offer"].outcome == outcome


@pytest.mark.parametrize(("seen_as", "outcome"), [(b"a=ice-lite", "pass"), (b"a=not-lite", "fail")])
@simulated
async def test_a_peer_that_overlooks_lite(world, seen_as, outcome):
    peer = await answerer(world)
    world.internet.tamper = lambda datagram: datagram.data.replace(b"a=ice-lite", seen_as)

    assert (await run(world, peer.uri, ["lite"]))["lite"].outcome == outcome


@simulated
async def test_a_peer_that_says_everything_once(world):
    said = set()
    peer = await answerer(world, lambda message: "" if message in said else said.add(message))

    result = (await run(world, peer.uri, ["lost-ack"]))["lost-ack"]

    assert result.outcome == "fail" and "did not repeat" in result.evidence


@simulated
async def test_a_slow_path(world):
    peer = await answerer(world)
    world.internet.conditions.delay = 0.7

    result = (await run(world, peer.uri, ["time-to-path"]))["time-to-path"]

    assert result.outcome == "fail" and "over 2 s" in result.evidence


@simulated
async def test_a_relay_chosen_over_a_direct_pair(world):
    peer = await answerer(world)

    def lose_direct_answers(datagram):
        """The peer's direct checks fail, while ours succeed."""
        direct = (
            datagram.destination[0] == peer.host.ip and datagram.source[0] != world.turn.host.ip
        )
        return None if direct and datagram.data[:2] == b"\x01\x01" else datagram.data

    world.internet.tamper = lose_direct_answers

    result = (await run(world, peer.uri, ["direct-path"], turn=True))["direct-path"]

    assert result.outcome == "fail" and "although we found" in result.evidence, result


@simulated
async def test_a_silent_target_is_called_once(world):
    results = await run(world, world.peer().uri)

    assert [name for name, result in results.items() if result.outcome != "skip"] == ["call"]
    assert results["call"].outcome == "fail"


@pytest.mark.parametrize(
    ("nat", "servers", "outcome", "words"),
    [
        ("none", 1, "pass", "no NAT"),
        ("port-restricted", 2, "pass", "endpoint-independent"),
        ("symmetric", 2, "pass", "symmetric:"),
        ("symmetric", 1, "skip", "cannot be told"),
        ("udp-blocked", 2, "skip", "cannot be told"),
    ],
)
@simulated
async def test_mapping(world, nat, servers, outcome, words):
    stun = [world.another_turn().host.ip for _ in range(servers)]

    results = await run(world, nat=nat, ice__stun=stun)

    assert results["nat-mapping"].outcome == outcome and words in results["nat-mapping"].evidence
    assert results[f"stun {stun[0]}:3478"].outcome == ("fail" if nat == "udp-blocked" else "pass")
    assert results["nat-filtering"].outcome == "skip"


def discovery_server(world, plain=None):
    """RFC 5780: two ports on each of two addresses."""
    hosts, sockets = [world.host(), world.host()], {}

    def serve(host, port):
        def receive(data, source):
            request = StunMessage.decode(data)
            change = request.integer(CHANGE_REQUEST) or 0
            response = request.success().set_address(Attribute.XOR_MAPPED_ADDRESS, source)
            response.set_address(Attribute.MAPPED_ADDRESS, plain or source)
            response.set_address(OTHER_ADDRESS, (hosts[1].ip, 3479))
            sockets[host ^ bool(change & 4), port ^ bool(change & 2)].send(
                response.encode(), source
            )

        sockets[host, port] = hosts[host].bind((hosts[host].ip, 3478 + port), receive)

    for place in range(4):
        serve(*divmod(place, 2))
    return hosts[0].ip


@pytest.mark.parametrize(
    ("nat", "mapping", "filtering"),
    [
        ("full-cone", "endpoint-independent", "endpoint-independent"),
        ("address-restricted", "endpoint-independent", "address-dependent"),
        ("port-restricted", "endpoint-independent", "address-and-port-dependent"),
        ("symmetric", "symmetric", "address-and-port-dependent"),
    ],
)
@simulated
async def test_one_server_with_two_addresses(world, nat, mapping, filtering):
    results = await run(world, nat=nat, ice__stun=discovery_server(world))

    assert results["nat-mapping"].evidence.startswith(f"{mapping}:")
    assert results["nat-filtering"].evidence.startswith(f"{filtering}:")
    assert results["alg"].outcome == "pass"


@simulated
async def test_an_alg_in_stun(world):
    results = await run(world, ice__stun=discovery_server(world, plain=("10.0.0.2", 4000)))

    assert results["alg"].outcome == "fail" and "10.0.0.2:4000" in results["alg"].evidence


@pytest.mark.parametrize("field", [None, "Via", "Contact"])
@simulated
async def test_an_alg_in_sip(world, field):
    def alg(datagram):
        data = datagram.data
        if field == "Via":
            return re.sub(rb"(Via: \S+ )10\.0\.\d+\.2", rb"\g<1>203.0.113.99", data)
        if field == "Contact":  # which the simulated registrar does not list by itself
            return data.replace(b"200 OK\r\n", b"200 OK\r\nContact: <sip:alice@203.0.113.99>\r\n")
        return data

    world.internet.tamper = alg

    results = await run(world, only=["alg"], nat="port-restricted", user="alice")

    assert results["alg"].outcome == ("fail" if field else "pass"), results
    assert not field or f"we sent {field}" in results["alg"].evidence


@pytest.mark.parametrize(
    ("nat", "password", "outcomes"),
    [
        ("symmetric", "turn-password", ["pass", "pass"]),
        ("udp-blocked", "turn-password", ["fail", "pass"]),
        ("none", "another", ["fail", "fail"]),
    ],
)
@simulated
async def test_turn_over_udp_and_tcp(world, nat, password, outcomes):
    world.turn.password = password

    results = await run(world, only=["turn"], nat=nat, turn=True)

    assert [result.outcome for result in results.values()] == outcomes


@simulated
async def test_stun_server_is_found_by_srv_as_in_a_call(world):
    publish(world, "_stun._udp", world.another_turn(4000).address)

    results = await run(world, only=["stun"], ice__stun="example.org")

    assert [result.outcome for result in results.values()] == ["pass"]
