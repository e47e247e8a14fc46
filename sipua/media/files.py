"""Reading sound files. Every function here blocks, so calls use them from a thread."""

import wave
from abc import ABC, abstractmethod
from importlib.util import find_spec
from os import PathLike, fspath

import numpy as np

from rtp.conceal import to_pcm
from sipua.errors import AudioError

MIN_RATE, MAX_RATE = 4000, 384_000


class Sound(ABC):
    rate: int

    @abstractmethod
    def read(self, seconds: float) -> bytes:
        """Mono PCM, and nothing at the end."""

    @abstractmethod
    def close(self) -> None: ...


class _AnyFormat(Sound):
    def __init__(self, path: str) -> None:
        import soundfile

        self._path = path
        self._error: type[Exception] = soundfile.SoundFileError
        try:
            self._file = soundfile.SoundFile(path)
        except (self._error, TypeError):
            raise AudioError("bad-file", f"{path} is not a sound file of a known format") from None
        self._file.seekable = lambda: False  # or each read seeks, which leaves a gap in an MP3
        self.rate = self._file.samplerate

    def read(self, seconds: float) -> bytes:
        try:  # as integers, a file of floats would come back as silence
            frames = self._file.read(int(seconds * self.rate), "float32", always_2d=True)
        except self._error as error:
            raise AudioError("bad-file", f"{self._path} is damaged: {error}") from None
        return to_pcm(np.nan_to_num(frames.mean(axis=1)) * 32768)

    def close(self) -> None:
        self._file.close()


class _PcmWave(Sound):
    def __init__(self, path: str) -> None:
        try:
            self._file = wave.open(path)  # noqa: SIM115
        except (wave.Error, EOFError, RuntimeError):
            words = f'{path} is not a PCM WAV file. Other formats need: pip install ".[files]"'
            raise AudioError("bad-file", words) from None
        self.rate = self._file.getframerate()

    def read(self, seconds: float) -> bytes:
        width, channels = self._file.getsampwidth(), self._file.getnchannels()
        data = self._file.readframes(int(seconds * self.rate))
        octets = np.frombuffer(data, np.uint8, len(data) - len(data) % (width * channels))
        if width == 1:
            samples = (octets.astype(np.int16) - 128) << 8
        else:  # the two most significant bytes
            samples = np.ascontiguousarray(octets.reshape(-1, width)[:, -2:]).view(np.int16)
        return to_pcm(samples.reshape(-1, channels).mean(axis=1))

    def close(self) -> None:
        self._file.close()


def open_sound(path: str | PathLike[str]) -> Sound:
    name = fspath(path)
    try:
        open(name, "rb").close()  # for the system's own word on what is wrong
    except OSError as error:
        raise AudioError("bad-file", f"cannot read {name}: {error.strerror}") from None
    sound = _AnyFormat(name) if find_spec("soundfile") else _PcmWave(name)
    if not MIN_RATE <= sound.rate <= MAX_RATE:
        sound.close()
        raise AudioError("bad-file", f"{name} has a sample rate of {sound.rate} Hz")
    return sound
