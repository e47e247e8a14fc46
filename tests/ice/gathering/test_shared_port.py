"""`ice.shared_port`: each call hears its own peer, and nobody else."""

import asyncio
import socket
from dataclasses import replace

import pytest

import sdp
from ice import Credentials
from ice.aio.network import SystemNetwork
from ice.gathering.shared_port import LAPSE, MAX_IDLE_ADDRESSES
from ice.stun.message import Class
from sipua import Config, ConfigError, NetworkError, UserAgent
from tests.audio import both_hear, frames_with, listen, tone
from tests.sim.checker import Checker, ice_sdp
from tests.sim.world import simulate, simulated

PORT = 40000
SHARED = {"ice__shared_port": PORT}


async def each_hears_its_own(*calls):
    """`calls` are pairs of ends. Every end plays a pitch of its own, all at the same time."""
    ends = [end for call in calls for end in call]
    await asyncio.gather(*(end.wait_connected() for end in ends))
    pitches = [400 + 200 * n for n in range(len(ends))]
    await asyncio.gather(
        *(
            asyncio.wait([asyncio.create_task(e.send_audio(tone(p, 1)))], timeout=0.4)
            for e, p in zip(ends, pitches, strict=True)
        )
    )
    heard = await asyncio.gather(*(listen(end, 0.4) for end in ends))
    for end in ends:
        end.interrupt()
    return all(frames_with(pitches[n ^ 1], samples).all() for n, samples in enumerate(heard))


def ports_of(phone):
    return sorted(port for _, port in phone.host.udp if f":{port}" not in phone.listen)


async def scripted_call(world, server, checkers):
    """An answered call from a scripted peer, and our description in it."""
    peer = world.peer()
    peer.request("INVITE", server, ice_sdp(peer, checkers))
    call = await server.next_call()
    await call.answer()
    answer = await peer.expect(200, skip=(100, 180))
    peer.request("ACK", answer)
    description = sdp.parse(answer.body)
    return call, description.ice_of(description.media[0])


async def hears_talk(call, checker, address):
    _, heard = await asyncio.gather(checker.talk(address, 0.5), listen(call, 0.6))
    return frames_with(700, heard).any()


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {}),
        ({}, {"media__rtcp_mux": False}),
        ({"media__srtp": "dtls"}, {"media__srtp": "dtls"}),
        ({"media__srtp": "dtls"}, {"media__srtp": "dtls", "media__rtcp_mux": False}),
        ({"ice__mode": "lite"}, {"media__rtcp_mux": False}),
        ({"ice__dialect": "ms-ice2"}, {"ice__dialect": "ms-ice2"}),
    ],
    ids=str,
)
@simulated
async def test_calls_in_both_directions_use_the_one_port(world, ours, theirs):
    server = await world.phone("server", **SHARED, **ours)
    alice = await world.phone("alice", "symmetric", **theirs)
    bob = await world.phone("bob", "port-restricted", **theirs)

    calls = [
        await world.connect(*ends) for ends in ((alice, server), (server, alice), (server, bob))
    ]

    assert await each_hears_its_own(*calls)
    components = 1 if theirs.get("media__rtcp_mux", "ice__dialect" not in theirs) else 2
    await server.event("ice.selected", 3 * components)
    assert ports_of(server) == [PORT]
    selected = server.events("ice.selected")
    assert len({(e.call, e.component) for e in selected}) == 3 * components
    assert {e.local.port for e in selected} == {PORT}


@pytest.mark.parametrize(
    ("nat", "servers", "kind"),
    [("port-restricted", {"stun": True}, "srflx"), ("symmetric", {"turn": True}, "relay")],
)
@simulated
async def test_each_call_gets_its_own_answers_from_the_servers(world, nat, servers, kind):
    server = await world.phone("server", nat, **SHARED, **servers)
    alice = await world.phone("alice", nat, stun=True)

    outgoing = [server.dial(alice.uri) for _ in range(2)]
    for _ in outgoing:
        await (await alice.next_call()).answer()

    assert [(await server.event("ice.selected", n)).local.type for n in (1, 2)] == [kind] * 2
    assert await each_hears_its_own(*zip(outgoing, alice.calls.values(), strict=True))


@pytest.mark.parametrize("mode", ["full", "lite"])
@simulated
async def test_public_address_is_offered_with_the_port(world, mode):
    server = await world.phone(**SHARED, ice__public_address="192.0.2.7", ice__mode=mode)

    _, ours = await scripted_call(world, server, [Checker(world)])

    assert ("192.0.2.7", PORT) in [candidate.transport_address for candidate in ours.candidates]


