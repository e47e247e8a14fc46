"""A PulseAudio of our own, on a private socket, whose devices are null sinks."""

import os
import signal
import subprocess
import tempfile
from pathlib import Path

from tests.lab.needs import need, need_library
from tests.lab.process import Process, poll

RATE = 48000
RAW = ("--raw", "--format=s16le", f"--rate={RATE}")


class SoundServer:
    """The microphone hears the left channel of the sink `desk`, and the speaker is its right one.

    So one recording of `desk.monitor` has what was said and what was played, exactly in step.
    Programs find the server by `env`.
    """

    def __init__(self):
        need("pulseaudio", "pactl", "pacat")
        need_library("libportaudio.so.2")
        self._temporary = tempfile.TemporaryDirectory()  # a socket's path must be short
        self.folder = folder = Path(self._temporary.name)
        (folder / "alsa.conf").write_text("pcm.!default { type pulse }\n")
        self.env = {
            "PULSE_SERVER": f"unix:{folder}/socket",
            "ALSA_CONFIG_PATH": f"{folder}/alsa.conf",
            "DBUS_SESSION_BUS_ADDRESS": "disabled:",
            "DBUS_SYSTEM_BUS_ADDRESS": "disabled:",
            "HOME": str(folder),
            "XDG_RUNTIME_DIR": str(folder),
        }
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self._temporary.cleanup()

    def start(self):
        socket = self.folder / "socket"
        socket.unlink(missing_ok=True)
        mono = "channels=1 channel_map=mono remix=no"
        modules = [
            f"null-sink sink_name=desk rate={RATE} channels=2 format=s16le norewinds=1",
            f"remap-sink sink_name=speaker master=desk master_channel_map=front-right {mono}",
            "remap-source source_name=microphone master=desk.monitor "
            f"master_channel_map=front-left {mono}",
        ]
        script = [f"load-module module-{module}" for module in modules]
        script += ["set-default-sink speaker", "set-default-source microphone"]
        script += [f"load-module module-native-protocol-unix socket={socket} auth-anonymous=1"]
        (self.folder / "start.pa").write_text("\n".join(script) + "\n")
        options = ["--exit-idle-time=-1", "--use-pid-file=no", "--disable-shm"]
        command = ["pulseaudio", "-n", "-F", self.folder / "start.pa", *options]
        self.process = Process(command, env=self.env)
        poll(socket.exists, "PulseAudio to listen")

    def hang(self):
        os.kill(self.process.pid, signal.SIGSTOP)

    def users_of(self, device):
        """How many programs have the `microphone` or the `speaker` open."""
        kind = {"microphone": "source-outputs", "speaker": "sink-inputs"}[device]
        listed = subprocess.check_output(["pactl", "list", kind], env=os.environ | self.env)
        return listed.count(b'application.name = "ALSA plug-in')

    def say(self, samples):
        """Begin to play them to the microphone."""
        path = self.folder / "said.raw"
        path.write_bytes(samples.tobytes())
        left = ("--channels=1", "--channel-map=front-left", "--no-remix")
        return Process(["pacat", "-d", "desk", *RAW, *left, path], env=self.env)

    def record(self, path):
        """Begin to write both channels to a raw file."""
        options = ("--record", "--channels=2", "--latency-msec=100")
        return Process(["pacat", "-d", "desk.monitor", *RAW, *options, path], env=self.env)
