"""STUN, TURN, RTP, RTCP and telephone events."""

import re
from contextlib import suppress

from ice.config import IceConfig, TurnServer
from ice.dialects import DIALECTS
from ice.stun.message import Attribute, StunError, StunMessage
from ice.turn.allocation import Allocation
from rtp import rtcp
from rtp.dtmf import DIGITS, DtmfReceiver, event_payloads
from rtp.packet import Packet, classify
from tests.fuzz.recorded import beginning_with
from tests.fuzz.target import corpus, pieces, target
from tests.sim.party import Table

KEY = b"password"


def _captured():
    found = (re.findall(rb'"([0-9a-f]{40,})"', data) for data in corpus("stun/*.json"))
    return [bytes.fromhex(digits.decode()) for each in found for digits in each][:40]


def _stun_seeds():
    ours = [StunMessage.decode(data) for data in beginning_with(0, 3)]
    for message in ours:  # or the checksums would reject nearly every mutation
        message.attributes.pop(Attribute.FINGERPRINT, None)
        message.attributes.pop(Attribute.MESSAGE_INTEGRITY, None)
    signed = [data for d in DIALECTS.values() for data in d.wire().encode(ours[-1], KEY)]
    return [m.encode(fingerprint=False) for m in ours] + signed + _captured()


def _with_true_length(data):
    return data[:2] + max(0, len(data) - 20).to_bytes(2) + data[4:] if len(data) < 65536 else b""


@target(_stun_seeds)
def stun(data):
    for dialect in DIALECTS.values():
        wire = dialect.wire()
        for given in (data, _with_true_length(data)):
            with suppress(StunError):
                message = wire.decode(given)
                wire.verify(message, KEY)
                assert message.error.isprintable()
                _ = message.unknown_attributes(), [message.address(a) for a in Attribute]
                if not {Attribute.MESSAGE_INTEGRITY, Attribute.FINGERPRINT} & {*message.attributes}:
                    assert wire.decode(message.encode(fingerprint=False)) == message


@target(lambda: [b"\x40\x00\x00\x05hello\0\0\0" + data for data in _stun_seeds()])
def turn(data):
    """What a server sends over TCP once it has given us a channel."""
    with Table() as table:
        world, delivered = table.world, []
        host, server = world.host(), TurnServer(f"turn:{world.turn.host.ip}", "u", "turn-password")
        arguments = lambda data, _: delivered.append(data), lambda: None, lambda _: None
        allocation = Allocation(world.environment(host), IceConfig(), server, "tcp", *arguments)
        allocation.start(world.turn.address)
        table.wait(1)
        allocation.peers.bind(("198.51.100.200", 5000))
        table.wait(1)
        for piece in pieces(data):
            host.connections[0].on_data(piece)
        assert all(payload in data for payload in delivered)
        allocation.close()
        table.wait(60)


@target(lambda: [*beginning_with(0x80, 0x80), b"\xb1\0" + bytes(17) + b"\1abcdpayload\0\2"])
def rtp_packet(data):
    classify(data)
    if packet := Packet.decode(data):
        assert packet.payload in data
        assert Packet.decode(packet.encode()) == packet


def _rtcp_seeds():
    block = rtcp.Block(1, 2, -3, 4, 5, 6, 7)
    report = rtcp.Report(1, rtcp.SenderInfo(1, 2, 3, 4), (block, block)).encode()
    rest = rtcp.VoipMetrics(*range(10)).encode() + rtcp.Bye(1).encode()
    return [report + rtcp.source_description(1, "name") + rest, *beginning_with(0x81, 0x81)]


@target(_rtcp_seeds)
def rtcp_packet(data):
    for part in rtcp.decode(data):
        assert list(rtcp.decode(part.encode())) == [part]


@target(lambda: [b"".join(b"\0\1" + p for digit in "1#" for p in event_payloads(digit, 3, 160))])
def dtmf(data):
    receiver = DtmfReceiver()
    for n in range(0, len(data), 6):
        timestamp, payload = int.from_bytes(data[n : n + 2]), data[n + 2 : n + 6]
        assert receiver.receive(timestamp, payload, timestamp % 3 == 0, n / 300) in (None, *DIGITS)
        assert receiver.receive(timestamp, payload, False, n / 300) is None
