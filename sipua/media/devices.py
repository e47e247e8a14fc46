"""Microphone and speaker, by sounddevice. PortAudio's thread touches only the two feeds."""

from typing import Any

from sipua.errors import AudioError
from sipua.media.clock import TICKS_A_SECOND
from sipua.media.port import Feed

RATE = 48000
CUSHION = 2


def load_sounddevice() -> Any:
    """Import sounddevice. Raises AudioError, which says what to install, if that fails."""
    try:
        import sounddevice
    except ImportError:
        words = 'a microphone and speaker need the extra "devices": pip install ".[devices]"'
        raise AudioError("no-device", words) from None
    except OSError:
        words = "a microphone and speaker need the PortAudio library (Debian: libportaudio2)"
        raise AudioError("no-device", words) from None
    except Exception as error:  # its PortAudioError, which has no name until it is imported
        raise AudioError("no-device", f"cannot start the sound system: {error}") from None
    return sounddevice


class Devices:
    """An open microphone and speaker, with the feeds `spoken` from one and `heard` to the other.

    Opening and closing block, so a call does both in a thread.
    """

    def __init__(self, microphone: int | str | None, speaker: int | str | None) -> None:
        self.spoken = Feed(CUSHION)
        self.heard = Feed(CUSHION)
        sounddevice = load_sounddevice()
        self._streams: list[Any] = []
        common = {
            "samplerate": RATE,
            "blocksize": RATE // TICKS_A_SECOND,
            "channels": 1,
            "dtype": "int16",
        }
        for what, kind, device, callback in (
            ("microphone", sounddevice.RawInputStream, microphone, self._capture),
            ("speaker", sounddevice.RawOutputStream, speaker, self._play),
        ):
            try:
                self._streams.append(kind(device=device, callback=callback, **common))
                self._streams[-1].start()
            except (sounddevice.PortAudioError, ValueError) as error:
                self.close()
                raise AudioError("no-device", f"cannot open the {what}: {error}") from None

    def close(self) -> None:
        while self._streams:
            self._streams.pop().close()

    def _capture(self, buffer: Any, *_: object) -> None:
        self.spoken.put(bytes(buffer), RATE)

    def _play(self, buffer: Any, *_: object) -> None:
        buffer[:] = self.heard.take(RATE) or bytes(len(buffer))
