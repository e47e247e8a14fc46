"""Finds the IP packet in a link-layer frame or a tunnel.

Each function returns the bytes from the IP header on, or no bytes if the frame is of a control
protocol that cannot hold a call. They raise UnreadFrameError, or IndexError for a header cut short.
"""

from sipua.diagnose.reading.errors import UnreadFrameError

MAX_DEPTH = 8  # of tunnels within tunnels

# Where the EtherType is, if there is one, and where the header ends.
LINKS: dict[int, tuple[int | None, int]] = {
    1: (12, 14),  # Ethernet
    113: (14, 16),  # Linux cooked
    276: (0, 20),  # Linux cooked, version 2
    **dict.fromkeys((0, 108), (None, 4)),  # BSD loopback
    **dict.fromkeys((12, 14, 101, 228, 229), (None, 0)),  # raw IP
}
_PPP_LINKS, _PPPOE_LINK = (9, 50), 51

_IP, _VLANS, _MPLS = (0x0800, 0x86DD), (0x8100, 0x88A8, 0x9100), (0x8847, 0x8848)
_PPPOE, _PPP, _BRIDGED, _ERSPAN_2, _ERSPAN_3 = 0x8864, 0x880B, 0x6558, 0x88BE, 0x22EB
# ARP, RARP, flow control, LACP, PPPoE discovery, 802.1X, LLDP, PTP, and loop detection.
_CONTROL = {0x0806, 0x8035, 0x8808, 0x8809, 0x8863, 0x888E, 0x88CC, 0x88F7, 0x8899, 0x9000}
_PPPOE_DISCOVERY = 0x8863
_LARGEST_LENGTH = 1500  # up to here the field is the length of a frame such as spanning tree's
_PPP_TYPES = {0x21: 0x0800, 0x57: 0x86DD, 0x281: 0x8847}
_GTP_PORT, _GENEVE_PORT = 2152, 6081
_ESP_CHECKSUMS = (12, 16, 24, 32)  # the sizes that are in use
_ESP_PAYLOADS = (4, 6, 17, 41)
_ESP_PADDING = bytes(range(1, 256))


def in_link(link: int, data: bytes) -> bytes:
    """The packet in a frame of one of pcap's link types."""
    if link in _PPP_LINKS:
        return _in_type(_PPP, data)
    if link == _PPPOE_LINK:
        return _in_type(_PPPOE, data)
    if link not in LINKS:
        raise UnreadFrameError(f"are of link type {link}, which cannot be read")
    at, start = LINKS[link]
    return data[start:] if at is None else _in_type(_short(data, at), data[start:])


def in_mpls(data: bytes) -> bytes:
    """The packet after a stack of labels."""
    return _in_type(_MPLS[0], data)


def in_gre(data: bytes) -> bytes:
    """The packet in GRE, which may be a frame that a switch mirrored with ERSPAN."""
    kind, numbered = _short(data, 2), data[0] & 0x10
    # A checksum, a key, a sequence number and PPTP's acknowledgement each take four bytes.
    start = 4 + 4 * (data[0] & 0xB0).bit_count() + 4 * (data[1] >> 7)
    if kind == _ERSPAN_2:  # type I has neither a sequence number nor a header
        kind, start = _BRIDGED, start + (8 if numbered else 0)
    elif kind == _ERSPAN_3:
        mirrors_ip = data[start + 10] >> 2 & 0x1F == 2
        kind, start = _IP[0] if mirrors_ip else _BRIDGED, start + 12 + 8 * (data[start + 11] & 1)
    return _in_type(kind, data[start:]) if data[start:] else b""


