"""G.711 by table lookup. The tables are computed from the segment laws on first use."""

from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from rtp.codecs.base import Codec, Decoder, Encoder

_UNSIGNED = np.dtype("<u2")
_EVEN, _ODD = slice(0, None, 2), slice(1, None, 2)
_view = np.frombuffer


def _by_unsigned_sample() -> NDArray[np.int32]:
    return np.arange(65536, dtype=np.uint16).view(np.int16).astype(np.int32)


def _bit_length(values: NDArray[np.int32]) -> NDArray[np.int32]:
    return np.frexp(values)[1].astype(np.int32)


@cache
def _tables(name: str) -> tuple[NDArray[np.uint8], NDArray[np.int16]]:
    """Return the code for each 16-bit sample, and the sample for each code."""
    samples, codes = _by_unsigned_sample(), np.arange(256, dtype=np.int32)
    if name == "PCMU":
        magnitude = np.minimum(np.abs(samples >> 2) + 33, 0x1FFF)
        segment = _bit_length(magnitude) - 6
        encoded = ~((samples < 0) * 0x80 | segment << 4 | magnitude >> segment + 1 & 0xF)
        bits = ~codes & 0xFF
        size = (((bits & 0xF) << 3) + 0x84 << (bits >> 4 & 7)) - 0x84
        decoded = np.where(bits & 0x80, -size, size)
    else:
        magnitude = np.where(samples < 0, ~samples, samples) >> 3
        segment = np.maximum(_bit_length(magnitude) - 5, 0)
        step = magnitude >> np.maximum(segment, 1) & 0xF
        encoded = ((samples >= 0) * 0x80 | segment << 4 | step) ^ 0x55
        bits = codes ^ 0x55
        segment = bits >> 4 & 7
        size = ((bits & 0xF) << 4) + np.where(segment, 0x108, 8) << np.maximum(segment - 1, 0)
        decoded = np.where(bits & 0x80, size, -size)
    return (encoded & 0xFF).astype(np.uint8), decoded.astype(np.int16)


@cache
def _halves(name: str) -> tuple[bytes, bytes]:
    """Return the low and high byte of each code's sample: `translate` is quicker than numpy."""
    samples = _tables(name)[1].astype("<i2").tobytes()
    return samples[::2], samples[1::2]


class G711Encoder(Encoder):
    __slots__ = ("_codes",)

    def __init__(self, name: str) -> None:
        self._codes = _tables(name)[0]

    def encode(self, pcm: bytes) -> bytes:
        return self._codes.take(_view(pcm, _UNSIGNED)).tobytes()


class G711Decoder(Decoder):
    __slots__ = ("_high", "_low")

    def __init__(self, name: str) -> None:
        super().__init__(8000)
        self._low, self._high = _halves(name)

    def decode(self, payload: bytes) -> bytes:
        pcm = bytearray(2 * len(payload))
        pcm[_EVEN], pcm[_ODD] = payload.translate(self._low), payload.translate(self._high)
        return bytes(pcm)


_encoder = cache(G711Encoder)  # it has no state

PCMU = Codec("PCMU", 0, 8000, 8000, partial(_encoder, "PCMU"), partial(G711Decoder, "PCMU"))
PCMA = Codec("PCMA", 8, 8000, 8000, partial(_encoder, "PCMA"), partial(G711Decoder, "PCMA"))
