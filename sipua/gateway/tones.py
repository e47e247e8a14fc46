"""The tones for ringing (ITU-T E.180) and for hold. A caller that gets our audio plays none."""

from functools import cache

import numpy as np

RATE = 8000
LEVEL = 3000
_TONES = {  # pitches, and seconds of tone and of silence in turn
    "eu": ((425,), (1.0, 4.0)),
    "uk": ((400, 450), (0.4, 0.2, 0.4, 2.0)),
    "us": ((440, 480), (2.0, 4.0)),
    "hold": ((425,), (0.2, 0.2, 0.2, 2.4)),
}


@cache
def one_cycle(name: str) -> bytes:
    """One full cadence of that tone, with its silences, as PCM at `RATE`."""
    pitches, cadence = _TONES[name]
    pieces = []
    for position, seconds in enumerate(cadence):
        waves = np.sin(2 * np.pi * np.outer(pitches, np.arange(round(seconds * RATE))) / RATE)
        pieces.append(waves.mean(axis=0) * (0 if position % 2 else LEVEL))
    return np.concatenate(pieces).astype(np.int16).tobytes()
