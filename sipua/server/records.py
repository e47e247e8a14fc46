"""Call records as JSON Lines. A record that could be written only in part is removed."""

import asyncio
import json
import os
import stat
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from io import FileIO
from pathlib import Path
from typing import Any

from sipua import ConfigError
from sipua.server.calls import Entry
from sipua.server.errors import RefusedError
from sipua.server.state.history import MAX_LINE, Record, read_page

FORMAT = 1
MAX_BACKLOG = 10_000  # records that wait for a slow disk

_BEGINNING = b'{"format": '


def record_of(entry: Entry) -> dict[str, Any]:
    call, ended, path = entry.call, entry.call.ended, entry.path
    assert ended
    return {
        "format": FORMAT,
        "call": call.id,
        "direction": call.direction,
        "account": call.account,
        "user": call.user,
        "caller": entry.caller,
        "callee": entry.callee,
        "started": entry.started,
        "answered": entry.answered,
        "ended": ended.time,
        "duration": entry.duration,
        "reason": ended.reason,
        "explanation": ended.explanation,
        "failed": ended.failed,
        "status": ended.status,
        "q850": ended.q850,
        "path": {"local": asdict(path.local), "remote": asdict(path.remote)} if path else None,
        "stats": asdict(ended.stats),
        "findings": [asdict(finding) for finding in ended.findings],
        "gateway": asdict(entry.passage) if entry.passage else None,
        "transfers": [asdict(transfer) for transfer in entry.transfers],
    }


class CallRecords:
    """Appends a record to the file for each call, from a thread so that no call waits.

    `on_lost` is called with the call's id and the reason whenever a record could not be written.
    """

    def __init__(self, path: str, on_lost: Callable[[str, str], None]) -> None:
        self._path = path
        self._on_lost = on_lost
        self._writer = ThreadPoolExecutor(1, "sipua-records")  # one thread keeps the order
        self._backlog: set[asyncio.Future[None]] = set()
        self._reading = asyncio.Lock()
        try:
            with self._open() as file:
                _repair(file)
        except (OSError, ValueError) as error:
            why = error.strerror if isinstance(error, OSError) else error
            raise ConfigError(f"records.file: cannot write {path}: {why}") from None

    def add(self, entry: Entry) -> None:
        if len(self._backlog) >= MAX_BACKLOG:
            self._on_lost(entry.call.id, f"the disk of {self._path} is too slow")
            return
        line = json.dumps(record_of(entry)).encode() + b"\n"
        future = asyncio.get_running_loop().run_in_executor(self._writer, self._append, line)
        self._backlog.add(future)
        future.add_done_callback(partial(self._written, entry.call.id))

    async def page(
        self,
        before: str | None,
        limit: int,
        wanted: Callable[[Record], bool],
        too_old: Callable[[Record], bool],
    ) -> tuple[list[Record], str | None]:
        """What `read_page` gives, once the calls that have ended by now are in the file."""
        if self._backlog:
            await asyncio.wait(self._backlog)
        async with self._reading:  # Several threads that parse would starve the calls.
            try:
                path = Path(self._path)
                return await asyncio.to_thread(read_page, path, before, limit, wanted, too_old)
            except OSError as error:
                words = f"cannot read {error.filename or self._path}: {error.strerror}"
                raise RefusedError(507, "cannot-read", words) from None

    async def close(self) -> None:
        if self._backlog:
            await asyncio.wait(self._backlog)
        self._writer.shutdown()

    def _open(self) -> FileIO:
        """Open the file anew for each record, so that it may be rotated or deleted at any time."""
        return FileIO(self._path, "a+", opener=partial(os.open, mode=0o640))

    def _append(self, line: bytes) -> None:
        with self._open() as file:
            _repair(file)
            try:
                while line:  # a short write is followed by the error that explains it
                    line = line[os.write(file.fileno(), line) :]
            except OSError:
                with suppress(OSError):
                    _repair(file, keep_whole=False)
                raise
            if _is_regular(file):
                os.fsync(file.fileno())

    def _written(self, call_id: str, future: "asyncio.Future[None]") -> None:
        self._backlog.discard(future)
        if error := future.exception():
            why = error.strerror if isinstance(error, OSError) else error
            self._on_lost(call_id, f"cannot write {self._path}: {why}")


def _is_regular(file: FileIO) -> bool:
    return stat.S_ISREG(os.fstat(file.fileno()).st_mode)


def _repair(file: FileIO, *, keep_whole: bool = True) -> None:
    """Make the file end with a whole line, as after a crash or a full disk.

    A partly written record is removed. Any other text is kept, and gets a line ending.
    """
    if not _is_regular(file) or not (size := file.seek(0, os.SEEK_END)):
        return
    file.seek(size - 1)
    if file.read(1) == b"\n":
        return
    file.seek(max(0, size - MAX_LINE))
    tail = file.readall().rpartition(b"\n")[2]
    written = tail.rstrip(b"\0")  # after a power cut, a file can be longer than its data
    if _BEGINNING.startswith(written[: len(_BEGINNING)]) and not (keep_whole and _is_json(tail)):
        file.truncate(size - len(tail))
    else:
        file.write(b"\n")


def _is_json(data: bytes) -> bool:
    try:
        json.loads(data)
    except (ValueError, RecursionError):
        return False
    return True
