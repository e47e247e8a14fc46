"""What commands ask of their process: a log, signals, and files to write."""

import asyncio
import json
import logging
import os
import signal
from contextlib import suppress
from pathlib import Path

from sipua.errors import UsageError


def show_log(verbosity: int, *loggers: str) -> None:
    if verbosity:
        logging.basicConfig(format="%(asctime)s.%(msecs)03d %(message)s", datefmt="%H:%M:%S")
        for name in loggers:
            logging.getLogger(name).setLevel(logging.INFO if verbosity == 1 else logging.DEBUG)


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {"time": record.created, "level": record.levelname.lower(), "logger": record.name}
        return json.dumps(fields | {"message": super().format(record)})


def log_as_json() -> None:
    """Before `show_log`, which then only sets the levels."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    logging.basicConfig(handlers=[handler])


def cancel_on_signal(task: "asyncio.Task[None]") -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        with suppress(NotImplementedError):  # event loops on Windows take no handlers
            task.get_loop().add_signal_handler(number, task.cancel)


def is_writable(path: Path) -> bool:
    return not path.is_dir() and os.access(path if path.exists() else path.parent, os.W_OK)


def check_writable(path: Path) -> None:
    if not is_writable(path):
        raise UsageError(f"cannot write {path}: no such folder, or not writable")
