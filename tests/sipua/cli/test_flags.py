"""What the commands do before they open a socket."""

import subprocess

import click
import pytest

from sipua import AudioError
from sipua.cli.main import sipua
from sipua.diagnose.pasted import Pasted
from tests.lab.process import CHECKOUT, PYTHON
from tests.sim.wire import OFFER

CONTEXT = click.Context(sipua)
NUMBERS = {
    f"{name} {option.opts[0]}": option
    for name in sipua.list_commands(CONTEXT)
    for option in sipua.get_command(CONTEXT, name).params
    if isinstance(option.type, click.types.FloatParamType)
}


@pytest.mark.parametrize("flag", NUMBERS)
def test_a_number_is_finite(flag):
    assert NUMBERS[flag].type("2") == 2
    for text in ("nan", "inf", "-1"):
        with pytest.raises(click.BadParameter):
            NUMBERS[flag].type(text)


def test_help_imports_nothing_slow():
    command = [PYTHON, "-X", "importtime", "-m", "sipua", "--help"]
    run = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True, timeout=60)

    imported = {line.rpartition("|")[2].strip() for line in run.stderr.splitlines()}
    assert "click" in imported and not imported & {"asyncio", "numpy", "rich", "ice"}


def test_missing_sound_extra_is_named_at_the_start(tmp_path, monkeypatch):
    (tmp_path / "sounddevice.py").write_text("raise ImportError")
    monkeypatch.syspath_prepend(tmp_path)

    with pytest.raises(AudioError, match='the extra "devices"'):
        sipua.main(["phone", "--devices", "--listen", "127.0.0.1:0"], standalone_mode=False)


def test_colours_of_a_pasted_log_are_ignored():
    coloured = "".join(f"\x1b[1;32m{line}\x1b[0m\x1b[K\n" for line in OFFER.splitlines())

    assert Pasted(coloured.encode()).sdp == Pasted(OFFER.encode()).sdp