def in_udp(source_port: int, port: int, data: bytes) -> bytes | None:
    """The packet in VXLAN, Geneve, GTP or TZSP, or None if the datagram is none of them.

    VXLAN and TZSP are run on many ports, so they are known by their first bytes, with which no
    SIP, STUN, DTLS or RTP begins.
    """
    if len(data) < 28:
        return None
    if data[:4] == b"\x08\0\0\0" and data[7] == 0 and _is_type(_short(data, 20)):
        return _in_type(_BRIDGED, data[8:])
    if data[:4] in (b"\1\0\0\1", b"\1\1\0\1") and _short(data, 4) >> 8 < 64:
        return _in_tzsp(data, port)
    if _GTP_PORT in (source_port, port) and data[0] >> 4 == 3 and data[1] == 0xFF:
        start = 12 if data[0] & 7 else 8
        while data[0] & 4 and data[start - 1]:  # each extension ends with the type of the next
            start += 4 * data[start] or len(data)
        return data[start:]
    if port == _GENEVE_PORT and data[0] < 64 and _short(data, 2) in (_BRIDGED, *_IP):
        return _in_type(_short(data, 2), data[8 + 4 * data[0] :])
    return None


def in_esp(data: bytes) -> tuple[int, bytes]:
    """The protocol and payload of IPsec that only signs, as it often does in IMS.

    Nothing in the header says so. It shows in the trailer, whose padding counts 1, 2, 3.
    """
    for size in _ESP_CHECKSUMS:
        if (end := len(data) - size - 2) < 16:
            break
        padding, protocol = data[end : end + 2]
        body = data[8 : max(0, end - padding)]
        padded = protocol in _ESP_PAYLOADS and data[end - padding : end] == _ESP_PADDING[:padding]
        if padded and len(body) >= 8 and _is_payload(protocol, body):
            return protocol, body
    raise UnreadFrameError("are encrypted with IPsec")


def _is_payload(protocol: int, body: bytes) -> bool:
    if protocol == 6:
        return len(body) >= 20 and body[12] >= 0x50 and not body[12] & 0x0E
    return (
        len(body) == {4: _short(body, 2), 17: _short(body, 4), 41: _short(body, 4) + 40}[protocol]
    )


def _in_tzsp(data: bytes, port: int) -> bytes | None:
    at = 4
    while at + 1 < len(data) and data[at] != 1:  # tag 1 is the last, and 0 is padding
        at += 2 + data[at + 1] if data[at] else 1
    # A DNS query may begin with the same four bytes.
    if port == 53 or at + 15 > len(data):
        return None
    return _in_type(_BRIDGED, data[at + 1 :])


def _in_type(kind: int, data: bytes) -> bytes:
    """Take off one header after another, starting with that of the EtherType `kind`."""
    for _ in range(4 * MAX_DEPTH):
        if kind in _IP:
            return data
        if kind in _VLANS:
            kind, data = _short(data, 2), data[4:]
        elif kind == _BRIDGED:
            kind, data = _short(data, 12), data[14:]
        elif kind == _PPPOE:
            kind, data = _PPP, data[6:]
        elif kind == _PPP:
            kind, data = _in_ppp(data)
        elif kind in _MPLS:
            last, data = data[2] & 1, data[4:]
            if last and data[0] >> 4 in (4, 6):
                return data
            if last:  # a pseudowire, whose frame may follow a control word
                kind, data = _BRIDGED, data[4:] if data[0] >> 4 == 0 else data
        elif kind in _CONTROL or kind <= _LARGEST_LENGTH:
            return b""
        else:
            raise UnreadFrameError("are of a protocol other than IP, which cannot be read")
    raise too_deep()


def _in_ppp(data: bytes) -> tuple[int, bytes]:
    """The EtherType that stands for a PPP frame's protocol, and the frame's payload."""
    data = data.removeprefix(b"\xff\x03")
    protocol, size = (data[0], 1) if data[0] & 1 else (_short(data, 0), 2)
    if protocol >= 0x8000:  # these set the link up
        return _PPPOE_DISCOVERY, b""
    if protocol not in _PPP_TYPES:
        raise UnreadFrameError("are compressed or encrypted PPP, which cannot be read")
    return _PPP_TYPES[protocol], data[size:]


def too_deep() -> UnreadFrameError:
    """The error for a frame with more layers than any network has."""
    return UnreadFrameError(f"are in more than {MAX_DEPTH} tunnels, one within another")


def _is_type(kind: int) -> bool:
    return kind in (*_IP, *_VLANS, *_MPLS, _PPPOE) or kind in _CONTROL


def _short(data: bytes, at: int) -> int:
    return data[at] << 8 | data[at + 1]
