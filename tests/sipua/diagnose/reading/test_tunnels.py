import shutil
import struct
import subprocess
import zlib
from ipaddress import ip_address
from random import Random

import pytest
from websockets.frames import Frame, Opcode

from sipua.diagnose.reading.streams import SIP_START
from tests.shared import shared
from tests.sim.pcap import ip, pcap, tcp, udp
from tests.sipua.diagnose.reading.samples import INVITE, PBX, PHONE, REFUSAL, carried, read

OUTER = "198.51.100.1", "198.51.100.2"
PACKET = udp(PHONE, PBX, INVITE)[0]
RTP = b"\x80\0" + bytes(170)


def ethernet(data, kind="0800"):
    return bytes.fromhex("020000000001 020000000002" + kind) + data


def over_ip(protocol, header):
    return lambda data: ip(*OUTER, protocol, bytes.fromhex(header) + data)


def over_udp(port, header):
    return lambda data: udp((OUTER[0], 999), (OUTER[1], port), bytes.fromhex(header) + data)[0]


def gtp(flags, more=""):
    size = len(bytes.fromhex(more))
    return lambda data: over_udp(2152, f"{flags}ff {len(data) + size:04x} 00000001 {more}")(data)


def esp(data):
    padding = bytes(range(1, 1 + -(len(data) + 2) % 4))
    trailer = padding + bytes([len(padding), 4 if data[0] >> 4 == 4 else 41])
    return over_ip(50, "00000100 00000001")(data + trailer + b"s" * 12)


MAC = ethernet(b"").hex()
TUNNELS = {
    "IP in IP": over_ip(4, ""),
    "IP in IPv6": lambda data: ip("2001:db8::1", "2001:db8::2", 4, data),
    "GRE": over_ip(47, "0000 0800"),
    "GRE with every option": over_ip(47, "b000 0800 00000000 00000005 00000001"),
    "Ethernet in GRE": over_ip(47, "0000 6558" + MAC),
    "MPLS in GRE": over_ip(47, "0000 8847 00010140"),
    "ERSPAN I": over_ip(47, "0000 88be" + MAC),
    "ERSPAN II": over_ip(47, "1000 88be 00000001 10000001 00000000" + MAC),
    "ERSPAN III": over_ip(47, "1000 22eb 00000001 20000001 00000000 00000000" + MAC),
    "ERSPAN III, longer": over_ip(47, "1000 22eb 00000001 20000001" + "0" * 15 + "1" * 17 + MAC),
    "VXLAN": over_udp(4789, "08000000 00000500" + MAC),
    "Geneve": over_udp(6081, "0100 6558 00000500 00010100" + MAC),
    "GTP": gtp("30"),
    "GTP with an extension": gtp("34", "00000085 01100100"),
    "TZSP": over_udp(37008, "01000001 00 0a0105 01" + MAC),
    "ESP that only signs": esp,
}
FRAMES = {
    "PPPoE": ethernet(bytes.fromhex(f"1100 0001 {len(PACKET) + 2:04x} 0021") + PACKET, "8864"),
    "MPLS in a VLAN": ethernet(bytes.fromhex("0005 8847 00010040 00020140") + PACKET, "8100"),
    "pseudowire": ethernet(bytes.fromhex("00011140 00000000") + ethernet(PACKET), "8847"),
    **{name: ethernet(wrap(PACKET)) for name, wrap in TUNNELS.items()},
}


@pytest.mark.parametrize("name", FRAMES)
def test_the_packet_is_found_in(name):
    assert carried(pcap([(1, FRAMES[name])], link=1)) == [(PHONE, PBX, INVITE)]


@pytest.mark.peers
@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark")
def test_tshark_agrees_that_these_frames_hold_the_message():
    option = "esp.enable_null_encryption_decode_heuristic:TRUE"
    command = ["tshark", "-o", option, "-d", "mpls.label==17,pwethcw", "-r", "-"]
    command += ["-T", "fields", "-e", "sip.Method"]
    file = pcap(enumerate(FRAMES.values()), link=1)
    methods = subprocess.run(command, input=file, capture_output=True, check=True).stdout

    assert dict(zip(FRAMES, methods.splitlines(), strict=True)) == dict.fromkeys(FRAMES, b"INVITE")


def test_tunnels_nest_eight_deep_and_no_deeper():
    data = PACKET
    for wrap in Random(1).sample(list(TUNNELS.values()), 8):
        data = wrap(data)
    packets, decoder = read(pcap([(1, TUNNELS["GRE"](data)), (2, data)]))

    assert [(packet.frame, packet.data) for packet in packets] == [(2, INVITE)]
    assert decoder.unread == {"are in more than 8 tunnels, one within another": 1}


def test_a_fragmented_tunnel_is_not_held_against_the_packet_in_it():
    payload = bytes.fromhex("08000000 00000500") + ethernet(PACKET)
    pieces = udp((OUTER[0], 9), (OUTER[1], 4789), payload, mtu=200)
    [packet], _ = read(pcap(enumerate(pieces)))

    assert (packet.data, packet.fragmented, packet.frame) == (INVITE, False, len(pieces))


def test_a_packet_counts_once_where_it_is_captured_in_its_tunnel_and_out_of_it():
    bare = udp(PHONE, PBX, RTP)[0]
    wrapped = TUNNELS["GTP"](bare)
    packets, _ = read(pcap([(1, wrapped), (1.001, bare), (1.02, wrapped), (1.021, bare)]))

    assert [packet.frame for packet in packets] == [1, 3]


