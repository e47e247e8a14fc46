"""The frames of a pcap or pcapng file, or the messages of a text log, plain or in gzip."""

import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from sipua.diagnose.reading.errors import DamagedError, NotCaptureError
from sipua.diagnose.reading.logs import LoggedMessage, encoding_of, logged_messages
from sipua.diagnose.reading.sources import unpacked

MAX_RECORD = 1 << 24

_PCAP = {  # byte order, ticks in a second, and the size of a record's header
    struct.pack(order + "I", magic): (order, ticks, size)
    for order in "<>"
    for magic, ticks, size in ((0xA1B2C3D4, 1e6, 16), (0xA1B23C4D, 1e9, 16), (0xA1B2CD34, 1e6, 24))
}
_SECTION = b"\n\r\r\n"
_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_RESOLUTION = 9
_RAW_IP = 101
_UNKNOWN = (
    "it is neither pcap nor pcapng, nor a SIP log of Asterisk, FreeSWITCH, pjsua, ngrep or sngrep"
)
_OTHER_FORMATS = {b"GMBU": "Network Monitor", b"RTSS": "Network Monitor", b"snoo": "snoop"}


class Frame(NamedTuple):
    """A frame of the link type `link`, or with `logged`, a bare SIP message from a log."""

    time: float
    link: int
    data: bytes
    logged: LoggedMessage | None = None


def frames(file: BinaryIO) -> Iterator[Frame]:
    """Read a file or a pipe to its end. Raises NotCaptureError and DamagedError."""
    head, file = unpacked(file)
    magic = head[:4]
    try:
        if magic in _PCAP:
            yield from _pcap(file, *_PCAP[magic])
        elif magic == _SECTION and (b"\0" in head or len(head) < 12):  # or it is blank lines
            yield from _pcapng(file)
        elif magic in _OTHER_FORMATS and b"\0" in head:
            name = _OTHER_FORMATS[magic]
            raise NotCaptureError(f"it is a capture of {name}: convert it with editcap -F pcapng")
        else:
            yield from _log(file, encoding_of(head))
    except (struct.error, IndexError, KeyError):
        raise DamagedError from None


def _log(file: BinaryIO, encoding: str | None) -> Iterator[Frame]:
    message = None
    for message in logged_messages(file, encoding) if encoding else ():
        yield Frame(message.time, _RAW_IP, message.data, message)
    if message is None:
        raise NotCaptureError(_UNKNOWN)


def _take(file: BinaryIO, size: int) -> bytes:
    if not 0 <= size <= MAX_RECORD or len(data := file.read(size)) < size:
        raise DamagedError
    return data


def _pcap(file: BinaryIO, order: str, ticks: float, size: int) -> Iterator[Frame]:
    link = struct.unpack(order + "20xI", _take(file, 24))[0] & 0xFFFF
    # This loop runs for each packet, so it calls no Python function.
    read, unpack, new = file.read, struct.Struct(order + "III").unpack_from, tuple.__new__
    while header := read(size):
        seconds, fraction, length = unpack(header)
        if length > MAX_RECORD or len(data := read(length)) < length:
            raise DamagedError
        yield new(Frame, (seconds + fraction / ticks, link, data, None))


def _pcapng(file: BinaryIO) -> Iterator[Frame]:
    interfaces: list[tuple[int, int]] = []
    head, order, time = _take(file, 12), "<", 0.0
    while head:
        if head[:4] == _SECTION:
            order, interfaces = _ORDERS[head[8:]], []
        kind, length = struct.unpack(order + "II4x", head)
        body = (head[8:] + _take(file, length - 12))[:-4]
        if kind == _INTERFACE:
            interfaces.append((struct.unpack_from(order + "H", body)[0], _ticks(body[8:], order)))
        elif kind in (_PACKET, _OLD_PACKET):
            layout = "IIII" if kind == _PACKET else "H2xIII"
            index, high, low, size = struct.unpack_from(order + layout, body)
            link, ticks = interfaces[index]
            time = (high << 32 | low) / ticks
            yield tuple.__new__(Frame, (time, link, body[20 : 20 + size], None))
        elif kind == _SIMPLE_PACKET:
            yield Frame(time, interfaces[0][0], body[4:])
        head = file.read(12)


def _ticks(options: bytes, order: str) -> int:
    """The timestamp units per second that an interface's options give."""
    offset = 0
    while offset + 4 < len(options):
        code, size = struct.unpack_from(order + "HH", options, offset)
        if code == _RESOLUTION:
            power = options[offset + 4]
            return 1 << (power & 0x7F) if power & 0x80 else int(10**power)
        offset += 4 + size + -size % 4
    return 10**6
