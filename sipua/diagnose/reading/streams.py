"""One direction of a TCP connection, put in order and cut into the messages that it carries.

Those are SIP, bare or in WebSocket or HEP, and the frames of TURN or RFC 4571.
"""

import re
from collections.abc import Iterator
from contextlib import suppress

from ice.stun.message import HEADER_SIZE, is_stun
from sipua.diagnose.reading.errors import UnreadFrameError
from sipua.diagnose.reading.hep import read_hep
from sipua.diagnose.reading.packets import CapturedPacket
from sipua.diagnose.reading.websocket import CapturedWebSocket, first_words
from sipua.sip.parser import Framer, SipSyntaxError

MAX_EARLY = 16  # segments that may wait for a missing one before them
SIP_START = re.compile(rb"[\r\n]{0,8}(?:SIP/2\.0 [1-6]|[A-Z]{3,20} (?i:sips?|tel|urn):)")
_WRAP = 1 << 32
_ENOUGH = 32  # bytes that are enough to recognise the protocol
_LOOKED_AT = 512  # a compressed message shows its first words only after its code tables
_UPGRADE = re.compile(rb"(?:GET \S+ HTTP/1\.1|HTTP/1\.1 101[^\r]*)\r\n(?:[^\r]+\r\n)*\r\n")


class CapturedStream:
    """Reassembles one direction of a TCP connection, and yields its frames as packets.

    After a gap, or if the capture began in mid-connection, it skips ahead to a segment that begins
    a frame.
    """

    def __init__(self) -> None:
        self._next: int | None = None
        self._early: dict[int, CapturedPacket] = {}
        self._reset_framing()

    def feed(self, packet: CapturedPacket, sequence: int) -> Iterator[CapturedPacket]:
        if packet.syn:
            sequence, self._next, self._early = (sequence + 1) % _WRAP, None, {}
            self._reset_framing()
        if self._next is None:
            self._next = sequence
        if packet.data:
            self._early[sequence] = packet
        yield from self.drain(MAX_EARLY)

    def drain(self, patience: int = 0) -> Iterator[CapturedPacket]:
        """Yield the frames that are ready, skipping a gap if over `patience` segments wait."""
        while self._early:
            sequence = min(self._early, key=self._ahead)
            if (ahead := self._ahead(sequence)) > 0:
                if len(self._early) <= patience:
                    return
                self._reset_framing()
            packet = self._early.pop(sequence)
            if fresh := packet.data[max(0, -ahead) :]:
                self._next = (sequence + len(packet.data) + packet.missing) % _WRAP
                yield from self._packets(packet, fresh)
                if packet.missing:
                    self._reset_framing()

    def _ahead(self, sequence: int) -> int:
        return (sequence - (self._next or 0) + _WRAP // 2) % _WRAP - _WRAP // 2

    def _reset_framing(self) -> None:
        self._kind, self._buffer, self._framer = "", bytearray(), Framer()
        self._websocket: CapturedWebSocket | None = None

    def _packets(self, packet: CapturedPacket, data: bytes) -> Iterator[CapturedPacket]:
        for frame in self._cut(data):
            if self._kind != "hep":
                yield packet._replace(data=frame)
                continue
            with suppress(UnreadFrameError):
                copy = read_hep(frame)
                yield CapturedPacket(copy.time or packet.time, *copy[1:], frame=packet.frame)

    def _cut(self, data: bytes) -> Iterator[bytes]:
        if not self._kind and (upgrade := _UPGRADE.match(data)):
            data = data[upgrade.end() :]
        self._buffer += data
        self._kind = self._kind or _kind_of(bytes(self._buffer[:_LOOKED_AT]))
        if not self._kind and len(self._buffer) >= _ENOUGH:
            self._kind = _kind_of(data)
            self._buffer = bytearray(data if self._kind else b"")
        if self._kind == "sip":
            data, self._buffer = bytes(self._buffer), bytearray()
            with suppress(SipSyntaxError):
                yield from self._framer.feed(data)
                return
            self._reset_framing()
        if self._kind == "websocket":
            self._websocket = self._websocket or CapturedWebSocket()
            with suppress(UnreadFrameError):
                yield from self._websocket.take(self._buffer)
                return
            self._reset_framing()
        while self._kind and len(buffer := self._buffer) >= (6 if self._kind == "hep" else 4):
            if self._kind == "turn":  # RFC 5766 §11.5
                start, end = 0, int.from_bytes(buffer[2:4]) + (HEADER_SIZE if buffer[0] < 4 else 4)
                end += -end % 4
            elif self._kind == "hep":
                start, end = 0, int.from_bytes(buffer[4:6])
                if end < 6 or buffer[:4] != b"HEP3":
                    self._reset_framing()
                    return
            else:
                start, end = 2, 2 + int.from_bytes(buffer[:2])
            if len(buffer) < end:
                return
            frame = bytes(buffer[start:end])
            del buffer[:end]
            yield frame


def _kind_of(data: bytes) -> str:
    if SIP_START.match(data):
        return "sip"
    if data.startswith(b"HEP3"):
        return "hep"
    if SIP_START.match(first_words(data[:_LOOKED_AT])):
        return "websocket"
    return "turn" if is_stun(data) else "rfc4571" if is_stun(data[2:10]) else ""