@pytest.mark.parametrize("port", [2152, 4789, 6081, 37008])
@pytest.mark.parametrize("data", [RTP, b"\1\1\0\x0c\x21\x12\xa4\x42" + bytes(24), INVITE])
def test_a_call_may_use_the_port_of_a_tunnel(port, data):
    to = PBX[0], port

    assert carried(pcap([(1, udp(PHONE, to, data)[0])])) == [(PHONE, to, data)]


def test_padding_after_a_short_packet_is_not_payload():
    frame = ethernet(udp(PHONE, PBX, RTP[:12])[0]) + bytes(6)

    assert carried(pcap([(1, frame)], link=1)) == [(PHONE, PBX, RTP[:12])]


def test_frames_that_may_hide_a_call_are_counted_and_arp_is_not():
    secret = over_ip(50, "")(Random(1).randbytes(200))
    sent = [ethernet(bytes(28), "0806"), ethernet(secret), ethernet(PACKET[:9]), ethernet(PACKET)]
    [packet], decoder = read(pcap(enumerate(sent), link=1))

    assert packet.frame == 4
    assert decoder.unread == {
        "are encrypted with IPsec": 1,
        "have headers that are malformed or cut short": 1,
    }


@pytest.mark.parametrize(
    ("hosts", "protocol", "header"),
    [(OUTER, 1, b"\3\3"), (("2001:db8::1", "2001:db8::2"), 58, b"\1\4")],
)
def test_an_unreachable_port_is_given_with_the_addresses_that_it_quotes(hosts, protocol, header):
    ends = (hosts[0], 4000), (hosts[1], 5000)
    error = ip(*hosts[::-1], protocol, header + bytes(6) + udp(*ends, RTP)[0][:48])
    [packet], _ = read(pcap([(1, error)]))

    assert (packet.source, packet.destination, packet.data) == (*ends, b"")
    assert packet.unreachable.port_closed and packet.unreachable.reporter == hosts[1]


def hep(payload, kind=15):
    chunks = {
        3: ip_address(PHONE[0]).packed,
        4: ip_address(PBX[0]).packed,
        7: PHONE[1].to_bytes(2),
        8: PBX[1].to_bytes(2),
        9: (77).to_bytes(4),
        10: (500_000).to_bytes(4),
        11: b"\1",
        kind: payload,
    }
    body = b"".join(struct.pack("!2xHH", n, 6 + len(value)) + value for n, value in chunks.items())
    return b"HEP3" + (6 + len(body)).to_bytes(2) + body


def segments(data, size):
    return [(1, tcp(PHONE, PBX, n, data[n : n + size])) for n in range(0, len(data), size)]


HEP_2 = "02100211 13c6 13c4 c0000201 c0000202 4d000000 20a10700 00000000"


@pytest.mark.parametrize(
    "sent",
    [
        [(1, over_udp(9060, "")(hep(INVITE)))],
        [(1, over_udp(9999, "")(hep(zlib.compress(INVITE), 16)))],
        [(1, over_udp(9060, HEP_2)(INVITE))],
        segments(hep(INVITE), 50),
    ],
    ids=["UDP", "compressed", "version 2", "TCP"],
)
def test_hep_gives_the_message_with_its_own_addresses_and_time(sent):
    [packet], _ = read(pcap(sent))

    assert packet[:4] == (77.5, PHONE, PBX, INVITE)


@pytest.mark.parametrize("size", [7, 100, 5000])
@pytest.mark.parametrize("mask", [True, False])
def test_websocket_is_read_without_its_handshake(mask, size):
    sent = [
        Frame(Opcode.TEXT, INVITE[:99], fin=False),
        Frame(Opcode.PING, b"?"),
        Frame(Opcode.CONT, INVITE[99:]),
        Frame(Opcode.BINARY, REFUSAL),
    ]
    data = b"".join(frame.serialize(mask=mask) for frame in sent)

    assert [message for *_, message in carried(pcap(segments(data, size)))] == [INVITE, REFUSAL]


def test_compressed_websocket_is_read_after_its_handshake():
    data, deflater = b"GET /ws HTTP/1.1\r\nUpgrade: websocket\r\n\r\n", zlib.compressobj(wbits=-15)
    for message in (INVITE, REFUSAL):
        payload = (deflater.compress(message) + deflater.flush(zlib.Z_SYNC_FLUSH))[:-4]
        data += b"\xc1" + Frame(Opcode.TEXT, payload).serialize(mask=True)[1:]

    assert [message for *_, message in carried(pcap(segments(data, 999)))] == [INVITE, REFUSAL]


def test_no_damage_to_a_frame_stops_the_next_from_being_read():
    rng, sent = Random(1), []
    for frame in [*FRAMES.values(), ethernet(over_udp(9060, "")(hep(INVITE)))]:
        sent += [frame[:n] for n in range(110)]
        sent += [frame[:n] + rng.randbytes(1) + frame[n + 1 :] for n in range(12, 110)]

    assert carried(pcap(enumerate([*sent, ethernet(PACKET)]), link=1))[-1] == (PHONE, PBX, INVITE)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("hep-hep3_compressed.pcap.pcapng", 21),
        ("sipnab-DTMFsipinfo.pcap", 32),
        ("sngrep-ipip.pcap", 4),
    ],
)
def test_real_captures_give_their_messages(name, count):
    packets = carried(shared(f"corpus/captures/{name}").read_bytes())

    assert sum(bool(SIP_START.match(data)) for *_, data in packets) == count