@simulated
async def test_each_address_has_the_port_and_so_has_a_new_one(world):
    server = await world.phone("server", **SHARED)
    old, six = server.host.ip, world.link(server.host, version=6)
    alice = await world.phone("alice")
    calls = [await world.connect(server, alice) for _ in range(2)]
    assert await each_hears_its_own(*calls)
    assert {(old, PORT), (six, PORT)} <= set(server.host.udp)

    for _ in range(2):
        server.host.detach(old)
        await asyncio.sleep(0.1)
        old, gone = world.link(server.host), old
        await asyncio.sleep(2)
        assert await each_hears_its_own(*calls)

    assert (old, PORT) in server.host.udp and (gone, PORT) not in server.host.udp


@simulated
async def test_restarts_and_further_streams_stay_on_the_port(world):
    server, alice = await world.phone("server", **SHARED), await world.phone("alice")
    ours, theirs = await world.connect(server, alice)

    await ours.add_stream()
    await ours.restart_ice()
    await theirs.restart_ice()
    await asyncio.sleep(1)

    assert await both_hear(ours, theirs, seconds=0.2)
    assert await both_hear(ours, theirs, seconds=0.2, stream=1)
    assert ports_of(server) == [PORT]


@pytest.mark.parametrize("mode", ["full", "off"])
@simulated
async def test_a_fork_keeps_the_callee_who_answers(world, mode):
    server = await world.phone("server", **SHARED)
    desk = await world.phone("bob", ice__early="on")
    mobile = await world.phone("bob", ice__early="on", ice__mode=mode)
    outgoing = server.dial(desk.uri)
    _, picked = await desk.next_call(), await mobile.next_call()
    await asyncio.sleep(0.5)

    await picked.answer()
    await asyncio.sleep(0.5)

    assert await each_hears_its_own((outgoing, picked))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "settings", [{}, {"media__rtcp_mux": False}, {"ice__mode": "lite"}], ids=str
)
def test_two_agents_that_both_share_a_port_keep_their_calls_apart(settings, seed):
    async def scenario(world):
        alice = await world.phone("alice", **SHARED, **settings)
        bob = await world.phone("bob", **SHARED, **(settings if seed else {}))
        calls = await asyncio.gather(world.connect(alice, bob), world.connect(bob, alice))
        calls.append(await world.connect(alice, bob))
        await asyncio.sleep(0.5)
        assert await each_hears_its_own(*calls)
        await calls[0][0].hangup()
        if not (seed and "ice__mode" in settings):  # Two lite agents do without ICE.
            await calls[1][0].restart_ice()
        assert await each_hears_its_own(*calls[1:], await world.connect(bob, alice))

    simulate(scenario, seed)


@simulated
async def test_a_second_call_from_one_address_fails_clearly_if_no_other_port_is_open(world):
    alice, bob = await world.pair(**SHARED, ice__timeout=2)
    first = await world.connect(alice, bob)
    await first[0].wait_connected()
    world.internet.tamper = lambda packet: (
        packet.data if b"SIP/2.0" in packet.data or packet.source[1] == PORT else None
    )

    await world.connect(alice, bob)

    failed = await alice.event("ice.failed")
    assert failed.cause == "address-in-use" and f"{bob.host.ip}:{PORT}" in failed.explanation
    assert await each_hears_its_own(first)


@simulated
async def test_only_a_signed_check_gives_an_address_to_a_call(world):
    server, signalled = await world.phone(**SHARED), Checker(world)
    signalled.answers, address = False, (server.host.ip, PORT)
    call, ours = await scripted_call(world, server, [signalled, Checker(world, "relay")])

    signalled.check(replace(ours, credentials=Credentials(ours.credentials.ufrag, "x")), address)
    signalled.check(replace(ours, credentials=Credentials("nobody", "x")), address)
    await asyncio.sleep(0.1)
    signalled.accept(signalled.seen()[0], key=b"wrong")
    for junk in (b"", b"\0", b"\1" * 30):
        signalled.socket.send(junk, address)

    assert not await hears_talk(call, signalled, address)
    assert [seen.message.error_code for seen in signalled.seen(Class.ERROR)] == [401]
    signalled.check(ours, address)
    assert await hears_talk(call, signalled, address)


