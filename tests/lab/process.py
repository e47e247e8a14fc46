"""Programs that a test starts, listens to, and ends by their own process id."""

import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

PYTHON = sys.executable
SIPUA = [PYTHON, "-m", "sipua"]
CHECKOUT = Path(__file__).parents[2]


class Process:
    def __init__(self, command, *, name=None, env=None, cwd=None):
        self.name = name or str(command[0])
        self.lines = []  # both streams
        self.stdout, self.stderr = [], []
        self._news = threading.Condition()
        self._popen = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={**os.environ, "PYTHONPATH": str(CHECKOUT), **(env or {})},
            cwd=cwd,
            start_new_session=True,
        )
        self.pid = self._popen.pid
        self._open_streams = 2
        for stream, lines in ((self._popen.stdout, self.stdout), (self._popen.stderr, self.stderr)):
            threading.Thread(target=self._read, args=(stream, lines), daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    @property
    def output(self):
        return "\n".join(self.lines)

    def type(self, *lines):
        self._popen.stdin.write("".join(f"{line}\n" for line in lines).encode())
        self._popen.stdin.flush()

    def wait_until(self, find, what, timeout=30):
        with self._news:
            self._news.wait_for(lambda: find() or not self._open_streams, timeout)
            found = find()
        assert found, f"{self.name} did not show {what}:\n" + "\n".join(self.lines[-40:])
        return found

    def expect(self, pattern, count=1, timeout=30):
        def find():
            return [line for line in self.lines if re.search(pattern, line)][count - 1 : count]

        return self.wait_until(find, repr(pattern), timeout)[0]

    def events(self, name=None):
        parsed = [json.loads(line) for line in self.stdout]
        return [event for event in parsed if name in (None, event["event"])]

    def event(self, name, count=1, timeout=30):
        """Of a program that prints JSON lines: the event of that name and number."""
        return self.wait_until(lambda: self.events(name)[count - 1 : count], name, timeout)[0]

    def wait(self, timeout=30):
        with self._news:
            ended = self._news.wait_for(lambda: not self._open_streams, timeout)
        assert ended, f"{self.name} did not end:\n" + "\n".join(self.lines[-40:])
        return self._popen.wait(timeout)

    def stop(self, number=signal.SIGTERM):
        self._popen.send_signal(number)
        return self.wait()

    def kill(self):
        if self._popen.returncode is None:  # until it is reaped, the id is still ours
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
            self._popen.wait()
        with suppress(OSError):
            self._popen.stdin.close()
        with self._news:
            self._news.wait_for(lambda: not self._open_streams, 5)

    def _read(self, stream, lines):
        with stream:
            for raw in stream:
                with self._news:
                    lines.append(raw.decode(errors="replace").rstrip("\r\n"))
                    self.lines.append(lines[-1])
                    self._news.notify_all()
        with self._news:
            self._open_streams -= 1
            self._news.notify_all()


def poll(find, what, timeout=20, interval=0.02):
    """For conditions that nothing announces, such as a port being open."""
    deadline = time.monotonic() + timeout
    while time.monotonic() < deadline:
        if found := find():
            return found
        time.sleep(interval)
    raise AssertionError(f"waited in vain for {what}")
