import struct
from contextlib import suppress

import pytest
from hypothesis import strategies as st

from ice.config import IceConfig, TurnServer
from ice.dialects import DIALECTS
from ice.stun.message import Attribute, Class, Method, StunError, StunMessage
from ice.turn.allocation import Allocation
from rtp import rtcp
from rtp.dtmf import DIGITS, DtmfReceiver, event_payloads
from rtp.packet import Kind, Packet, classify
from tests.properties import for_all
from tests.properties.values import cut, cuts, ips, ports, unsigned, words
from tests.sim.party import Table

payloads = st.binary(max_size=40)
identities = st.binary(min_size=12, max_size=12)
attributes = st.dictionaries(st.integers(0xC000, 0xC010), payloads, max_size=3)
checks = st.builds(
    StunMessage, st.just(Method.BINDING), st.just(Class.REQUEST), identities, attributes
)


@pytest.mark.parametrize("dialect", DIALECTS.values(), ids=DIALECTS)
@for_all(checks, words.map(str.encode), unsigned(16))
def test_a_signed_message_is_read_whole_or_not_believed(dialect, message, key, bit):
    for data in dialect.wire().encode(message, key):
        wire, damaged = dialect.wire(), bytearray(data)
        read = wire.decode(data)
        damaged[bit // 8 % len(data)] ^= 1 << bit % 8

        assert wire.verify(read, key) and not wire.verify(read, key + b"x")
        assert read.transaction_id == message.transaction_id
        assert read.attributes.items() >= message.attributes.items()
        with suppress(StunError):  # only what follows the signature may change unnoticed
            forged = wire.decode(bytes(damaged))
            assert not wire.verify(forged, key) or forged.signed == read.signed


@for_all(checks, st.tuples(ips, ports), st.integers(300, 699), words)
def test_addresses_and_errors_are_read_as_written(request_, address, code, reason):
    names = Attribute.MAPPED_ADDRESS, Attribute.XOR_MAPPED_ADDRESS
    response = request_.failure(code, reason)

    read = StunMessage.decode(
        response.set_address(names[0], address).set_address(names[1], address).encode()
    )

    assert [read.address(name) for name in names] == [address, address]
    assert read.error == f"{code} {reason}"


@for_all(st.lists(payloads, max_size=5), cuts)
def test_channel_data_over_tcp_is_read_as_it_was_written(sent, positions):
    with Table() as table:
        world, peer, delivered, written = table.world, ("198.51.100.200", 5000), [], []
        host, server = world.host(), TurnServer(f"turn:{world.turn.host.ip}", "u", "turn-password")
        callbacks = lambda *given: delivered.append(given), lambda: None, lambda _: None
        allocation = Allocation(world.environment(host), IceConfig(), server, "tcp", *callbacks)
        allocation.start(world.turn.address)
        table.wait(1)
        allocation.peers.bind(peer)
        table.wait(1)
        connection = host.connections[0]
        connection.send = written.append
        for payload in sent:
            allocation.peers.send(payload, peer)
        del connection.send
        for piece in cut(b"".join(written), positions):
            connection.on_data(piece)
        allocation.close()

    assert all(data[0] == 0x40 and len(data) % 4 == 0 for data in written)
    assert delivered == [(payload, peer) for payload in sent]


types = st.integers(0, 63) | st.integers(96, 127)
packets = st.builds(
    Packet, types, unsigned(16), unsigned(32), unsigned(32), payloads, st.booleans()
)


@for_all(packets, unsigned(4), st.none() | unsigned(2), unsigned(8))
def test_rtp_is_read_past_sources_extension_and_padding(packet, sources, extension, padding):
    plain = packet.encode()
    first = 0x80 | bool(padding) << 5 | (extension is not None) << 4 | sources
    more = (
        b"" if extension is None else struct.pack("!HH", 0xBEDE, extension) + bytes(4 * extension)
    )
    head = bytes([first]) + plain[1:12] + bytes(4 * sources) + more
    dressed = head + packet.payload + bytes([padding]) * padding

    assert Packet.decode(plain) == Packet.decode(dressed) == packet
    assert classify(dressed) is Kind.RTP and Packet.decode(head[:-1]) is None


word = unsigned(32)
blocks = st.builds(rtcp.Block, word, unsigned(8), st.integers(-(2**23), 2**23 - 1), *[word] * 4)
senders = st.none() | st.builds(rtcp.SenderInfo, unsigned(64), word, word, word)
parts = (
    st.builds(rtcp.Report, word, senders, st.lists(blocks, max_size=2).map(tuple))
    | st.builds(rtcp.Bye, word)
    | st.builds(rtcp.VoipMetrics, word, word, *map(unsigned, (8, 8, 16, 16, 16, 8, 8, 8)))
)


@for_all(st.lists(parts, min_size=1, max_size=3), words, unsigned(16))
def test_rtcp_is_read_up_to_where_it_is_cut(sent, name, end):
    data = rtcp.source_description(1, name) + b"".join(part.encode() for part in sent)
    some = list(rtcp.decode(data[: end % len(data)]))

    assert classify(data) is Kind.RTCP and list(rtcp.decode(data)) == sent
    assert some == sent[: len(some)] and len(some) < len(sent)


def test_rtcp_without_a_source_does_not_borrow_the_next_packets_header():
    for empty in (b"\x81\xcb\0\0", b"\x80\xc9\0\0"):
        assert set(rtcp.decode(empty + rtcp.Bye(7).encode())) <= {rtcp.Bye(7)}


@for_all(st.lists(st.tuples(st.sampled_from(DIGITS), st.integers(1, 8), unsigned(10))), word)
def test_each_press_is_heard_once_if_any_of_its_packets_arrives(presses, start):
    receiver, heard = DtmfReceiver(), []
    for n, (digit, ticks, lost) in enumerate(presses):
        sent = list(enumerate(event_payloads(digit, ticks, 160)))
        for k, payload in [(k, p) for k, p in sent if not lost >> k & 1] or sent[-1:]:
            timestamp = (start + 2400 * n) % 2**32
            heard += receiver.receive(timestamp, payload, k == 0, 0.3 * n + 0.02 * k) or ""

    assert heard == [digit for digit, _, _ in presses]
