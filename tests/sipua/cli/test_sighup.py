"""A command whose terminal is closed hangs up, and leaves its files whole."""

import asyncio
import os
import pty
import signal
import subprocess

import pytest

from sipua.testing import hears
from tests.lab.process import CHECKOUT, PYTHON, SIPUA, Process
from tests.sipua.server import serving

stack, agent = serving.stack, serving.agent

AT_A_TERMINAL = "import os; os.login_tty(os.dup(0)); import sipua.__main__"


@pytest.mark.parametrize("command", ["call", "phone", "load"])
async def test_closing_the_terminal_hangs_up(stack, agent, tmp_path, command):
    target, report = f"sip:bob@{(bob := await agent()).listen}", tmp_path / "report.html"
    arguments = {
        "call": [target, "--report", report],
        "phone": ["--no-devices", "--report", report],
        "load": [target, "--calls", "1", "--duration", "60"],
    }[command]
    screen, terminal = pty.openpty()
    process = subprocess.Popen(
        [PYTHON, "-c", AT_A_TERMINAL, command, *arguments, "--listen", "127.0.0.1:0"],
        stdin=terminal,
        env=os.environ | {"PYTHONPATH": str(CHECKOUT), "TERM": "xterm"},
    )
    stack.callback(process.wait)
    stack.callback(process.kill)
    os.close(terminal)
    os.write(screen, f"call {target}\n".encode())
    await (far := await anext(bob.incoming())).answer()
    await far.wait_connected()

    os.close(screen)

    assert (await far.wait_ended()).reason == "remote-hangup"
    status = await asyncio.to_thread(process.wait, 30)
    assert status in (0, 1) if command == "load" else status == 0 and report.stat().st_size


async def test_nohup_keeps_the_call(stack, agent):
    bob = await agent()
    command = "nohup", *SIPUA, "answer", "--echo", "--json", "--listen", "127.0.0.1:0"
    process = stack.enter_context(Process(command))
    ready = await asyncio.to_thread(process.event, "ready")
    call = await bob.call(f"sip:echo@{ready['listen']}")

    os.kill(process.pid, signal.SIGHUP)

    assert await hears(call, call)
