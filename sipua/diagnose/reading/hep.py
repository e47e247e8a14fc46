"""HEP, in which a proxy or PBX sends copies of its messages to a collector such as Homer."""

import struct
import zlib
from ipaddress import ip_address
from typing import NamedTuple

from ice.address import Address
from sipua.diagnose.reading.errors import ForeignFrameError, UnreadFrameError

MAX_PAYLOAD = 1 << 16

# Versions 1 and 2 begin with the version, the header's length, the family and the protocol.
_OLD_STARTS = {
    bytes((version, length, family, protocol)): size
    for version in (1, 2)
    for length, family, size in ((16, 2, 4), (28, 2, 4), (40, 10, 16), (52, 10, 16))
    for protocol in (6, 17)
}
_SOURCE_4, _TO_4, _SOURCE_6, _TO_6, _SOURCE_PORT, _TO_PORT, _SECONDS, _MICROSECONDS = range(3, 11)
_TYPE, _PAYLOAD, _COMPRESSED = 11, 15, 16
_SIP, _RTP = b"\x01", b"\x04"
_MALFORMED = "are HEP that is malformed or cut short"


class HepCopy(NamedTuple):
    """A message with the addresses that it had, and its time, or 0 if the sender gave none."""

    time: float
    source: Address
    destination: Address
    data: bytes


def is_hep(data: bytes) -> bool:
    """Whether a datagram or a stream begins as HEP does."""
    return data[:4] == b"HEP3" or data[:4] in _OLD_STARTS


def read_hep(data: bytes) -> HepCopy:
    """The message in one HEP packet. Raises UnreadFrameError."""
    try:
        return _version_3(data) if data[:4] == b"HEP3" else _old_version(data)
    except UnreadFrameError:
        raise
    except (struct.error, zlib.error, KeyError, ValueError):
        raise UnreadFrameError(_MALFORMED) from None


def _version_3(data: bytes) -> HepCopy:
    chunks, at, end = {}, 6, int.from_bytes(data[4:6])
    while at < end:
        vendor, kind, size = struct.unpack_from("!HHH", data, at)
        if size < 6 or at + size > len(data):
            raise UnreadFrameError(_MALFORMED)
        if not vendor:
            chunks[kind] = data[at + 6 : at + size]
        at += size
    if chunks.get(_TYPE, _SIP) not in (_SIP, _RTP):
        raise ForeignFrameError("are HEP with logs or reports")
    if _COMPRESSED in chunks:  # as zlib or as gzip
        chunks[_PAYLOAD] = zlib.decompressobj(47).decompress(chunks[_COMPRESSED], MAX_PAYLOAD)
    seconds, micro, source_port, port = (
        int.from_bytes(chunks.get(kind, b"")[:size])
        for kind, size in ((_SECONDS, 4), (_MICROSECONDS, 4), (_SOURCE_PORT, 2), (_TO_PORT, 2))
    )
    source = ip_address(chunks.get(_SOURCE_4) or chunks[_SOURCE_6])
    to = ip_address(chunks.get(_TO_4) or chunks[_TO_6])
    time = seconds and seconds + micro / 1e6
    return HepCopy(time, (str(source), source_port), (str(to), port), chunks[_PAYLOAD])


def _old_version(data: bytes) -> HepCopy:
    size = _OLD_STARTS[data[:4]]
    source_port, port, source, to = struct.unpack_from(f"!4xHH{size}s{size}s", data)
    start, time = 8 + 2 * size, 0.0
    if data[0] == 2:  # its time is in the sender's byte order, which is nearly always this one
        seconds, micro = struct.unpack_from("<II", data, start)
        start, time = start + 12, seconds + micro / 1e6
    ends = (str(ip_address(source)), source_port), (str(ip_address(to)), port)
    return HepCopy(time, *ends, data[start:])
