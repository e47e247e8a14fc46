"""Taking what the speaker has played out of what the microphone hears, by WebRTC's AEC3."""

from collections import deque
from typing import TYPE_CHECKING

import numpy as np

from sipua.media.devices.cushion import RATE, SILENCE

if TYPE_CHECKING:
    import pywebrtc_audio

NO_CANCELLER = (
    "Echo is not cancelled, as the library pywebrtc-audio is missing. Use a headset, "
    'or install the extra "devices".'
)
MAX_UNMATCHED_BLOCKS = 200
WINDOW = 50  # blocks of the microphone over which the speaker's lead is judged


class EchoCanceller:
    """Pairs each block of the microphone with one that the speaker has played.

    The library finds the echo's delay by itself, as long as that is steady and the played block
    does not come after its echo.
    """

    @classmethod
    def if_installed(cls) -> "EchoCanceller | None":
        """Make one, unless the library is missing. This reads files, so it is for a thread."""
        try:
            import pywebrtc_audio
        except ImportError:
            return None
        return cls(pywebrtc_audio.EchoCanceller(RATE))

    def __init__(self, library: "pywebrtc_audio.EchoCanceller") -> None:
        self._library = library
        self._played: deque[bytes] = deque(maxlen=MAX_UNMATCHED_BLOCKS)
        self._leads: list[int] = []

    def played(self, block: bytes) -> None:
        self._played.append(block)

    def restart(self) -> None:
        """A device has been opened, and what was played before that is of no use."""
        self._played.clear()
        self._leads.clear()

    def clean(self, block: bytes) -> bytes:
        """Return the microphone's next block without the echo."""
        played = self._played.popleft() if self._played else SILENCE
        self._leads.append(len(self._played))
        if len(self._leads) == WINDOW:
            # Blocks that are never used up come of a faster clock, or of a microphone that has
            # skipped. One is let be, so that jitter does not move the delay to and fro.
            if (lead := min(self._leads)) > 1:
                for _ in range(lead):
                    self._played.popleft()
            self._leads.clear()
        near, far = np.frombuffer(block, np.int16), np.frombuffer(played, np.int16)
        return self._library.process(near, far).tobytes()
