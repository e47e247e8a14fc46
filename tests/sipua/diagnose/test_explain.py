"""Each cause is staged between real agents, and must be named from the packets alone."""

import asyncio
import re

import pytest

from ice.stun.message import Attribute, StunMessage, is_stun
from rtp import Kind, classify
from sipua.diagnose.explanation import explain
from tests.sim import simulate
from tests.sim.offers import edit_sdp
from tests.sim.pcap import Tap, pcap

SYMMETRIC = "symmetric", "symmetric"
CONES = "port-restricted", "port-restricted"


@pytest.fixture
def staged(tmp_path, monkeypatch):
    def run(stage, seconds=3, keep=lambda datagram: True, then=None):
        async def scenario(world):
            world.expects_leftover_allocations = True
            tap = Tap(world, monkeypatch)
            alice, bob = await stage(world)
            outgoing = alice.dial(bob.uri)
            answering = asyncio.create_task(answer(bob))
            await asyncio.sleep(seconds)
            if then:
                await then(outgoing)
                await asyncio.sleep(2)
            (tmp_path / "call.pcap").write_bytes(pcap(tap.frames(keep)))
            world.internet.tamper = None
            answering.cancel()
            await asyncio.gather(answering, return_exceptions=True)

        simulate(scenario)
        explanation = explain(tmp_path / "call.pcap")
        [call] = explanation.calls
        return call, {v.code: v.severity for v in explanation.findings[call.id]}

    return run


async def answer(phone):
    await (await phone.next_call()).answer()


def pair(*nats, edit=None, tamper=None, **settings):
    async def stage(world):
        phones = await world.pair(*nats, **settings)
        world.internet.tamper = tamper
        if edit:
            edit_sdp(world, edit)
        return phones

    return stage


def turn(host, password="turn-password"):
    return {"uri": f"turn:{host}", "user": "u", "password": password}


def is_rtp(datagram):
    return classify(datagram.data) is Kind.RTP


@pytest.mark.parametrize(
    "stage",
    [
        pair(),
        pair(*CONES, stun=True),
        pair(*CONES, stun=True, tcp=True),
        pair(*SYMMETRIC, turn=True),
        pair(ice__mode="off"),
        pair(media__srtp="sdes"),
    ],
    ids=["open", "cones", "tcp", "relayed", "no ICE", "SDES"],
)
def test_healthy_call_with_a_restart_or_hold(staged, stage):
    async def change(call):
        await call.hold()

    call, findings = staged(stage, then=change)

    assert findings == {}
    assert call.two_way and call.outcome == "answered" and len(call.agreed) >= 2


def test_restart_is_no_change_of_credentials(staged):
    call, findings = staged(pair(*CONES, stun=True), then=lambda call: call.restart_ice())

    assert len({bodies["caller"].ice.credentials for bodies in call.agreed}) == 2
    assert findings == {}


def test_capture_at_the_proxy_does_not_blame_the_media(staged):
    _, findings = staged(pair(*CONES, stun=True), keep=lambda d: b"SIP/2.0" in d.data)

    assert findings == {"no-media-seen": "note"}


async def wrong_turn_password(world):
    return await world.pair(*SYMMETRIC, ice__turn=turn(world.turn.host.ip, "wrong"))


async def closed_relay_ports(world):
    server = world.turn.host.ip
    world.internet.tamper = drop(
        lambda d: any(ip == server and port != 3478 for ip, port in (d.source, d.destination))
    )
    return await world.pair(*SYMMETRIC, turn=True)


async def two_families(world):
    alice = await world.phone("alice")
    host = world.host()
    world.link(host, name="six0", version=6)
    return alice, await world.phone("bob", host=host, ice__interfaces=["six*"])


def differing(key, ours, theirs):
    async def stage(world):
        return await world.phone("alice", **{key: ours}), await world.phone("bob", **{key: theirs})

    return stage


def drop(condition):
    return lambda datagram: None if condition(datagram) else datagram.data


def replace(pattern, text):
    return lambda sdp: re.sub(pattern, text, sdp)


@pytest.mark.parametrize(
    ("code", "stage"),
    [
        ("symmetric-nats", pair(*SYMMETRIC, stun=True)),
        ("no-relay", pair(*CONES)),
        ("udp-blocked", pair("udp-blocked", "symmetric", stun=True)),
        ("stun-unreachable", pair(*CONES, ice__stun="192.0.2.1")),
        ("turn-unreachable", pair(*SYMMETRIC, ice__turn=turn("192.0.2.1"))),
        ("turn-credentials", wrong_turn_password),
        ("ice-credentials", pair(edit=replace("ice-pwd:...", "ice-pwd:xxx"))),
        ("no-common-family", two_families),
        ("no-ack", pair(tamper=drop(lambda d: d.data.startswith(b"ACK ")))),
        ("no-common-codec", differing("media__codecs", "PCMU", "PCMA")),
        ("srtp-mismatch", differing("media__srtp", "sdes", "off")),
        ("srtp-mismatch", differing("media__srtp", "off", "sdes")),
    ],
)
def test_cause_is_an_error(staged, code, stage):
    _, findings = staged(stage, seconds=8)

    assert findings.get(code) == "error", findings


def test_dead_server_is_a_warning_if_the_call_works(staged):
    assert staged(pair(ice__stun="192.0.2.1"))[1] == {"stun-unreachable": "warning"}


def test_rewritten_sdp(staged):
    _, findings = staged(pair(edit=replace(r"c=IN IP4 \S+", "c=IN IP4 192.0.2.9")))

    assert "sdp-rewritten" in findings


def test_one_way_audio(staged):
    senders = []

    def from_the_first_sender(datagram):
        senders.extend([datagram.source] * is_rtp(datagram))
        return not is_rtp(datagram) or datagram.source == senders[0]

    assert staged(pair(), keep=from_the_first_sender)[1] == {"one-way-audio": "error"}


def test_nobody_nominates(staged):
    def nominates(datagram):
        message = is_stun(datagram.data) and StunMessage.decode(datagram.data)
        return message and Attribute.USE_CANDIDATE in message.attributes

    assert "not-nominated" in staged(pair(tamper=drop(nominates)), seconds=7)[1]


def test_no_final_offer(staged):
    stage = pair("symmetric", "none", stun=True, ice__final_offer="never")

    assert list(staged(stage, seconds=4)[1]) == ["no-final-offer"]


def test_credentials_changed_in_an_answer(staged):
    hosts = []

    async def stage(world):
        def rewrite(message):
            if hasattr(message, "status") and world.proxy.requests("ACK"):
                message.body = re.sub(rb"(ice-ufrag:|ice-pwd:)...", rb"\1xxx", message.body)

        world.proxy.rewrite = rewrite
        phones = await world.pair()
        hosts.append(phones[0].host.ip)
        return phones

    def at_the_caller(datagram):
        return hosts[0] in (datagram.source[0], datagram.destination[0])

    _, findings = staged(stage, keep=at_the_caller, then=lambda call: call.hold())

    assert findings["credentials-changed"] == "error"


@pytest.mark.parametrize(("seconds", "code"), [(12, "ice-unfinished"), (35, "no-path")])
def test_slow_peer_gets_time_to_reach_its_relay(staged, seconds, code):
    _, found = staged(closed_relay_ports, seconds)

    assert set(found) - {"no-media-seen"} == {code}
    assert (found[code] == "error") == (code == "no-path")
