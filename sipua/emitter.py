"""Listeners for events, on pyee. A listener's exception is logged, and harms nothing else."""

import asyncio
import inspect
import logging
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, overload

from pyee.asyncio import AsyncIOEventEmitter

from sipua.errors import UsageError
from sipua.events import EVENTS, Event

Listener = TypeVar("Listener", bound=Callable[[Any], object])

log = logging.getLogger("sipua")

# The loop holds tasks weakly, and pyee only while the emitter lives: a listener outlives its call.
_running: set[asyncio.Future[object]] = set()


class Emitter:
    def __init__(self) -> None:
        self._pyee: AsyncIOEventEmitter | None = None  # most calls never get a listener
        self._wanted: set[str] = set()
        self._guards: dict[tuple[str, object], Callable[[Event], object]] = {}

    @overload
    def on(self, event: str) -> Callable[[Listener], Listener]: ...
    @overload
    def on(self, event: str, listener: Listener) -> Listener: ...
    def on(self, event: str, listener: Callable[[Any], object] | None = None) -> object:
        """Call `listener`, a function or coroutine function, with each such event. `*` is all."""
        if event != "*" and event not in EVENTS:
            raise UsageError(f"there is no event {event!r}: there are {', '.join(EVENTS)}")
        if listener is None:
            return lambda decorated: self.on(event, decorated)
        if not callable(listener):
            raise UsageError(f"a listener must be a function, not {type(listener).__name__}")
        self.off(event, listener)
        self._pyee = self._pyee or AsyncIOEventEmitter()
        self._wanted.add(event)
        self._guards[event, listener] = guard = _guarded(listener)
        self._pyee.add_listener(_channel(event), guard)
        return listener

    def off(self, event: str, listener: Callable[[Any], object]) -> None:
        if self._pyee and (guard := self._guards.pop((event, listener), None)):
            self._pyee.remove_listener(_channel(event), guard)

    def _dispatch(self, event: Event) -> None:
        if self._pyee:
            for name in (event.event, "*"):
                if name in self._wanted:
                    self._pyee.emit(_channel(name), event)


def _channel(event: str) -> str:
    return f"sipua:{event}"  # pyee gives the name "error" a meaning of its own


def _guarded(listener: Callable[[Any], object]) -> Callable[[Event], object]:
    def guard(event: Event) -> None:
        try:
            if (result := listener(event)) is not None and inspect.isawaitable(result):
                _running.add(task := asyncio.ensure_future(result))
                task.add_done_callback(partial(_finished, event))
        except (Exception, asyncio.CancelledError):  # the latter from a cancelled task's result
            log.exception("a listener for %s failed", event.event)

    return guard


def _finished(event: Event, task: asyncio.Future[object]) -> None:
    _running.discard(task)
    if not task.cancelled() and (error := task.exception()):
        log.error("a listener for %s failed", event.event, exc_info=error)
