"""Writes capture files, of the virtual network or of packets made by hand."""

import struct
from ipaddress import ip_address

from tests.sim.network import Connection


def ip(source, destination, protocol, data, *, offset=0, more=False, identity=0):
    a, b = ip_address(source).packed, ip_address(destination).packed
    if len(a) == 4:
        fields = 0x45, 20 + len(data), identity, more << 13 | offset // 8, 64, protocol
        return struct.pack("!BxHHHBB2x", *fields) + a + b + data
    if offset or more:
        protocol, data = 44, struct.pack("!BxHI", protocol, offset | more, identity) + data
    return struct.pack("!IHBB", 6 << 28, len(data), protocol, 64) + a + b + data


def udp(source, destination, data, mtu=65000, identity=0):
    """The datagram's fragments."""
    data = struct.pack("!HHH2x", source[1], destination[1], 8 + len(data)) + data
    hosts = source[0], destination[0]
    return [
        ip(*hosts, 17, data[n : n + mtu], offset=n, more=n + mtu < len(data), identity=identity)
        for n in range(0, len(data), mtu)
    ]


def tcp(source, destination, sequence, data, flags=0x18):
    head = struct.pack("!HHI4xBB6x", source[1], destination[1], sequence % 2**32, 0x50, flags)
    return ip(source[0], destination[0], 6, head + data)


def pcap(frames, link=101, order="<", magic=0xA1B2C3D4, ticks=10**6):
    return struct.pack(order + "IHH8xII", magic, 2, 4, 65535, link) + b"".join(
        struct.pack(order + "IIII", *divmod(round(time * ticks), ticks), len(data), len(data))
        + data
        for time, data in frames
    )


def pcapng(frames, link=101, order="<"):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        length = struct.pack(order + "I", len(body) + 12)
        return struct.pack(order + "I", kind) + length + body + length

    blocks = [
        block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1)),
        block(1, struct.pack(order + "H2xIHHB3x4x", link, 0, 9, 1, 9)),  # in nanoseconds
    ]
    for time, data in frames:
        fields = 0, *divmod(round(time * 10**9), 2**32), len(data), len(data)
        blocks.append(block(6, struct.pack(order + "5I", *fields) + data))
    return b"".join(blocks)


class Tap:
    """Sees everything as it leaves its host, so before any NAT."""

    def __init__(self, world, monkeypatch):
        world.internet.capture = self._datagrams = []
        self._segments, sent, transmit = [], {}, Connection._transmit

        def record(connection, data):
            if data:
                at = sent.get(connection, 0)
                sent[connection] = at + len(data)
                segment = tcp(connection.local, connection.remote, at, data)
                self._segments.append((world.loop.time(), segment))
            transmit(connection, data)

        monkeypatch.setattr(Connection, "_transmit", record)

    def frames(self, keep=lambda datagram: True):
        datagrams = [(d.time, udp(*d[1:])[0]) for d in self._datagrams if keep(d)]
        return sorted(datagrams + self._segments, key=lambda frame: frame[0])
