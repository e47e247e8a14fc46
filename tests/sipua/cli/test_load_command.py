"""`sipua load`, as a process on loopback."""

import json
import os
import pty
import signal
import subprocess
from contextlib import suppress

import pytest

from tests.audio import seconds_of, tone, write_wav
from tests.lab.process import SIPUA, Process

LOOPBACK = ["--listen", "127.0.0.1:0"]


@pytest.fixture(scope="module")
def echo():
    command = [*SIPUA, "answer", *LOOPBACK, "--echo", "--json", "--codec", "PCMU"]
    with Process(command) as process:
        yield process


def load(echo, *options):
    target = "sip:echo@" + echo.event("ready")["listen"]
    return [*SIPUA, "load", target, *LOOPBACK, *map(str, options)]


def test_json_is_one_document_and_a_file_is_played(echo, tmp_path):
    write_wav(tmp_path / "in.wav", tone(700, 5))
    options = "--calls", 3, "--rate", 20, "--duration", 1, "--play", "in.wav", "--record", "out.wav"

    with Process(load(echo, *options, "--json"), cwd=tmp_path) as process:
        assert (process.wait(), process.stderr) == (0, [])

    figures = json.loads("\n".join(process.stdout))
    assert (figures["succeeded"], figures["failures"]) == (3, [])
    assert list(figures["first_audio_ms"]) == ["p50", "p90", "p99", "max"]
    assert seconds_of(700, tmp_path / "out.wav") > 0


def test_a_terminal_gets_a_bar_and_failures_set_the_status(echo):
    screen, terminal = pty.openpty()
    with open(screen, "rb", buffering=0) as reader:
        with open(terminal, "wb") as stderr:
            result = subprocess.run(
                load(echo, "--calls", 2, "--rate", 20, "--codec", "PCMA"),
                stdout=subprocess.PIPE,
                stderr=stderr,
                env=os.environ | {"TERM": "xterm"},
                text=True,
                timeout=30,
            )
        shown = b""
        with suppress(OSError):  # how Linux ends a terminal's output
            while data := reader.read(4096):
                shown += data

    assert result.returncode == 1 and b"in progress" in shown
    assert result.stdout.startswith("Calls    2 of 2 started: 0 succeeded, 2 failed\n")
    assert "2  incompatible: 488" in result.stdout


def test_ctrl_c_hangs_up_and_prints_the_figures(echo):
    before = len(echo.events("ice.selected"))

    with Process(load(echo, "--rate", 0.001, "--duration", 600, "--json")) as process:
        call = echo.event("ice.selected", before + 1)["call"]
        assert (process.stop(signal.SIGINT), process.stderr) == (0, [])

    figures = json.loads("\n".join(process.stdout))
    assert (figures["calls"], figures["started"], figures["interrupted"]) == (10, 1, 1)
    echo.expect(f'"ended".*{call}.*remote-hangup')
