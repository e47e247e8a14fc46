"""The settings of the Opus encoder."""

import numpy as np
import pytest

from rtp.codecs import CODECS
from tests.audio import frames_with, tone


@pytest.mark.parametrize("ptime", [20, 40, 60])
def test_dial_tone_is_steady_in_packets_of_any_length(ptime):
    encoder, decoder = CODECS["opus"].encoder(), CODECS["opus"].decoder()
    pcm, size = bytes(96 * 60) + tone(440, 2.34, 48000).tobytes(), 96 * ptime

    packets = [encoder.encode(pcm[at : at + size]) for at in range(0, len(pcm) - size, size)]

    heard = np.frombuffer(b"".join(map(decoder.decode, packets)), np.int16)
    assert frames_with(440, heard, 48000)[8:].all()
