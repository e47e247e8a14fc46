"""Keeps a fault in our own code to the call that it happened in."""

import logging
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from ice.clock import Cancellable, Clock

T = TypeVar("T")

log = logging.getLogger("sipua")


class Guard:
    """One call's clock, and the way in for its SIP messages.

    After an exception the call may wait for what will never come, so `abort` ends it. A media
    packet needs no guard: it counts as lost, and ICE and the media timeout see to the rest.
    """

    __slots__ = ("_abort", "_clock", "time")

    def __init__(self, clock: Clock, abort: Callable[[], None]) -> None:
        self.time = clock.time
        self._clock = clock
        self._abort = abort

    def call_at(self, when: float, callback: Callable[[], object], /) -> Cancellable:
        return self._clock.call_at(when, partial(self.run, callback))

    def run(self, callback: Callable[..., T], *arguments: object) -> T | None:
        try:
            return callback(*arguments)
        except Exception:
            log.exception("a call failed, and is ended")
            self.fail()
            return None

    def fail(self) -> None:
        """The call ends once the code that failed has been left."""
        self._clock.call_at(self.time(), self._abort)
