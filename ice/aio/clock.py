"""The real `Clock`: all of the cores' timers in one heap, behind one timer of the event loop."""

import asyncio
import heapq
import itertools
import math
import time
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

SWEEP_AT = 1024

# A clock keeps its loop alive, so the id stays valid for as long as the entry does.
_clocks: "WeakValueDictionary[int, LoopClock]" = WeakValueDictionary()


class _Entry(list[Any]):
    """[time, order, callback]. As a list it is compared in C, which asyncio's handles are not."""

    __slots__ = ()

    def cancel(self) -> None:
        self[2] = None


class LoopClock:
    """It also keeps uvloop's time, which has steps of 1 ms, out of the jitter that we measure."""

    @classmethod
    def of(cls, loop: asyncio.AbstractEventLoop) -> "LoopClock":
        return _clocks.get(id(loop)) or _clocks.setdefault(id(loop), cls(loop))

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.loop = loop
        self.time = time.monotonic
        self._heap: list[_Entry] = []
        self._order = itertools.count()
        self._sweep_at = SWEEP_AT
        self._handle: asyncio.Handle | None = None
        self._armed_for = math.inf

    def call_at(self, when: float, callback: Callable[[], object], /) -> _Entry:
        heap, entry = self._heap, _Entry((when, next(self._order), callback))
        heapq.heappush(heap, entry)
        if when < self._armed_for:
            self._arm(when)
        if len(heap) > self._sweep_at:
            heap[:] = [entry for entry in heap if entry[2]]
            heapq.heapify(heap)
            self._sweep_at = max(SWEEP_AT, 2 * len(heap))
        return entry

    def _arm(self, when: float) -> None:
        if self._handle:
            self._handle.cancel()
        delay = when - self.time()
        if delay <= 0:
            self._armed_for, self._handle = -math.inf, self.loop.call_soon(self._run)
        else:  # uvloop would round down too, and so wake us twice; asyncio rounds up anyway
            self._armed_for = when
            self._handle = self.loop.call_later((math.ceil(1000 * delay) - 0.4) / 1000, self._run)

    def _run(self) -> None:
        """What falls due meanwhile waits for the next turn, so that sockets get theirs."""
        heap, now, due = self._heap, self.time(), []
        self._handle, self._armed_for = None, -math.inf
        while heap and heap[0][0] <= now:
            due.append(heapq.heappop(heap))
        try:
            for entry in due:
                try:
                    if callback := entry[2]:
                        callback()
                except Exception as error:
                    words = "a timer's callback failed"
                    self.loop.call_exception_handler({"message": words, "exception": error})
        finally:
            while heap and heap[0][2] is None:
                heapq.heappop(heap)
            self._armed_for = math.inf
            if heap:
                self._arm(heap[0][0])
