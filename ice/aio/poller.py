"""Reads UDP sockets: at once if they are few, and in rounds if they are many.

Being woken costs more than a packet does. So with many sockets, all that have something are read
together every 5 ms, at the moments when the media clock wakes us anyway.
"""

import math
import select
import socket
import sys
from collections.abc import Callable
from typing import Protocol

from ice.address import Address
from ice.aio.clock import LoopClock
from ice.clock import Timer

MANY = 48
ROUND = 0.005
BURST = 64  # datagrams in one round, from a socket that also had one in the round before
MAX_DATAGRAM = 65535


class Reader(Protocol):
    """What the poller needs of a UDP socket. `last_round` is the poller's own note."""

    socket: socket.socket
    last_round: int
    receive: Callable[[bytes, Address], None]

    def read_error(self) -> bool:
        """Handle one queued ICMP error, and return whether there was one."""


class Poller:
    """Watches all UDP sockets with one epoll object, which is a reader of the event loop.

    On systems without epoll, each socket is a reader of the loop itself.
    """

    def __init__(self, clock: LoopClock) -> None:
        self._clock = clock
        self._loop = clock.loop
        self._readers: dict[int, Reader] = {}
        self._epoll: select.epoll | None = None
        self._in_rounds, self._round = False, 0
        self._timer = Timer(clock, self._poll)

    def add(self, reader: Reader) -> None:
        descriptor = reader.socket.fileno()
        if sys.platform != "linux":
            self._loop.add_reader(descriptor, self._read, [(descriptor, 0)])
        else:
            if self._epoll is None:
                self._epoll = select.epoll()
                self._loop.add_reader(self._epoll.fileno(), self._poll)
            self._epoll.register(descriptor, select.EPOLLIN)
        self._readers[descriptor] = reader

    def remove(self, reader: Reader) -> None:
        descriptor = reader.socket.fileno()
        del self._readers[descriptor]
        if self._epoll is None:
            self._loop.remove_reader(descriptor)
            return
        self._epoll.unregister(descriptor)
        if not self._readers:
            self._timer.cancel()
            self._loop.remove_reader(self._epoll.fileno())
            self._epoll.close()
            self._epoll, self._in_rounds = None, False

    def _poll(self) -> None:
        """Read the ready sockets, and choose between waking for each packet and rounds."""
        epoll = self._epoll
        assert epoll
        ready = epoll.poll(0, len(self._readers))
        self._read(ready)
        if self._epoll is not epoll:
            return
        before, self._in_rounds = self._in_rounds, len(self._readers) >= MANY and bool(ready)
        if self._in_rounds:  # just before the tick, which then finds its packets there
            self._timer.start_at((math.floor(self._clock.time() / ROUND + 0.01) + 1) * ROUND - 1e-6)
            if not before:
                self._loop.remove_reader(epoll.fileno())
        elif before:
            self._loop.add_reader(epoll.fileno(), self._poll)

    def _read(self, ready: list[tuple[int, int]]) -> None:
        """Read one datagram from each socket, or a burst from one that was busy last round."""
        readers, last = self._readers, self._round if self._in_rounds else None
        self._round = this = (self._round + 1) & 255
        for descriptor, _ in ready:
            if (reader := readers.get(descriptor)) is None:  # an earlier datagram has closed it
                continue
            left = BURST if reader.last_round == last else 1
            reader.last_round = this
            while left:
                try:
                    data, source = reader.socket.recvfrom(MAX_DATAGRAM)
                except OSError:
                    left = left - 1 if self._read_error(reader) else 0  # datagrams wait behind it
                    continue
                left, receive = left - 1, reader.receive
                try:
                    receive(data, source if len(source) == 2 else source[:2])
                except Exception as error:
                    self._report(error)

    def _read_error(self, reader: Reader) -> bool:
        try:
            return reader.read_error()
        except Exception as error:
            self._report(error)
            return False

    def _report(self, error: Exception) -> None:
        """Report an exception and carry on, so that one call's fault costs no other a packet."""
        words = "a datagram could not be handled"
        self._loop.call_exception_handler({"message": words, "exception": error})
