"""Opus (RFC 7587) in mono, with libopus's own concealment and in-band FEC."""

from rtp.codecs.base import Codec, Decoder, Encoder

RATE = 48000
BITRATE = 32000
LONGEST_FRAME = RATE * 120 // 1000
SHORTEST_FRAME = RATE // 400
MIN_EXPECTED_LOSS = 10  # percent; told of 5, libopus adds no FEC at this bit rate


class OpusEncoder(Encoder):
    def __init__(self) -> None:
        import opuslib_next

        self._state = opuslib_next.Encoder(RATE, 1, "voip")
        self._state.bitrate = BITRATE
        self._size = 0
        self._state.signal = opuslib_next.SIGNAL_VOICE  # the mode for music has no FEC
        self._state.inband_fec = 1
        self.expect_loss(0)

    def encode(self, pcm: bytes) -> bytes:
        if len(pcm) != self._size:
            # With FEC and little effort, a steady tone warbles in packets longer than 20 ms.
            self._size = len(pcm)
            self._state.complexity = 8 if len(pcm) > 2 * RATE // 50 else 5
        return bytes(self._state.encode(pcm, len(pcm) // 2))

    def expect_loss(self, share: float) -> None:
        self._state.packet_loss_perc = max(MIN_EXPECTED_LOSS, min(30, round(100 * share)))


class OpusDecoder(Decoder):
    def __init__(self) -> None:
        import opuslib_next

        super().__init__(RATE)
        self._state = opuslib_next.Decoder(RATE, 1)
        self._error: type[Exception] = opuslib_next.OpusError

    def decode(self, payload: bytes) -> bytes:
        return self._decode(payload, LONGEST_FRAME) if payload else b""

    def play(self, payload: bytes) -> bytes:
        return self.decode(payload)

    def conceal(self, samples: int, following: bytes | None = None) -> bytes:
        whole = samples + -samples % SHORTEST_FRAME
        pcm = self._decode(following or b"", whole, fec=bool(following))
        return pcm[: 2 * samples].ljust(2 * samples, b"\0")

    def skip(self, payload: bytes) -> None:
        """Do nothing: the decoder overlaps its frames, which hides a missing one."""

    def _decode(self, payload: bytes, samples: int, *, fec: bool = False) -> bytes:
        try:
            return bytes(self._state.decode(payload, samples, fec))
        except self._error:
            return b""


def _ticks_in(payload: bytes) -> int:
    """Read a packet's duration from its first bytes (RFC 6716 §3.1, §3.2)."""
    if not payload:
        return 0
    config, code = payload[0] >> 3, payload[0] & 3
    if config < 12:  # SILK
        frame = (480, 960, 1920, 2880)[config & 3]
    elif config < 16:  # hybrid
        frame = 480 << (config & 1)
    else:  # CELT
        frame = SHORTEST_FRAME << (config & 3)
    return frame * (1, 2, 2, int.from_bytes(payload[1:2]) & 0x3F)[code]


OPUS = Codec(
    "opus",
    111,
    RATE,
    RATE,
    OpusEncoder,
    OpusDecoder,
    channels=2,  # §7: always, whatever is sent
    parameters="useinbandfec=1",
    packet_times=(10, 20, 40, 60),
    module="opuslib_next",
    ticks_in=_ticks_in,
)