@simulated
async def test_an_address_goes_to_another_call_only_after_it_has_been_silent(world):
    server, phone = await world.phone(**SHARED, ice__mode="lite"), Checker(world)
    address = server.host.ip, PORT
    first, ours = await scripted_call(world, server, [phone])
    phone.check(ours, address, nominate=True)
    await asyncio.sleep(5)
    assert await hears_talk(first, phone, address)
    await asyncio.sleep(LAPSE - 2)
    second, ours = await scripted_call(world, server, [phone])

    phone.check(ours, address, nominate=True)
    await asyncio.sleep(2)
    assert len(phone.seen(Class.SUCCESS)) == 1

    phone.check(ours, address, nominate=True)
    assert await hears_talk(second, phone, address)
    phone.data.clear()
    assert first.state == "answered" and not await hears_talk(first, phone, address)
    assert len({data[8:12] for data in phone.data if data[1] < 200}) == 1  # one SSRC


@pytest.mark.parametrize("top", [256, 128])
@simulated
async def test_the_priority_tells_rtcp_from_rtp_at_an_address_that_was_not_signalled(world, top):
    server = await world.phone(**SHARED, ice__mode="lite")
    _, ours = await scripted_call(world, server, [Checker(world, component=n) for n in (1, 2)])
    outer = {n: Checker(world, priority=(110 << 24) + top - n) for n in (2, 1)}

    for checker in outer.values():
        checker.check(ours, (server.host.ip, PORT), nominate=True)
    await asyncio.sleep(0.1)

    selected = {e.component: e.remote.address for e in server.events("ice.selected")}
    assert selected == {n: checker.address[0] for n, checker in outer.items()}


@simulated
async def test_checks_from_many_addresses_fill_no_table(world):
    server, checker = await world.phone(**SHARED, ice__max_pairs=2), Checker(world)
    _, ours = await scripted_call(world, server, [checker])

    for _ in range(MAX_IDLE_ADDRESSES + 20):
        Checker(world).check(ours, (server.host.ip, PORT))
    await asyncio.sleep(0.1)

    (shared,) = server._core.calls.shared_port.sockets.values()
    assert len(shared.tenancies) == MAX_IDLE_ADDRESSES + 4 and checker.address in shared.tenancies


@pytest.mark.parametrize("calling", [True, False])
@pytest.mark.parametrize("srtp", ["off", "sdes"])
@simulated
async def test_a_peer_without_ice_gets_a_port_of_its_own(world, calling, srtp):
    server = await world.phone("server", **SHARED, ice__ports="40000-40009", media__srtp=srtp)
    plain = await world.phone("plain", ice__mode="off", media__latch=False, media__srtp=srtp)

    call = await world.connect(*((server, plain) if calling else (plain, server)))
    await asyncio.sleep(0.5)

    assert await each_hears_its_own(call)
    shared, own = ports_of(server)
    assert shared == PORT < own <= 40009
    assert len([r for r in world.proxy.requests("INVITE", "UPDATE") if r.recipient.tag]) == calling


@simulated
async def test_a_callee_without_ice_that_refuses_the_new_port_is_sent_to_from_there(world):
    server, peer = await world.phone(**SHARED), world.peer()
    call = server.dial(peer.uri)
    peer.reply(await peer.expect("INVITE"), 200, peer.sdp())
    await peer.expect("ACK")
    again = await peer.expect("INVITE")

    peer.reply(again, 488)
    await peer.expect("ACK")
    await asyncio.sleep(1)

    assert peer.media[-1][1][1] == sdp.parse(again.body).media[0].port != PORT
    assert call.state == "answered" and peer.silent


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"ice.shared_port": 0}, "not from 1 to 65535"),
        ({"ice.shared_port": 65536}, "not from 1 to 65535"),
        ({"ice.shared_port": "many"}, "shared_port"),
        ({"ice.mode": "off"}, "which mode off lacks"),
        ({"ice.dialect": "draft-03"}, "draft-03 lacks"),
        ({"ice.udp": False}, "of no use"),
    ],
)
def test_settings_that_cannot_work_are_refused(keys, words):
    with pytest.raises(ConfigError, match=words):
        Config.load(overrides={"ice.shared_port": PORT, **keys})


async def test_a_port_in_use_is_an_error_at_start():
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(("127.0.0.1", 0))
        keys = {"sip.listen": "127.0.0.1:0", "ice.shared_port": (port := other.getsockname()[1])}

        with pytest.raises(NetworkError, match=f"{port}, the ice.shared_port: the port is in use"):
            await UserAgent(Config.load(overrides=keys)).start()


async def test_a_busy_socket_keeps_and_reads_what_comes_while_the_loop_is_held_up():
    network, got, woken = SystemNetwork(), [], asyncio.Event()
    udp = network.bind(("127.0.0.1", 0), lambda data, _: (got.append(data), woken.set()))
    udp.expect_many()

    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for _ in range(300):  # An ordinary socket holds about 250 of them.
            sender.sendto(bytes(172), udp.address)
    await woken.wait()

    udp.close()
    assert len(got) == 300
