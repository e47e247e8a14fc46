"""From frames to UDP datagrams and TCP segments: link layers, IP, and its fragments."""

import struct
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from ipaddress import ip_address
from typing import NamedTuple

from ice.address import Address
from sipua.diagnose.capture.files import Frame

ICMP, TCP, UDP, ICMPV6 = 1, 6, 17, 58
MAX_UNFINISHED = 256
MAX_FRAGMENTS = 64

# Where the EtherType is, if there is one, and where the header ends.
LINKS: dict[int, tuple[int | None, int]] = {
    1: (12, 14),  # Ethernet
    113: (14, 16),  # Linux cooked
    276: (0, 20),  # Linux cooked, version 2
    **dict.fromkeys((0, 108), (None, 4)),  # BSD loopback
    **dict.fromkeys((12, 14, 101, 228, 229), (None, 0)),  # raw IP
}
_VLANS = (0x8100, 0x88A8, 0x9100)
_UNREACHABLE = {(ICMP, b"\x03"), (ICMPV6, b"\x01")}  # RFC 792, and RFC 4443 §3.1
_IPV6_OPTIONS, _IPV6_FRAGMENT = (0, 43, 60), 44


class Unreachable(NamedTuple):
    """An ICMP or ICMPv6 destination-unreachable error, and the host that sent it.

    `protocol` is that of the packet that did not arrive, UDP or TCP.
    """

    reporter: str
    code: int
    protocol: int

    @property
    def port_closed(self) -> bool:
        """Whether the code is "port unreachable", which the two versions number differently."""
        return self.code == (4 if ":" in self.reporter else 3)


class CapturedPacket(NamedTuple):
    """A UDP datagram, a TCP segment, or an error that says that one of them did not arrive.

    `sequence` is the TCP sequence number, or None for UDP. `missing` counts the bytes that the
    capture's snap length cut off. `frame` counts from 1, as Wireshark does. With `unreachable`,
    the addresses are those of the packet that the error quotes, and `data` is empty.
    """

    time: float
    source: Address
    destination: Address
    data: bytes
    sequence: int | None = None
    syn: bool = False
    fragmented: bool = False
    fragment_lost: bool = False
    missing: int = 0
    frame: int = 0
    unreachable: Unreachable | None = None


class _Ip(NamedTuple):
    time: float
    frame: int
    source: bytes
    destination: bytes
    protocol: int
    data: bytes
    missing: int
    identity: int
    offset: int
    more: bool


class FrameDecoder:
    """Turns link-layer frames into packets, and reassembles IP fragments.

    It must be fed every frame, as it numbers them. `unread` counts those that it did not
    understand, by a reason that completes the sentence "3 packet(s) ...".
    """

    def __init__(self) -> None:
        self.frames = 0
        self.unread: Counter[str] = Counter()
        self._unfinished: dict[tuple[bytes, bytes, int], dict[int, _Ip]] = {}

    def feed(self, frame: Frame) -> Iterator[CapturedPacket]:
        self.frames += 1
        if frame.link not in LINKS:
            self.unread[f"are of link type {frame.link}, which cannot be read"] += 1
            return
        try:
            data = _unframe(frame)
            ip = _ip(frame.time, self.frames, data) if data else None
        except (struct.error, IndexError):
            self.unread["have headers that are malformed or cut short"] += 1
            return
        if ip and (ip.offset or ip.more):
            yield from self._reassemble(ip)
        elif ip:
            yield from _transport(ip)

    def finish(self, keep: int = 0) -> Iterator[CapturedPacket]:
        """Give up on all but `keep` incomplete datagrams, and yield their first fragments."""
        while len(self._unfinished) > keep:
            if first := self._unfinished.pop(next(iter(self._unfinished))).get(0):
                yield from _transport(first, fragmented=True, lost=True)

    def _reassemble(self, ip: _Ip) -> Iterator[CapturedPacket]:
        key = ip.source, ip.destination, ip.identity
        pieces = self._unfinished.setdefault(key, {})
        if len(pieces) < MAX_FRAGMENTS:
            pieces[ip.offset] = ip
        data, missing = b"", 0
        while (piece := pieces.get(len(data))) and (piece.data or not piece.more):
            data += piece.data + bytes(piece.missing)
            missing += piece.missing
            if not piece.more:
                del self._unfinished[key]
                whole = pieces[0]._replace(data=pieces[0].data if missing else data)
                yield from _transport(
                    whole._replace(missing=missing, frame=ip.frame), fragmented=True
                )
                break
        yield from self.finish(keep=MAX_UNFINISHED)


def _unframe(frame: Frame) -> bytes:
    data, (at, start) = frame.data, LINKS[frame.link]
    if at is None:
        return data[start:]
    kind = int.from_bytes(data[at : at + 2])
    while kind in _VLANS:
        kind, start = int.from_bytes(data[start + 2 : start + 4]), start + 4
    return data[start:] if kind in (0x0800, 0x86DD) else b""


def _ip(time: float, frame: int, data: bytes) -> _Ip | None:
    # With segmentation offload, the length is 0.
    if data[0] >> 4 == 4:
        end, identity, flags, protocol, source, to = struct.unpack_from("!2xHHHxB2x4s4s", data)
        start, offset, more = (data[0] & 15) * 4, (flags & 0x1FFF) * 8, bool(flags & 0x2000)
    elif data[0] >> 4 == 6:
        length, protocol, source, to = struct.unpack_from("!4xHBx16s16s", data)
        start, end, identity, flags = 40, length and 40 + length, 0, 0
        while protocol in _IPV6_OPTIONS:
            protocol, start = data[start], start + 8 + 8 * data[start + 1]
        if protocol == _IPV6_FRAGMENT:
            protocol, flags, identity = struct.unpack_from("!BxHI", data, start)
            start += 8
        offset, more = flags & 0xFFF8, bool(flags & 1)
    else:
        return None
    body, missing = data[start : end or None], max(0, end - len(data))
    return _Ip(time, frame, source, to, protocol, body, missing, identity, offset, more)


def _transport(
    ip: _Ip, *, fragmented: bool = False, lost: bool = False
) -> Iterator[CapturedPacket]:
    data = ip.data
    if ip.protocol == UDP and len(data) >= 8:
        start, sequence, syn = 8, None, False
    elif ip.protocol == TCP and len(data) >= 20:
        start, sequence, syn = (data[12] >> 4) * 4, int.from_bytes(data[4:8]), bool(data[13] & 2)
    else:
        if (ip.protocol, data[:1]) in _UNREACHABLE:
            yield from _unreachable(ip)
        return
    source = _text(ip.source), int.from_bytes(data[:2])
    to = _text(ip.destination), int.from_bytes(data[2:4])
    yield CapturedPacket(
        ip.time, source, to, data[start:], sequence, syn, fragmented, lost, ip.missing, ip.frame
    )


def _unreachable(ip: _Ip) -> Iterator[CapturedPacket]:
    try:
        quoted = _ip(ip.time, ip.frame, ip.data[8:])
    except (struct.error, IndexError):
        return
    if quoted and quoted.protocol in (UDP, TCP) and not quoted.offset and len(quoted.data) >= 4:
        source = _text(quoted.source), int.from_bytes(quoted.data[:2])
        to = _text(quoted.destination), int.from_bytes(quoted.data[2:4])
        error = Unreachable(_text(ip.source), ip.data[1], quoted.protocol)
        yield CapturedPacket(ip.time, source, to, b"", frame=ip.frame, unreachable=error)


@lru_cache(maxsize=4096)
def _text(packed: bytes) -> str:
    return str(ip_address(packed))
