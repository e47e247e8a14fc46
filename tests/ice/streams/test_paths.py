"""A path that is kept, lost or never found: consent, handover, and the reasons for failure."""

import asyncio
import re
from itertools import pairwise

import pytest

from ice.stun.message import Class, StunMessage, is_stun
from rtp import Kind, classify
from tests.audio import both_hear
from tests.sim import Conditions, simulated
from tests.sim.offers import edit_sdp
from tests.sim.turn_server import turn


@simulated
async def test_consent_is_checked_and_sending_stops_without_it(world):
    alice, bob = await world.pair()
    calls = await world.connect(alice, bob)
    await asyncio.sleep(5)
    world.internet.capture = packets = []
    await asyncio.sleep(60)
    ours = [p for p in packets if p.source[0] == alice.host.ip and is_stun(p.data)]
    times = [p.time for p in ours if StunMessage.decode(p.data).kind is Class.REQUEST]
    assert len(times) >= 10 and all(4 <= b - a <= 6 for a, b in pairwise(times))

    world.internet.tamper = lambda p: None if is_stun(p.data) else p.data
    cut = world.loop.time()
    ended = await calls[0].wait_ended()

    last_rtp = max(
        p.time for p in packets if p.source[0] == alice.host.ip and classify(p.data) is Kind.RTP
    )
    assert 24 <= last_rtp - cut <= 30
    assert ended.reason == "ice-failed" and alice.events("ice.restarted")


@simulated
async def test_stream_needs_consent_while_its_removal_waits_for_an_answer(world):
    alice, bob = await world.pair()
    call, _ = await world.connect(alice, bob)
    second = await call.add_stream()
    await asyncio.sleep(2)
    world.internet.tamper = lambda p: None if is_stun(p.data) else p.data
    await asyncio.sleep(20)

    world.internet.tamper = lambda _: None
    removing = asyncio.ensure_future(call.remove_stream(second))
    await asyncio.sleep(10)
    world.internet.capture = packets = []
    await asyncio.sleep(1)

    assert not removing.done()
    assert not [p for p in packets if p.source[0] == alice.host.ip and classify(p.data) is Kind.RTP]
    world.internet.tamper = lambda p: p.data
    await asyncio.gather(removing, return_exceptions=True)


@pytest.mark.parametrize("settings", [{"ice__consent": False}, {"ice__mode": "off"}])
@simulated
async def test_keepalives_hold_the_nat_open_on_hold(world, settings):
    calls = await world.connect(
        *await world.pair("port-restricted", "port-restricted", stun=True, **settings)
    )
    await calls[0].hold()
    await calls[1].hold()
    world.internet.capture = packets = []

    await asyncio.sleep(150)

    assert (
        sum(
            is_stun(p.data) and StunMessage.decode(p.data).kind is Class.INDICATION for p in packets
        )
        == 20
    )
    await calls[0].resume()
    await calls[1].resume()
    assert await both_hear(*calls)


@pytest.mark.parametrize("side", [0, 1], ids=["caller", "callee"])
@pytest.mark.parametrize(
    ("nat", "settings"),
    [
        ("port-restricted", {"stun": True}),
        ("symmetric", {"turn": True}),
        ("udp-blocked", {"turn": True}),
        ("full-cone", {"stun": True, "ice__mode": "off"}),
    ],
)
@simulated
async def test_handover_without_being_told(world, side, nat, settings):
    world.expects_leftover_allocations = "turn" in settings  # the old address cannot release it
    phones = await world.pair(nat, nat, **settings)
    calls = await world.connect(*phones)
    await asyncio.sleep(10)
    host, registrations = phones[side].host, len(phones[side].events("registered"))

    host.detach(host.ip)
    world.link(host, nat)

    await asyncio.sleep(0.5)
    received = [call.stats.packets_received for call in calls]
    await asyncio.sleep(0.1)
    assert all(
        call.stats.packets_received >= n + 4 for call, n in zip(calls, received, strict=True)
    )
    assert await both_hear(*calls)
    assert len(phones[side].events("registered")) > registrations
    if "ice__mode" not in settings:
        assert [event.reason for event in phones[side].events("ice.restarted")] == [
            "address-changed"
        ]
    await calls[1 - side].hangup()
    assert (await calls[side].wait_ended()).reason == "remote-hangup"
    assert await both_hear(*await world.connect(phones[1 - side], phones[side]))


