"""RTCP packets: reports, SDES and BYE (RFC 3550 §6), and VoIP metrics (RFC 3611 §4.7)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

SR, RR, SDES, BYE, XR = 200, 201, 202, 203, 207
UNAVAILABLE = 127

_HEADER = struct.Struct("!BBH")
_SENDER = struct.Struct("!QIII")
_BLOCK = struct.Struct("!IB3sIIII")
_VOIP = struct.Struct("!BxHIBBBBHHHHBBBBBBBBBxHHH")
_VOIP_BLOCK = 7
_GMIN = 16
_STANDARD_PLC_ADAPTIVE_BUFFER = 0b11_11_0000


class SenderInfo(NamedTuple):
    """What a sender report says of its author's clock and packets (RFC 3550 §6.4.1)."""

    ntp: int
    timestamp: int
    packets: int
    octets: int


class Block(NamedTuple):
    """A report block: how the packets of `ssrc` have been arriving (RFC 3550 §6.4.1)."""

    ssrc: int
    fraction_lost: int
    lost: int
    highest_sequence: int
    jitter: int
    last_sr: int
    delay_since_sr: int


@dataclass(frozen=True, slots=True)
class Report:
    """A sender report if it has `sender`, else a receiver report."""

    ssrc: int
    sender: SenderInfo | None
    blocks: tuple[Block, ...]

    def encode(self) -> bytes:
        body = self.ssrc.to_bytes(4) + (_SENDER.pack(*self.sender) if self.sender else b"")
        for block in self.blocks:
            lost = max(-0x800000, min(block.lost, 0x7FFFFF)).to_bytes(3, signed=True)
            body += _BLOCK.pack(block.ssrc, block.fraction_lost, lost, *block[3:])
        return _packet(SR if self.sender else RR, len(self.blocks), body)


@dataclass(frozen=True, slots=True)
class Bye:
    ssrc: int

    def encode(self) -> bytes:
        return _packet(BYE, 1, self.ssrc.to_bytes(4))


@dataclass(frozen=True, slots=True)
class VoipMetrics:
    """How well `ssrc` hears `source`. Rates are in 256ths, times in ms, and MOS in tenths."""

    ssrc: int
    source: int
    loss_rate: int
    discard_rate: int
    round_trip: int
    buffer_delay: int
    buffer_limit: int
    r_factor: int
    mos_listening: int
    mos_conversation: int

    def encode(self) -> bytes:
        density = min(self.loss_rate + self.discard_rate, 255)  # all of the call counts as gap
        block = _VOIP.pack(
            *(_VOIP_BLOCK, 8, self.source, self.loss_rate, self.discard_rate, 0, density, 0, 0),
            *(self.round_trip, self.buffer_delay, UNAVAILABLE, UNAVAILABLE, UNAVAILABLE, _GMIN),
            *(self.r_factor, UNAVAILABLE, self.mos_listening, self.mos_conversation),
            *(
                _STANDARD_PLC_ADAPTIVE_BUFFER,
                self.buffer_delay,
                self.buffer_limit,
                self.buffer_limit,
            ),
        )
        return _packet(XR, 0, self.ssrc.to_bytes(4) + block)


def source_description(ssrc: int, cname: str) -> bytes:
    name = cname.encode()
    chunk = ssrc.to_bytes(4) + bytes((1, len(name))) + name
    return _packet(SDES, 1, chunk + bytes(4 - len(chunk) % 4))


def decode(data: bytes) -> Iterator[Report | Bye | VoipMetrics]:
    """Yield the parts of a compound packet that we use, up to the first that is malformed."""
    offset = 0
    while offset + 8 <= len(data):
        first, kind, words = _HEADER.unpack_from(data, offset)
        end = offset + 4 + 4 * words
        if first >> 6 != 2 or end > len(data):
            return
        ssrc, body = int.from_bytes(data[offset + 4 : offset + 8]), data[offset + 8 : end]
        if kind in (SR, RR):
            start = _SENDER.size if kind == SR else 0
            stop = start + _BLOCK.size * (first & 0x1F)
            if stop > len(body) or not words:
                return
            blocks = tuple(
                Block(source, fraction, int.from_bytes(lost, signed=True), *rest)
                for source, fraction, lost, *rest in _BLOCK.iter_unpack(body[start:stop])
            )
            yield Report(ssrc, SenderInfo(*_SENDER.unpack_from(body)) if start else None, blocks)
        elif kind == BYE and first & 0x1F and words:
            yield Bye(ssrc)
        elif kind == XR:
            yield from _voip_metrics(ssrc, body)
        offset = end


def _voip_metrics(ssrc: int, body: bytes) -> Iterator[VoipMetrics]:
    offset = 0
    while offset + _VOIP.size <= len(body):
        f = _VOIP.unpack_from(body, offset)
        if f[:2] == (_VOIP_BLOCK, 8):
            yield VoipMetrics(ssrc, f[2], f[3], f[4], f[9], f[20], f[22], f[15], f[17], f[18])
        offset += 4 + 4 * f[1]


def _packet(kind: int, count: int, body: bytes) -> bytes:
    return _HEADER.pack(0x80 | count, kind, len(body) // 4) + body
