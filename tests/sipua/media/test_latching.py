"""Where audio goes for a peer without ICE, when it sends from elsewhere or moves."""

import asyncio
import socket
import sys
from contextlib import ExitStack

import pytest

import sdp
from rtp import Kind, Packet, classify
from sipua import Config, UserAgent
from sipua.sip.parser import parse
from tests.audio import frames_with, listen
from tests.sim import simulated
from tests.sim.network import Socket
from tests.sim.scripted import answered, called
from tests.sipua.media.test_media import speak


def audio_in(datagrams):
    return [data for data, _ in datagrams if classify(data) is Kind.RTP]


@pytest.mark.parametrize(
    ("latch", "icmp", "follows"),
    [
        (True, None, True),
        (False, None, False),
        (True, "port closed", False),
        (True, "host unreachable", True),
    ],
)
@simulated
async def test_peer_that_sends_from_another_port(world, monkeypatch, latch, icmp, follows):
    watchers, at_source = [], []
    peer, call, _, answer = await answered(world, media__latch=latch)
    monkeypatch.setattr(Socket, "report_unreachable", lambda _, tell: watchers.append(tell))
    source = peer.host.bind((peer.ip, 7000), lambda *datagram: at_source.append(datagram))
    talking = asyncio.create_task(speak(source, answer.destination_of(answer.media[0]), 440, 1.5))
    await asyncio.sleep(0.2)
    if icmp:
        watchers[-1](source.address, icmp)
    await asyncio.sleep(0.1)
    at_source.clear()
    peer.media.clear()

    assert frames_with(440, await listen(call, 1)).all()
    await talking
    assert (bool(audio_in(at_source)), bool(audio_in(peer.media))) == (follows, not follows)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells us of ICMP errors")
async def test_real_icmp_brings_the_audio_back():
    loop = asyncio.get_running_loop()
    config = Config.load(overrides={"sip.listen": "127.0.0.1:0", "media.codecs": "PCMU"})
    with ExitStack() as stack:
        sip, listening, sending = sockets = [
            stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(3)
        ]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
            each.setblocking(False)
        sending.connect(sip.getsockname())  # To everybody else, its port is now closed.
        async with asyncio.timeout(20), UserAgent(config) as agent:
            call = agent.dial(uri := f"sip:peer@127.0.0.1:{sip.getsockname()[1]}")
            data, agent_address = await loop.sock_recvfrom(sip, 65535)
            offer, accepted = sdp.parse(parse(data).body), parse(data).response(200, tag="peer")
            accepted.set("Contact", f"<{uri}>")
            head = "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\n"
            line = f"m=audio {listening.getsockname()[1]} RTP/AVP 0\r\na=rtcp-mux\r\n"
            accepted.set_body("application/sdp", (head + line).encode())
            sip.sendto(accepted.encode(), agent_address)
            await call.wait_answered()

            for n in range(25):  # Each of our packets waits for one of the agent's.
                await loop.sock_recv(listening, 2000)
                packet = Packet(0, n, 160 * n, 1, bytes(160)).encode()
                sending.sendto(packet, offer.destination_of(offer.media[0]))

            trace = str(call.trace)
            assert trace.count("sending there") == trace.count("is closed, says ICMP") == 1
            assert call.stats.packets_received >= 20
            hangup = asyncio.create_task(call.hangup())
            while (request := parse(await loop.sock_recv(sip, 65535))).method != "BYE":
                pass
            sip.sendto(request.response(200).encode(), agent_address)
            await hangup


@simulated
async def test_peer_that_changes_ip_version_is_answered_in_the_new_one(world):
    phone, peer, _ = await called(world)
    await (call := await phone.next_call()).answer()
    peer.request("ACK", accepted := await peer.expect(200, skip=[100, 180]))
    ours4, ours6 = phone.host.ip, world.link(phone.host, version=6)
    theirs6, at_six = world.link(peer.host, version=6), []
    peer.host.bind((theirs6, 6060), lambda *datagram: at_six.append(datagram))
    moves = [
        (f"IP6 {theirs6}", ours6, at_six),
        ("IP4 0.0.0.0", ours6, None),  # A hold of the old kind says nothing of the version.
        (f"IP4 {peer.ip}", ours4, peer.media),
    ]

    for version, (theirs, ours, arrivals) in enumerate(moves, 2):
        offer = peer.sdp(version=version).replace(f"c=IN IP4 {peer.ip}", f"c=IN {theirs}")
        peer.request("UPDATE", accepted, offer)
        answer = sdp.parse((await peer.expect(200)).body)
        address = answer.destination_of(answer.media[0])
        await asyncio.sleep(0.1)

        assert address[0] == ours and not call.ended
        assert arrivals is None or (audio_in(arrivals[-1:]) and arrivals[-1][1] == address)
        peer.media.clear()
