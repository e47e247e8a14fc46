"""Reading WAV files.

The standard library's `wave` refuses floats and G.711, and believes the sizes in the header even
where they are wrong, as in a file that was written to a pipe.
"""

import os
import struct
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from rtp.codecs.g711 import G711Decoder

PCM, FLOAT, A_LAW, MU_LAW, EXTENSIBLE = 1, 3, 6, 7, 0xFFFE
MAX_CHANNELS = 64
MAX_CHUNKS = 1000  # before the samples

_WIDTHS = {PCM: (1, 2, 3, 4), FLOAT: (4, 8), A_LAW: (1,), MU_LAW: (1,)}
_CHUNK = struct.Struct("<4sI")
_FORMAT = struct.Struct("<HHI4xHH")


@dataclass(frozen=True)
class Layout:
    """How the samples of a WAV file are stored.

    `width` is the number of bytes in one sample, and `size` the number in all of them.
    """

    encoding: int
    channels: int
    rate: int
    width: int
    size: int

    def frames(self, data: bytes) -> NDArray[np.floating]:
        """Decode samples into a row for each whole frame, scaled to 16 bits."""
        data = data[: len(data) - len(data) % (self.width * self.channels)]
        samples: NDArray[np.generic]
        if self.encoding == FLOAT:
            samples = np.frombuffer(data, f"<f{self.width}").clip(-1, 1) * 32768
        elif self.encoding != PCM:
            pcm = G711Decoder("PCMA" if self.encoding == A_LAW else "PCMU").decode(data)
            samples = np.frombuffer(pcm, np.int16)
        elif self.width == 1:
            samples = (np.frombuffer(data, np.uint8).astype(np.int16) - 128) << 8
        else:  # the two most significant bytes
            octets = np.frombuffer(data, np.uint8).reshape(-1, self.width)
            samples = np.ascontiguousarray(octets[:, -2:]).view("<i2")
        return samples.astype(np.float32).reshape(-1, self.channels)


def read_layout(file: BinaryIO) -> Layout | None:
    """Read a WAV header, and leave the file at its first sample.

    Returns None for another format or encoding. Raises ValueError if the header is damaged.
    """
    head = file.read(12)
    if head[:4] != b"RIFF" or head[8:] != b"WAVE":
        return None
    length = os.fstat(file.fileno()).st_size
    finished = _CHUNK.unpack(head[:8])[1] + 8 == length
    described = b""
    for _ in range(MAX_CHUNKS):
        if len(chunk := file.read(_CHUNK.size)) < _CHUNK.size:
            break
        (name, size), start = _CHUNK.unpack(chunk), file.tell()
        if name == b"data":
            # A program that wrote to a pipe, or crashed, leaves a size of 0 or one too large.
            return _layout(described, size if size or finished else length - start)
        if name == b"fmt ":
            described = file.read(min(size, 40))
        file.seek(start + size + size % 2)
    raise ValueError("it ends before its audio begins")


def _layout(described: bytes, size: int) -> Layout | None:
    if len(described) < _FORMAT.size:
        raise ValueError("its header does not describe the audio")
    encoding, channels, rate, block, bits = _FORMAT.unpack_from(described)
    if encoding == EXTENSIBLE:
        encoding = int.from_bytes(described[24:26], "little")
    if not 1 <= channels <= MAX_CHANNELS:
        raise ValueError(f"its header says {channels} channels")
    width = -(-bits // 8)
    if width not in _WIDTHS.get(encoding, ()) or block != width * channels:
        return None
    return Layout(encoding, channels, rate, width, size)