@simulated
async def test_call_moves_to_a_new_default_route_and_ignores_other_changes(world):
    alice, bob = await world.pair("port-restricted", "none", stun=True)
    calls = await world.connect(alice, bob)
    await asyncio.sleep(5)

    world.link(alice.host, name="tun0", version=6)
    await asyncio.sleep(5)
    assert not alice.events("ice.restarted")

    cable = world.link(alice.host, "none", "eth1")
    assert (await alice.event("ice.selected", 2)).local.address == cable
    assert await both_hear(*calls)


@pytest.mark.parametrize("offline", [10, 25, 100])
@simulated
async def test_call_waits_a_minute_for_the_network(world, offline):
    alice, bob = await world.pair("port-restricted", "port-restricted", stun=True)
    calls = await world.connect(alice, bob)
    await asyncio.sleep(5)

    alice.host.detach(alice.host.ip)
    await asyncio.sleep(offline)
    world.link(alice.host, "port-restricted")

    if offline < 60:
        await asyncio.sleep(2)
        assert await both_hear(*calls)
    else:
        assert calls[0].ended.reason == "network-lost"


@simulated
async def test_address_changes_while_an_offer_is_on_its_way(world):
    alice, bob = await world.pair("port-restricted", "port-restricted", stun=True)
    calls = await world.connect(alice, bob)
    await asyncio.sleep(5)
    world.internet.conditions = Conditions(delay=0.05)

    restarting = asyncio.create_task(calls[0].restart_ice())
    while not world.proxy.requests("INVITE")[1:]:
        await asyncio.sleep(0.005)
    alice.host.detach(alice.host.ip)
    world.link(alice.host, "port-restricted")

    await asyncio.sleep(8)
    assert await both_hear(*calls)
    await asyncio.gather(restarting, return_exceptions=True)


@pytest.mark.parametrize(
    ("nats", "settings", "cause", "words"),
    [
        (("symmetric", "symmetric"), {"stun": True}, "symmetric-nats", "configure a TURN server"),
        (
            ("udp-blocked",) * 2,
            {"ice__stun": ["192.0.2.1", "192.0.2.2"]},
            "udp-blocked",
            "TCP or TLS",
        ),
        (("port-restricted", "port-restricted"), {}, "no-relay", "configure a STUN server"),
        (
            ("symmetric", "symmetric"),
            {"ice__stun": "192.0.2.1"},
            "stun-unreachable",
            "192.0.2.1:3478 did not answer",
        ),
        (
            ("symmetric", "symmetric"),
            {"ice__stun": "stun.invalid"},
            "stun-unreachable",
            "no address in DNS",
        ),
        (
            ("symmetric", "symmetric"),
            {"ice__turn": turn("192.0.2.1")},
            "turn-unreachable",
            "turn:192.0.2.1",
        ),
        (
            ("symmetric", "symmetric"),
            {"turn": True, "ice__turn__password": "x"},
            "turn-credentials",
            "password",
        ),
    ],
)
@simulated
async def test_failure_names_its_cause(world, nats, settings, cause, words):
    phones = await world.pair(*nats, **settings)
    start = world.loop.time()

    calls = await world.connect(*phones)

    for phone, call in zip(phones, calls, strict=True):
        ended, (failure,) = await call.wait_ended(), phone.events("ice.failed")
        assert (failure.cause, ended.reason, ended.failed) == (cause, "ice-failed", True)
        assert words in failure.explanation == ended.explanation
    assert world.loop.time() - start > 39.5, "RFC 8863 wants this much patience"


@simulated
async def test_changed_password_is_named(world):
    alice, bob = await world.pair()
    edit_sdp(world, lambda text: re.sub("a=ice-pwd:.", "a=ice-pwd:++", text))

    await world.connect(alice, bob)

    assert (await alice.event("ice.failed")).cause == "ice-credentials"


@simulated
async def test_no_common_family_is_named_and_late_checks_are_waited_for(world):
    host = world.host()
    world.link(host, name="v6", version=6)
    alice, bob = (
        await world.phone("alice"),
        await world.phone("bob", host=host, ice__interfaces="v6"),
    )

    await world.connect(alice, bob)

    assert (await alice.event("ice.failed")).cause == "no-common-family"
    assert world.loop.time() > 39.5


@simulated
async def test_hanging_up_on_silence_tells_why(world):
    alice, bob = await world.pair("symmetric", "symmetric", stun=True)
    calls = await world.connect(alice, bob)

    await asyncio.sleep(5)
    await calls[0].hangup()

    assert (await calls[1].wait_ended()).reason == calls[0].ended.reason == "ice-failed"
    assert (await bob.event("ice.failed")).cause == "symmetric-nats"
