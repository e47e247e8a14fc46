"""G.722 at 64 kbit/s, by the G722 package."""

from array import array

from rtp.codecs.base import Codec, Decoder, Encoder


class G722Encoder(Encoder):
    def __init__(self) -> None:
        import G722

        self._state = G722.G722(16000, 64000)

    def encode(self, pcm: bytes) -> bytes:
        return bytes(self._state.encode(array("h", pcm)))  # it would take each byte as a sample


class G722Decoder(Decoder):
    def __init__(self) -> None:
        import G722

        super().__init__(16000)
        self._state = G722.G722(16000, 64000)

    def decode(self, payload: bytes) -> bytes:
        return bytes(self._state.decode(payload).tobytes()) if payload else b""


G722 = Codec("G722", 9, 8000, 16000, G722Encoder, G722Decoder, module="G722")
