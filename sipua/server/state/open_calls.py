"""Sees to it that each call gets one record, even if the process is killed."""

import asyncio
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from sipua import events
from sipua.server.calls import Entry
from sipua.server.records import MAX_BACKLOG, CallRecords, record_of
from sipua.server.state.history import Record, read_page
from sipua.server.state.ledger import Ledger, Note, up_until

BEAT = 1.0  # seconds between the notes that the calls are still up
BATCH = 100  # records that a recovery writes at once

_WORDS = "sipua stopped while the call was in progress, and knew it to be up until this end"


class OpenCalls:
    """Notes the calls in a `Ledger` until `records` has them, from a thread so that no call waits.

    `on_trouble` gets the reason when that cannot be done. Records are still written then.
    """

    def __init__(self, records: CallRecords, on_trouble: Callable[[str], None]) -> None:
        self._records = records
        self._on_trouble = on_trouble
        self._ledger: Ledger | None = None
        self._writer = ThreadPoolExecutor(1, "sipua-ledger")
        self._noted: dict[Entry, object] = {}  # each open call, with what was last noted of it
        self._changed: set[Entry] = set()
        self._notes: list[Note] = []
        self._writing: asyncio.Task[None] | None = None
        self._beating: asyncio.TimerHandle | None = None
        self._syncing: asyncio.Future[None] | None = None
        self._failing = False

    async def start(self) -> int:
        """Write the records that the last process owes, and return their number.

        Raises ConfigError if a newer sipua has left them.
        """
        path = Path(self._records.path)
        try:
            if not os.path.isfile(path) or path.absolute().parts[1] in ("dev", "proc"):
                return 0  # A stream such as standard output has no place beside it.
            return await asyncio.get_running_loop().run_in_executor(self._writer, self._recover)
        except BlockingIOError:
            self._on_trouble(f"a crash would lose records, as another process also writes {path}")
        except OSError as error:
            self._report(error)
        return 0

    def note(self, entry: Entry) -> None:
        """Note a call that has begun or changed."""
        if self._ledger and not entry.call.ended:
            self._noted.setdefault(entry, None)
            self._changed.add(entry)
            self._write_soon()
            self._beating = self._beating or asyncio.get_running_loop().call_later(BEAT, self._beat)

    def finish(self, entry: Entry) -> None:
        """Have the record of a call written that has ended."""
        assert entry.call.ended
        self._noted.pop(entry, None)
        self._changed.discard(entry)
        record = record_of(entry, entry.call.ended)
        self._add("ended", record)
        self._records.add(record, lambda: self._add("done", entry.call.id))

    async def close(self) -> None:
        """Call this once the records are closed."""
        if self._beating:
            self._beating.cancel()
        await asyncio.gather(*filter(None, (self._writing, self._syncing)))
        self._writer.shutdown()
        if self._ledger:
            self._ledger.close()

    def _recover(self) -> int:
        """A kill may come between a record and its `done`, so the newest records are looked at."""
        path = Path(self._records.path)
        ledger = Ledger(path)
        try:
            owed = {record["call"]: record for record in ledger.read()}
            if owed:
                written = read_page(path, None, len(owed), lambda r: r["call"] in owed, _never)
                for record in written.records:
                    owed.pop(record["call"], None)
        except BaseException:
            ledger.close(keep=True)
            raise
        self._ledger, records = ledger, list(owed.values())
        ledger.write(("ended", record) for record in records)
        for start in range(0, len(records), BATCH):
            self._records.append(batch := records[start : start + BATCH])
            ledger.write(("done", record["call"]) for record in batch)
        return len(records)

    def _beat(self) -> None:
        self._beating = None
        if not (self._noted and self._ledger):
            return
        loop = asyncio.get_running_loop()
        self._changed |= {entry for entry, noted in self._noted.items() if noted != _gist(entry)}
        self._add("up", time.time())
        self._beating = loop.call_later(BEAT, self._beat)
        if self._syncing is None or self._syncing.done():  # in a thread that no note waits for
            self._syncing = loop.run_in_executor(None, self._ledger.sync)

    def _add(self, kind: str, value: object) -> None:
        if self._ledger and (kind == "done" or len(self._notes) < MAX_BACKLOG):
            self._notes.append((kind, value))
            self._write_soon()

    def _write_soon(self) -> None:
        if self._writing is None or self._writing.done():
            self._writing = asyncio.create_task(self._write())

    async def _write(self) -> None:
        loop = asyncio.get_running_loop()
        while self._ledger and (self._notes or self._changed):
            notes = [*self._notes, *(("open", _as_cut_off(entry)) for entry in self._changed)]
            self._noted |= {entry: _gist(entry) for entry in self._changed}
            self._notes, self._changed = [], set()
            try:
                await loop.run_in_executor(self._writer, self._ledger.write, notes)
                self._failing = False
            except OSError as error:
                self._report(error)

    def _report(self, error: OSError) -> None:
        if not self._failing:
            where = f"cannot write beside {self._records.path}: {error.strerror}"
            self._on_trouble(f"a crash would lose the records of calls in progress: {where}")
        self._failing = True


def _as_cut_off(entry: Entry) -> Record:
    ended = events.Ended(
        time=max(time.time(), entry.answered or 0),
        call=entry.call.id,
        reason="cut-off",
        status=200 if entry.answered else None,
        explanation=_WORDS,
        failed=True,
        stats=events.Stats(codec=entry.call.codec),
    )
    return up_until(record_of(entry, ended), ended.time)


def _gist(entry: Entry) -> object:
    """What may change in a call's record while it goes on, in a form that is cheap to compare."""
    ways = (entry.passage, *entry.transfers)
    dialled = [(way.trunk, way.refusal, len(way.calls)) for way in ways if way]
    return entry.answered, entry.path, dialled, [each.status for each in entry.transfers]


def _never(_: Record) -> bool:
    return False
