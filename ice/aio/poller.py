"""Tells UDP sockets when to read: at once if they are few, and in rounds if they are many.

Being woken costs more than a packet does. So with many sockets, all that have something are read
together every 5 ms, at the moments when the media clock wakes us anyway.
"""

import math
import select
import sys
from collections.abc import Callable

from ice.aio.clock import LoopClock
from ice.clock import Timer

MANY = 48
ROUND = 0.005
MAX_PASSES = 8  # over the sockets in one round; each pass takes one datagram from each


class Poller:
    """Without epoll, each socket is simply a reader of the event loop."""

    def __init__(self, clock: LoopClock) -> None:
        self._clock = clock
        self._loop = clock.loop
        self._readers: dict[int, Callable[[], None]] = {}
        self._epoll: select.epoll | None = None
        self._in_rounds = False
        self._timer = Timer(clock, self._read)

    def add(self, descriptor: int, read: Callable[[], None]) -> None:
        if sys.platform != "linux":
            self._loop.add_reader(descriptor, read)
            return
        if self._epoll is None:
            self._epoll = select.epoll()
            self._loop.add_reader(self._epoll.fileno(), self._read)
        self._epoll.register(descriptor, select.EPOLLIN)
        self._readers[descriptor] = read

    def remove(self, descriptor: int) -> None:
        if self._epoll is None:
            self._loop.remove_reader(descriptor)
            return
        self._epoll.unregister(descriptor)
        del self._readers[descriptor]
        if not self._readers:
            self._timer.cancel()
            self._loop.remove_reader(self._epoll.fileno())
            self._epoll.close()
            self._epoll, self._in_rounds = None, False

    def _read(self) -> None:
        epoll, readers = self._epoll, self._readers
        many, passes = len(readers) >= MANY, 0
        while epoll and passes < (MAX_PASSES if many else 1):
            ready = epoll.poll(0, len(readers))
            if not ready:
                break
            passes += 1
            for descriptor, _ in ready:
                try:
                    if descriptor in readers:  # or an earlier one's packet has closed it
                        readers[descriptor]()
                except Exception as error:  # one call's fault must not cost the others a packet
                    words = "a datagram could not be handled"
                    self._loop.call_exception_handler({"message": words, "exception": error})
            if self._epoll is not epoll:
                return
        if epoll:
            self._go_on(epoll.fileno(), in_rounds=many and 0 < passes < MAX_PASSES)

    def _go_on(self, descriptor: int, *, in_rounds: bool) -> None:
        if in_rounds:  # just before the tick, which then finds its packets there
            self._timer.start_at((math.floor(self._clock.time() / ROUND + 0.01) + 1) * ROUND - 1e-6)
            if not self._in_rounds:
                self._loop.remove_reader(descriptor)
        elif self._in_rounds:
            self._loop.add_reader(descriptor, self._read)
        self._in_rounds = in_rounds
