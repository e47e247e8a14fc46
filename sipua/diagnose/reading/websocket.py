"""The messages in one direction of a WebSocket connection, which carries SIP as in RFC 7118."""

import zlib
from collections.abc import Iterator

from sipua.diagnose.reading.errors import UnreadFrameError

MAX_MESSAGE = 1 << 17
_FINAL, _DEFLATED, _RESERVED, _OPCODE, _CONTROL = 0x80, 0x40, 0x30, 0x0F, 0x08
_DATA_OPCODES = (1, 2)
_BROKEN = "are WebSocket frames that are malformed or too long"


class CapturedWebSocket:
    """Unmasks frames, joins fragments, and inflates what permessage-deflate has compressed."""

    def __init__(self) -> None:
        self._message, self._deflated = bytearray(), False
        self._inflater = zlib.decompressobj(-15)

    def take(self, buffer: bytearray) -> Iterator[bytes]:
        """Remove the whole frames from `buffer`, and yield messages. Raises UnreadFrameError."""
        while len(buffer) >= 2:
            first, (start, end) = buffer[0], _extent(buffer)
            if len(buffer) < start:
                return
            if first & _RESERVED or len(self._message) + end - start > MAX_MESSAGE:
                raise UnreadFrameError(_BROKEN)
            if len(buffer) < end:
                return
            payload = _payload(bytes(buffer[:end]), start)
            del buffer[:end]
            if first & _CONTROL:
                continue
            if first & _OPCODE:
                self._message, self._deflated = bytearray(), bool(first & _DEFLATED)
            self._message += payload
            if first & _FINAL:
                message, self._message = bytes(self._message), bytearray()
                yield self._inflate(message) if self._deflated else message

    def _inflate(self, message: bytes) -> bytes:
        try:
            data = self._inflater.decompress(message + b"\0\0\xff\xff", MAX_MESSAGE)
        except zlib.error:
            raise UnreadFrameError(_BROKEN) from None
        if self._inflater.unconsumed_tail:
            raise UnreadFrameError(_BROKEN)
        if self._inflater.eof:
            self._inflater = zlib.decompressobj(-15)
        return data


def first_words(data: bytes) -> bytes:
    """How the message begins if `data` begins with a WebSocket frame, or else no bytes."""
    if len(data) < 2 or data[0] & ~(_FINAL | _DEFLATED) not in _DATA_OPCODES:
        return b""
    start, end = _extent(data)
    payload = _payload(data[:end], start)
    try:
        return zlib.decompressobj(-15).decompress(payload, 64) if data[0] & _DEFLATED else payload
    except zlib.error:
        return b""


def _extent(data: bytes | bytearray) -> tuple[int, int]:
    """Where the first frame's payload starts and ends."""
    size = data[1] & 0x7F
    more = {126: 2, 127: 8}.get(size, 0)
    start = 2 + more + 4 * (data[1] >> 7)
    return start, start + (int.from_bytes(data[2 : 2 + more]) if more else size)


def _payload(frame: bytes, start: int) -> bytes:
    payload = frame[start:]
    if not frame[1] & 0x80:
        return payload
    mask = (frame[start - 4 : start] * (len(payload) // 4 + 1))[: len(payload)]
    return (int.from_bytes(payload) ^ int.from_bytes(mask)).to_bytes(len(payload))
