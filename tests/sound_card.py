"""A stand-in for sounddevice, which a device's worker imports, and the switches that a test has.

They talk through a folder. A device is plugged in while a file has its name.
"""

import os
import threading
import time
from array import array
from math import pi, sin
from pathlib import Path

PITCH = 500  # of what the microphone hears


class SoundCard:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        lines = [f"import {__name__} as card", f"card.FOLDER = card.Path({str(folder)!r})"]
        lines += ["card.wait_if_hung()", f"from {__name__} import *"]
        (folder / "sounddevice.py").write_text("\n".join(lines))
        (folder / "played").touch()
        self.plug("microphone", "speaker")

    def plug(self, *names):
        for name in names:
            (self.folder / name).touch()

    def unplug(self, *names):
        for name in names:
            (self.folder / name).unlink()

    def hang(self):
        self.plug("hung")

    def played(self):
        return array("h", (self.folder / "played").read_bytes())

    def is_open(self, name):
        """Whether the worker that last opened it is alive."""
        try:
            os.kill(int((self.folder / f"{name}.pid").read_text()), 0)
        except (OSError, ValueError):
            return False
        return True


FOLDER = Path()


class PortAudioError(Exception):
    pass


def wait_if_hung():
    while (FOLDER / "hung").exists():
        time.sleep(0.1)


def query_devices(device, side):
    name = {"input": "microphone", "output": "speaker"}[side]
    if device not in (None, name):
        raise ValueError(f"No {side} device matching {device!r}")
    if not (FOLDER / name).exists():
        raise PortAudioError("Error querying device -1")
    return {"name": f"made-up {name}", "hostapi": 0, f"default_low_{side}_latency": 0.01}


def query_hostapis(index):
    return {"name": "made-up"}


class _Stream:
    def __init__(self, callback, samplerate, blocksize, **_):
        self._callback, self._period = callback, blocksize / samplerate
        wave = [round(8000 * sin(2 * pi * PITCH * n / samplerate)) for n in range(blocksize)]
        self._buffer = bytearray(array("h", wave))

    def start(self):
        print("ALSA lib: a complaint", flush=True)
        (FOLDER / f"{self.name}.pid").write_text(str(os.getpid()))
        self._closed = False
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def close(self):
        self._closed = True
        self._thread.join()
        (FOLDER / f"{self.name}.pid").unlink()

    def _run(self):
        due = time.monotonic()
        with open(FOLDER / "played", "ab", buffering=0) as played:
            while (FOLDER / self.name).exists() and not self._closed:
                wait_if_hung()
                self._callback(self._buffer, 0, None, None)
                if self.name == "speaker":
                    played.write(self._buffer)
                due += self._period
                time.sleep(max(0, due - time.monotonic()))


class RawInputStream(_Stream):
    name = "microphone"


class RawOutputStream(_Stream):
    name = "speaker"
