"""Opens the bytes of a file or a pipe, and unpacks them if they are gzip. Nothing here seeks."""

import gzip
import io
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO

from sipua.diagnose.reading.errors import DamagedError, NotCaptureError

HEAD = 512
# Captures and logs shrink to about a half or a twentieth. A file made to fill memory shrinks to a
# thousandth.
MAX_RATIO, ALWAYS_UNPACKED = 200, 8 << 20
MAX_LAYERS = 2  # a download may compress a compressed file again

_OTHER_PACKINGS = {
    b"PK\x03\x04": "a zip archive",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!": "a RAR archive",
    b"BZh": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\x04\x22\x4d\x18": "compressed with lz4",
}


class _Resumed(io.RawIOBase):
    """A stream of the bytes that were already read from a source, and then the rest of it."""

    def __init__(self, head: bytes, read: Callable[[int], bytes]) -> None:
        self._head, self._read = head, read
        self.count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._head = self._head[: len(buffer)], self._head[len(buffer) :]
        data = data or self._read(len(buffer))
        buffer[: len(data)] = data
        self.count += len(data)
        return len(data)


class _Unpacker:
    """Reads gzip, and stops where it has grown to `MAX_RATIO` times the `original` file."""

    def __init__(self, packed: _Resumed, original: _Resumed) -> None:
        self._file = gzip.GzipFile(fileobj=io.BufferedReader(packed))
        self._original, self._count = original, 0

    def read(self, size: int) -> bytes:
        try:
            data = self._file.read1(size)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise DamagedError("its gzip data is cut short or damaged") from None
        self._count += len(data)
        if self._count > max(ALWAYS_UNPACKED, MAX_RATIO * self._original.count):
            raise DamagedError(
                f"it unpacks to over {MAX_RATIO} times its size: if you trust it, use gunzip first"
            )
        return data


def unpacked(file: BinaryIO) -> tuple[bytes, BinaryIO]:
    """The first bytes of the content, and all of it as a stream. Raises NotCaptureError.

    Reading the stream raises DamagedError where the compressed data goes wrong.
    """
    head = _head(file.read)
    source = original = _Resumed(head, file.read)
    for _ in range(MAX_LAYERS):
        if head.startswith(b"\x1f\x8b"):
            read = _Unpacker(source, original).read
            head = _head(read)
            source = _Resumed(head, read)
    if not head:
        raise NotCaptureError("it is empty")
    for magic, name in _OTHER_PACKINGS.items():
        if head.startswith(magic):
            raise NotCaptureError(f"it is {name}: unpack it first")
    if head[257:262] == b"ustar":
        raise NotCaptureError("it is a tar archive: unpack it first")
    return head, io.BufferedReader(source, 1 << 16)


def _head(read: Callable[[int], bytes]) -> bytes:
    head = b""
    try:
        while len(head) < HEAD and (more := read(HEAD - len(head))):
            head += more
    except DamagedError as error:
        if not head:
            raise NotCaptureError(str(error)) from None
    return head
