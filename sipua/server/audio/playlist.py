"""The audio and marks that WebSockets have sent for a call, and that wait to be played."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from sipua import Call, UsageError

MAX_BACKLOG = 8 << 20  # bytes
OVERHEAD = 512  # bytes that each message counts for besides its audio, so that tiny ones add up
BURST = 20  # messages that are handled before the other calls get their turn

OnMark = Callable[[bool], None]  # is told whether all before the mark was played


class Playlist:
    """Holds messages for a call, so that a socket can be read at once and a `clear` is seen.

    It belongs to the call, and plays on when a socket has closed. Marks are reported in order.
    """

    def __init__(self, call: Call, stream: int = 0) -> None:
        self._call = call
        self._stream = stream
        self._waiting: deque[tuple[bytes, int] | OnMark] = deque()
        self._marks: deque[tuple[asyncio.Future[bool], OnMark]] = deque()  # those in the call
        self._size = self._handled = 0
        self._room = asyncio.Event()
        self._feeding: asyncio.Task[None] | None = None

    async def wait_for_room(self) -> None:
        """Return once another message may be added. A socket is not read until then."""
        await self._pace()
        while self._size >= MAX_BACKLOG:
            self._room.clear()
            await self._room.wait()

    def add(self, pcm: bytes, rate: int) -> None:
        self._append((pcm, rate), len(pcm))

    def mark(self, on_mark: OnMark) -> None:
        self._append(on_mark, 0)

    def clear(self, on_cleared: Callable[[float], None]) -> None:
        """Drop everything, and interrupt the call.

        `on_cleared` is given the result of `interrupt`, after every mark has been reported.
        """
        seconds = self._call.interrupt(stream=self._stream)
        dropped, self._waiting = self._waiting, deque()
        for item in dropped:
            if isinstance(item, tuple):
                self._resize(-len(item[0]) - OVERHEAD)
            else:
                self._report(None, item)
        self._resize(OVERHEAD)
        self._report(None, lambda _: on_cleared(seconds))

    def _append(self, item: tuple[bytes, int] | OnMark, size: int) -> None:
        self._waiting.append(item)
        self._resize(size + OVERHEAD)
        if self._feeding is None or self._feeding.done():
            self._feeding = asyncio.create_task(self._feed())

    async def _feed(self) -> None:
        while self._waiting:
            item = self._waiting.popleft()
            if isinstance(item, tuple):
                with suppress(UsageError):  # The stream has been removed.
                    await self._call.send_audio(*item, stream=self._stream)
                self._resize(-len(item[0]) - OVERHEAD)
            elif self._stream in self._call.streams:
                self._report(self._call.mark(stream=self._stream), item)
            else:
                self._report(None, item)
            await self._pace()

    async def _pace(self) -> None:
        """Pause now and then. Thousands of tiny messages can be read without ever waiting."""
        self._handled += 1
        if not self._handled % BURST:
            await asyncio.sleep(0)

    def _report(self, outcome: "asyncio.Future[bool] | None", on_mark: OnMark) -> None:
        """Tell `on_mark` the outcome in its turn. None stands for a mark that has been dropped."""
        if outcome is None:
            outcome = asyncio.get_running_loop().create_future()
            outcome.set_result(False)
        self._marks.append((outcome, on_mark))
        outcome.add_done_callback(self._report_those_done)

    def _report_those_done(self, _: object) -> None:
        while self._marks and self._marks[0][0].done():
            outcome, on_mark = self._marks.popleft()
            self._resize(-OVERHEAD)
            on_mark(not outcome.cancelled() and outcome.result())

    def _resize(self, change: int) -> None:
        self._size += change
        if self._size < MAX_BACKLOG:
            self._room.set()
