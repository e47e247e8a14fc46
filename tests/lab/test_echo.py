"""The echo canceller in a made-up room, with blocks that come as unevenly as a busy machine's."""

from random import Random

import numpy as np
import pytest

from sipua.media.devices.echo import EchoCanceller
from tests.lab.needs import need, need_python_package
from tests.room import BLOCK, BOTH, FAR_ALONE, NEAR_ALONE, RATE, ROOMS, SECONDS, Room, far_voice

pytestmark = pytest.mark.peers

BUFFERS = 2 * BLOCK  # samples from handing a block to the speaker until the microphone has it
LIBRARY_DELAY = 431  # samples


def arrivals(blocks, offset, rng):
    """Each block with its time. About every 2 s the device's worker is held up for 60 ms."""
    time = 0
    for number, block in enumerate(blocks):
        time = max(time, offset + number / 100 + (0.06 if rng.random() < 0.005 else 0))
        yield time, block.tobytes()


@pytest.mark.parametrize("name", ["usual", "drifting"])
def test_echo_goes_and_the_near_voice_stays(name):
    need("espeak-ng")
    need_python_package("pywebrtc_audio")
    need_python_package("pystoi")
    from pystoi import stoi

    room, canceller, rng = Room(*ROOMS[name]), EchoCanceller.if_installed(), Random(1)
    far = np.pad(far_voice(), (0, SECONDS * RATE))[: SECONDS * RATE]
    heard = np.array([room.hear(block) for block in np.roll(far, BUFFERS).reshape(-1, BLOCK)])
    blocks = [(*each, "speaker") for each in arrivals(far.reshape(-1, BLOCK), 0, rng)]
    blocks += [(*each, "microphone") for each in arrivals(heard, 0.003, rng)]

    cleaned = b"".join(
        canceller.played(block) if kind == "speaker" else canceller.recorded(block, time)
        for time, block, kind in sorted(blocks, key=lambda each: each[0])
    )

    def during(span, samples):
        return samples[span.start * RATE : span.stop * RATE]

    cleaned = np.frombuffer(cleaned, np.int16)[LIBRARY_DELAY:]
    assert during(FAR_ALONE, heard.ravel()).std() > 10 * during(FAR_ALONE, cleaned).std()  # 20 dB
    assert stoi(during(NEAR_ALONE, room.near), during(NEAR_ALONE, cleaned), RATE) > 0.95
    assert stoi(during(BOTH, room.near), during(BOTH, cleaned), RATE) > 0.65
