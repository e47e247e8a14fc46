"""Keeps a fault in our own code to the call that it happened in."""

import logging
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from ice.clock import Cancellable, Clock

T = TypeVar("T")

log = logging.getLogger("sipua")


class Guard:
    """Catches the exceptions of one call's timers and SIP handlers, and ends that call.

    It serves as the call's clock, so every timer runs under it. After an exception the call might
    wait for ever, which is why `abort` is called. Media packets need no guard: one that fails
    counts as lost, and ICE and the media timeout deal with the rest.
    """

    __slots__ = ("_abort", "_clock", "time")

    def __init__(self, clock: Clock, abort: Callable[[], None]) -> None:
        self.time = clock.time
        self._clock = clock
        self._abort = abort

    def call_at(self, when: float, callback: Callable[[], object], /) -> Cancellable:
        return self._clock.call_at(when, partial(self.run, callback))

    def run(self, callback: Callable[..., T], *arguments: object) -> T | None:
        """Return what `callback` returns. If it raises, log that, end the call and return None."""
        try:
            return callback(*arguments)
        except Exception:
            log.exception("a call failed, and is ended")
            self.fail()
            return None

    def fail(self) -> None:
        """End the call from a timer, once the code that failed has returned."""
        self._clock.call_at(self.time(), self._abort)
