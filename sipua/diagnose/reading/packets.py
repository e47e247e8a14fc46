"""From frames to UDP datagrams and TCP segments: IP, its fragments, and tunnels."""

import struct
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache
from ipaddress import ip_address
from typing import NamedTuple

from ice.address import Address
from sipua.diagnose.reading import tunnels
from sipua.diagnose.reading.errors import ForeignFrameError, UnreadFrameError
from sipua.diagnose.reading.files import Frame
from sipua.diagnose.reading.hep import is_hep, read_hep

ICMP, TCP, UDP, ICMPV6 = 1, 6, 17, 58
MAX_UNFINISHED = 256
MAX_FRAGMENTS = 64
MAX_RECENT = 4096
COPY_WITHIN = 0.1  # seconds

LINKS = tunnels.LINKS
# For each link: where a UDP payload starts, a reader of the headers before it, and IPv4's type.
_PLAIN = {
    link: (
        start + 28,
        struct.Struct(
            f"!{start}x0sBxH2xHxB2x12s" if at is None else f"!{at}x2s{start - at - 2}xBxH2xHxB2x12s"
        ).unpack_from,
        b"" if at is None else b"\x08\0",
    )
    for link, (at, start) in LINKS.items()
}
_UNREACHABLE = {(ICMP, b"\x03"), (ICMPV6, b"\x01")}  # "destination unreachable" in each version
_IPV6_OPTIONS, _IPV6_FRAGMENT = (0, 43, 60), 44
_IP_IN_IP, _GRE, _ESP, _SCTP, _MPLS = (4, 41), 47, 50, 132, 137
_CONTROL = (ICMP, ICMPV6, 2, 59, 88, 89, 103, 112)  # and IGMP, no payload, EIGRP, OSPF, PIM, VRRP
_MALFORMED = "have headers that are malformed or cut short"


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
    source: bytes
    destination: bytes
    protocol: int
    data: bytes
    missing: int
    identity: int
    offset: int
    more: bool
    fragmented: bool = False
    lost: bool = False


