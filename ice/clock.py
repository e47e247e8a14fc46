"""The clock and timers that the cores use. An asyncio event loop can serve as a `Clock`."""

from collections.abc import Callable
from typing import Protocol


class Cancellable(Protocol):
    def cancel(self) -> None: ...


class Clock(Protocol):
    def time(self) -> float: ...
    def call_at(self, when: float, callback: Callable[[], object], /) -> Cancellable: ...


class Timer:
    """A one-shot timer. Starting it again replaces its deadline."""

    __slots__ = ("_callback", "_clock", "_handle")

    def __init__(self, clock: Clock, callback: Callable[[], object]) -> None:
        self._clock = clock
        self._callback = callback
        self._handle: Cancellable | None = None

    @property
    def running(self) -> bool:
        return self._handle is not None

    def start(self, delay: float) -> None:
        if self._handle is not None:
            self._handle.cancel()
        self._handle = self._clock.call_at(self._clock.time() + delay, self._fire)

    def start_at(self, when: float) -> None:
        self.cancel()
        self._handle = self._clock.call_at(when, self._fire)

    def cancel(self) -> None:
        if self._handle is not None:
            self._handle.cancel()
            self._handle = None

    def _fire(self) -> None:
        self._handle = None
        self._callback()
