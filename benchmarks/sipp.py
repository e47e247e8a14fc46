"""The caller: sipp for the signalling, and pacer.py for the audio."""

from contextlib import suppress
from pathlib import Path

from benchmarks.rig import VoidError
from benchmarks.wire import noise
from tests.lab.network import Host
from tests.lab.process import PYTHON, Process, poll

CALLS_A_SECOND = 100
HOLD = 120  # longer than any measurement, whose end stops the caller
PAYLOAD_TYPES = {"PCMU": 0, "PCMA": 8}
NUMBER = "600"
RTP_PORT = 7000
HERE = Path(__file__).parent


def short_calls(host: Host, ip: str, calls: int, codec: str = "PCMU", seconds: float = 0) -> None:
    """Signalling alone."""
    sipp = _dial(host, ip, calls, codec, seconds)
    if sipp.wait(60):
        raise VoidError("some of sipp's calls failed: " + "\n".join(sipp.stderr[-5:]))


def long_calls(host: Host, ip: str, calls: int, codec: str = "PCMU") -> None:
    """Calls that send noise. It returns when all are answered, or when that has taken too long."""
    ports, sound = host.folder / "ports", host.folder / "noise"
    ports.touch()
    sound.write_bytes(noise())
    pacer = host.start(PYTHON, HERE / "pacer.py", ports, sound, PAYLOAD_TYPES[codec], ip, RTP_PORT)
    pacer.expect("ready")
    _dial(host, ip, calls, codec, HOLD, "-trace_logs", "-log_file", ports)
    patience = calls / CALLS_A_SECOND + 10
    with suppress(AssertionError):  # the figures will show it
        poll(lambda: ports.read_text().count("\n") == calls, "answers", patience, 0.1)


def _dial(host: Host, ip: str, calls: int, codec: str, seconds: float, *more: object) -> Process:
    keys = {"codec": codec, "payload_type": PAYLOAD_TYPES[codec], "audio_port": RTP_PORT}
    return host.start(
        *("sipp", ip, "-sf", HERE / "caller.xml", "-s", NUMBER, "-i", host.ip, "-nostdin"),
        *("-m", calls, "-l", calls, "-r", CALLS_A_SECOND, "-d", round(1000 * seconds), *more),
        *(word for key, value in keys.items() for word in ("-key", key, value)),
    )