class FrameDecoder:
    """Turns frames into packets: it opens tunnels, and reassembles IP fragments.

    It must be fed every frame, as it numbers them. `unread` counts those that it did not
    understand, by a reason that completes the sentence "3 packet(s) ...", and `foreign` those of
    protocols that calls do not use. `from_log` says that they were the messages of a text log,
    whose times are only as exact as `resolution` seconds, and which are numbered by their line.
    """

    def __init__(self) -> None:
        self.frames = self.foreign = 0
        self.unread: Counter[str] = Counter()
        self.from_log, self.resolution = False, 0.0
        self._unfinished: dict[tuple[bytes, bytes, int], dict[int, tuple[_Ip, float, int]]] = {}
        self._finished: dict[tuple[bytes, bytes, int], tuple[float, set[bytes]]] = {}
        # The recent datagrams with their time and tunnel. It is empty until a tunnel is seen.
        self._recent: dict[tuple[Address, Address, bytes], tuple[float, bytes]] = {}

    def feed(self, frame: Frame) -> Sequence[CapturedPacket]:
        """The packets that this frame completes."""
        self.frames = number = self.frames + 1
        time, link, data, logged = frame
        # Nearly every frame is RTP in plain IPv4 and UDP, which is read here in one step.
        if (plain := _PLAIN.get(link)) and len(data) > (start := plain[0]) and data[start] >= 0x80:
            kind, version, size, flags, protocol, ends = plain[1](data)
            if (
                version == 0x45
                and protocol == UDP
                and kind == plain[2]
                and not flags & 0x3FFF
                and start < (end := start - 28 + size) <= len(data)
                and not self._recent
            ):
                source, to = _ends(ends)
                fields = time, source, to, data[start:end], None, False, False, False, 0, number
                return (tuple.__new__(CapturedPacket, (*fields, None)),)
        if logged:
            self.from_log, self.resolution = True, max(self.resolution, logged.resolution)
            ends = logged.source, logged.destination
            return (CapturedPacket(time, *ends, data, frame=logged.line),)
        packets: Sequence[CapturedPacket] = ()
        try:
            if inner := tunnels.in_link(link, data):
                packets = self._open(_ip(inner), time, number)
        except ForeignFrameError:
            self.foreign += 1
        except UnreadFrameError as error:
            self.unread[str(error)] += 1
        except (struct.error, IndexError):
            self.unread[_MALFORMED] += 1
        if len(self._unfinished) > MAX_UNFINISHED:
            return (*self.finish(keep=MAX_UNFINISHED), *packets)
        return packets

    def finish(self, keep: int = 0) -> Iterator[CapturedPacket]:
        """Give up on all but `keep` incomplete datagrams, and yield their first fragments."""
        while len(self._unfinished) > keep:
            pieces = self._unfinished.pop(next(iter(self._unfinished)))
            try:
                first, time, number = pieces[0]
                first = first._replace(more=False, fragmented=True, lost=True)
                yield from self._open(first, time, number)
            except (KeyError, UnreadFrameError, struct.error, IndexError):
                self.unread["are fragments of datagrams whose rest is missing"] += len(pieces)

    def _open(self, ip: _Ip, time: float, number: int) -> Sequence[CapturedPacket]:
        """Go down through the tunnels to UDP, TCP or ICMP."""
        tunnel = b""
        for _ in range(tunnels.MAX_DEPTH + 1):
            if ip.offset or ip.more:
                if not (whole := self._reassemble(ip, time, number)):
                    return ()
                ip = whole
            if ip.protocol == _ESP:
                protocol, data = tunnels.in_esp(ip.data)
                ip = ip._replace(protocol=protocol, data=data)
            if (inner := _carried(ip)) is None:
                packet = _transport(ip, time, number)
                return (packet,) if packet and not self._is_copy(packet, tunnel) else ()
            if not inner:
                return ()
            # Fragments of a tunnel are no fault of the packet in it, unless some are lost.
            tunnel, lost, ip = ip.source + ip.destination, ip.lost, _ip(inner)
            if lost:
                ip = ip._replace(missing=0, fragmented=True, lost=True)
        raise tunnels.too_deep()

    def _is_copy(self, packet: CapturedPacket, tunnel: bytes) -> bool:
        """Whether the datagram was just seen outside this tunnel, as it is at a tunnel's end."""
        if not (tunnel or self._recent) or packet.sequence is not None or packet.unreachable:
            return False
        key = packet.source, packet.destination, packet.data
        time, other = self._recent.get(key, (0.0, tunnel))
        if other != tunnel and abs(packet.time - time) < COPY_WITHIN:
            return True
        if len(self._recent) >= MAX_RECENT:
            self._recent = dict(list(self._recent.items())[MAX_RECENT // 2 :])
        self._recent[key] = packet.time, tunnel
        return False

    def _reassemble(self, ip: _Ip, time: float, number: int) -> _Ip | None:
        key = ip.source, ip.destination, ip.identity
        finished, used = self._finished.get(key, (0.0, set()))
        if ip.data in used and abs(time - finished) < COPY_WITHIN:  # a mirror port's second copy
            return None
        pieces = self._unfinished.setdefault(key, {})
        if len(pieces) < MAX_FRAGMENTS:
            pieces[ip.offset] = ip, time, number
        data, missing = b"", 0
        while len(data) in pieces and ((piece := pieces[len(data)][0]).data or not piece.more):
            data += piece.data + bytes(piece.missing)
            missing += piece.missing
            if not piece.more:
                first = self._unfinished.pop(key)[0][0]
                self._finished[key] = time, {each.data for each, *_ in pieces.values()}
                if len(self._finished) > MAX_UNFINISHED:
                    del self._finished[next(iter(self._finished))]
                data = first.data if missing else data
                return first._replace(data=data, missing=missing, more=False, fragmented=True)
        return None


def _ip(data: bytes) -> _Ip:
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
        raise UnreadFrameError(_MALFORMED)
    body, missing = data[start : end or None], max(0, end - len(data))
    return _Ip(source, to, protocol, body, missing, identity, offset, more)


def _carried(ip: _Ip) -> bytes | None:
    """The IP packet within this one, or None if this one is no tunnel."""
    data = ip.data
    if ip.protocol == UDP:
        if len(data) > 8 and data[8] < 0x40:
            return tunnels.in_udp(data[0] << 8 | data[1], data[2] << 8 | data[3], data[8:])
        return None
    if ip.protocol in _IP_IN_IP:
        return data
    if ip.protocol == _GRE:
        return tunnels.in_gre(data)
    return tunnels.in_mpls(data) if ip.protocol == _MPLS else None


def _transport(ip: _Ip, time: float, number: int) -> CapturedPacket | None:
    data = ip.data
    if ip.protocol == UDP and len(data) >= 8:
        start, sequence, syn = 8, None, False
    elif ip.protocol == TCP and len(data) >= 20:
        start, sequence, syn = (data[12] >> 4) * 4, int.from_bytes(data[4:8]), bool(data[13] & 2)
    elif ip.protocol in (UDP, TCP):
        raise UnreadFrameError(_MALFORMED)
    elif (ip.protocol, data[:1]) in _UNREACHABLE:
        return _unreachable(ip, time, number)
    elif ip.protocol in _CONTROL:
        return None
    elif ip.protocol == _SCTP and b"SIP/2.0" not in data:
        raise ForeignFrameError("are SCTP")
    else:
        name = "SIP over SCTP" if ip.protocol == _SCTP else f"of IP protocol {ip.protocol}"
        raise UnreadFrameError(f"are {name}, which cannot be read")
    (source, to), data = _ends(ip.source + ip.destination + data[:4]), data[start:]
    if sequence is None and is_hep(data):
        copy = read_hep(data)
        return CapturedPacket(copy.time or time, *copy[1:], frame=number)
    return CapturedPacket(
        time, source, to, data, sequence, syn, ip.fragmented, ip.lost, ip.missing, number
    )


def _unreachable(ip: _Ip, time: float, number: int) -> CapturedPacket | None:
    quoted = _ip(ip.data[8:])
    if quoted.protocol not in (UDP, TCP) or quoted.offset or len(quoted.data) < 4:
        return None
    source, to = _ends(quoted.source + quoted.destination + quoted.data[:4])
    error = Unreachable(str(ip_address(ip.source)), ip.data[1], quoted.protocol)
    return CapturedPacket(time, source, to, b"", frame=number, unreachable=error)


@lru_cache(maxsize=1 << 14)
def _ends(packed: bytes) -> tuple[Address, Address]:
    """The source and destination, from two IP addresses and two ports as the headers have them."""
    size = len(packed) // 2 - 2
    source, to = _text(packed[:size]), _text(packed[size:-4])
    return (source, int.from_bytes(packed[-4:-2])), (to, int.from_bytes(packed[-2:]))


@lru_cache(maxsize=4096)
def _text(packed: bytes) -> str:
    return str(ip_address(packed))
