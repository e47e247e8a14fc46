"""Steps that the scripted peer takes in many of these tests: registering, audio and keys."""

import asyncio
import base64

import sdp
from rtp import Kind, Packet, classify
from rtp.codecs import CODECS
from rtp.dtmf import event_payloads
from rtp.srtp import SUITES, Cipher
from tests.audio import frames_with, listen, tone

SUITE = next(suite for suite in SUITES if suite.sdes_name == "AES_CM_128_HMAC_SHA1_80")
KEY, OTHER_KEY = bytes(range(30)), bytes(range(30, 60))
EVENTS = "a=rtpmap:101 telephone-event/8000"


def crypto(key=KEY, tag=1, suite=SUITE.sdes_name):
    return f"a=crypto:{tag} {suite} inline:{base64.b64encode(key).decode()}"


def protect(key, packets):
    cipher = Cipher(SUITE, key, inbound=False)
    return [cipher.rtp(packet) for packet in packets]


def media_address(message):
    """Where the SDP in one of our messages asks for audio."""
    description = sdp.parse(message.body)
    media = description.media[0]
    return (media.values("c") or description.values("c"))[0].split()[2], media.port


def voice(count=50, *, first=0, size=160, stamp=None, codec="pcmu", payload_type=0):
    """RTP packets of a 440 Hz tone. `stamp` gives the timestamp for a sequence number."""
    encoder, stamp = CODECS[codec].encoder(), stamp or (lambda n: size * n)
    frames = tone(440, count * size / 8000 + 1)[: count * size].reshape(-1, size)
    return [
        Packet(payload_type, n & 0xFFFF, stamp(n), 7, encoder.encode(frame.tobytes())).encode()
        for n, frame in enumerate(frames, first)
    ]


async def heard(call, peer, destination, packets, gaps=(0.02,)):
    """Send the packets, and return the share of the time for which the call plays their tone."""

    async def speak():
        for n, packet in enumerate(packets):
            peer.rtp.send(packet, destination)
            await asyncio.sleep(gaps[n % len(gaps)])

    speaking = asyncio.create_task(speak())
    await listen(call, 0.3)
    samples = await listen(call, len(packets) * sum(gaps) / len(gaps) - 0.3)
    await speaking
    return frames_with(440, samples).mean()


async def press(peer, destination, digit, payload_type):
    for n, payload in enumerate(event_payloads(digit, 4, 160)):
        peer.rtp.send(Packet(payload_type, n, 0, 7, payload).encode(), destination)
        await asyncio.sleep(0.02)
    await asyncio.sleep(0.2)


def keys(phone):
    return "".join(event.digit for event in phone.events("dtmf"))


async def received_rtp(peer, seconds=0.3):
    """The RTP packets that reach the peer from now on, for that long."""
    await asyncio.sleep(0.1)
    peer.media.clear()
    await asyncio.sleep(seconds)
    return [Packet.decode(data) for data, _ in peer.media if classify(data) is Kind.RTP]


async def accept(phone, peer):
    """Answer the peer's INVITE. Returns the call and our 200, which the peer has acknowledged."""
    await (call := await phone.next_call()).answer()
    peer.request("ACK", accepted := await peer.expect(200, skip=[100, 180]))
    return call, accepted


async def registering(world, server=None, **settings):
    """Returns an agent with an account, the account's server, and the task that starts it."""
    server = server or world.peer()
    settings = {"account__uri": f"sip:me@{server.ip}", "account__password": "secret", **settings}
    phone = await world.phone(start=False, **settings)
    return phone, server, asyncio.create_task(phone.start())


async def registered(world, **settings):
    phone, server, starting = await registering(world, **settings)
    server.reply(await server.expect("REGISTER"), 200)
    await starting
    return phone, server


def challenge(nonce):
    return f'Digest realm="example.org", nonce="{nonce}"'
