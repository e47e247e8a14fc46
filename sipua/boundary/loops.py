"""The application's loop and the cores' loop, and how work passes from one to the other."""

import asyncio
import threading
from collections import deque
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from sipua.boundary.thread import AgentThread
from sipua.errors import UsageError

T = TypeVar("T")

LAST_PATIENCE = 1.0  # seconds

_OTHER_THREAD = (
    "{} was used outside the event loop that started the UserAgent. From another thread, hand it "
    "to that loop: asyncio.run_coroutine_threadsafe(coroutine, loop) for what is awaited, and "
    "loop.call_soon_threadsafe(function) for the rest"
)
_OTHER_RUN = (
    "{} was used outside the event loop that started the UserAgent, and that loop no longer runs. "
    "Start, use and close an agent within one asyncio.run()"
)

# A boundary keeps its loops alive, so an id stays valid for as long as the entry does.
_by_cores: "WeakValueDictionary[int, Boundary]" = WeakValueDictionary()
_threaded: "WeakValueDictionary[int, Boundary]" = WeakValueDictionary()  # by application


class Boundary:
    """Joins the `application` loop, which has the listeners, to the `loop` that runs the cores.

    Without a thread they are the same. An application's agents with `thread=True` share one thread,
    so that their calls can be bridged. It ends when they have closed and nothing awaits it.
    From then on `loop` is the application's, where what is left of the calls can still be read.
    """

    @classmethod
    def here(cls) -> "Boundary":
        """The boundary whose cores run on the running loop."""
        loop = asyncio.get_running_loop()
        return _by_cores.get(id(loop)) or cls(loop, None)

    @classmethod
    def join(cls, *, thread: bool) -> "Boundary":
        """The boundary for an agent that starts on the running loop. The agent must `leave` it."""
        loop = asyncio.get_running_loop()
        boundary = (_threaded.get(id(loop)) or cls(loop, AgentThread())) if thread else cls.here()
        boundary._agents += 1
        return boundary

    def __init__(self, application: asyncio.AbstractEventLoop, thread: AgentThread | None) -> None:
        self.application = application
        self.loop = thread.loop if thread else application
        self._thread = thread
        self._home = threading.get_ident()
        self._agents = self._crossings = 0
        self._stopping = threading.RLock()  # Any thread may read a property, even at that moment.
        self._stopped = asyncio.Event()
        # What the application is yet to be told, in order, and whether each wakes a coroutine.
        self._mail: deque[tuple[Callable[[], object], bool]] = deque()
        self._resuming = 0  # coroutines that are woken, and have not yet gone on
        _by_cores[id(self.loop)] = self
        if thread:
            _threaded[id(application)] = self

    def leave(self) -> None:
        self._agents -= 1
        self._stop_if_idle()

    async def wait_idle(self) -> None:
        """If no agent is left, give what still awaits the thread a moment, so that it can end."""
        if self._thread and not self._agents:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._stopped.wait(), LAST_PATIENCE)

    def check(self, name: str, *, awaited: bool) -> None:
        """Raise UsageError unless the method of this name may be used from where we are."""
        running = asyncio._get_running_loop()
        if running is self.application:
            return
        if not awaited:
            paused = not running and threading.get_ident() == self._home
            if running is self.loop or not self._agents:
                return
            if paused and not self.application.is_closed():
                return
        words = _OTHER_THREAD if self.application.is_running() else _OTHER_RUN
        raise UsageError(words.format(name))

    def check_shared(self, other: "Boundary") -> None:
        """Raise UsageError unless calls of the two can be joined, as they run on the same loop."""
        if other.loop is not self.loop and self._agents and other._agents:
            raise UsageError(
                "these calls run on different threads: start their agents on one event loop, "
                "and give thread=True to both or to neither"
            )

    def call(self, function: Callable[[], T]) -> T:
        """Run a function where the cores are, and block for the moment that this takes."""
        if self._thread is None or asyncio._get_running_loop() is self.loop:
            return function()
        outcome: Future[T] = Future()

        def run() -> None:
            try:
                outcome.set_result(function())
            except BaseException as error:
                outcome.set_exception(error)

        with self._stopping:
            if thread := self._thread:
                self.loop.call_soon_threadsafe(run)
        return thread.wait_for(outcome) if thread else function()

    async def cross(self, work: Callable[[], Awaitable[T]]) -> T:
        """Await `work()` where the cores are, as if it were awaited here.

        Its first step is taken before anything else happens on the application's loop, and if it
        needs no other, we do not pause at all. Its result comes after the events that preceded it.
        If we are cancelled then so is the work, and we wait for it to clean up.
        """
        if self._thread is None:
            return await work()
        crossing = _Crossing(self, work)
        self._crossings += 1
        try:
            self.loop.call_soon_threadsafe(crossing.begin)
            if self._thread.wait_for(crossing.must_wait):
                await crossing.wait()
            result: T = crossing.outcome.result()
            return result
        finally:
            self._crossings -= 1
            self._stop_if_idle()

    def tell(self, callback: Callable[..., object], *arguments: object) -> None:
        """From the cores' loop, have `callback` run on the application's, in order."""
        if self._thread is None:
            callback(*arguments)
        else:
            self._post(partial(callback, *arguments), wakes=False)

    def _post(self, callback: Callable[[], object], *, wakes: bool) -> None:
        self._mail.append((callback, wakes))
        with suppress(RuntimeError):  # The application has closed its loop, and hears no more.
            self.application.call_soon_threadsafe(self._read_mail)

    def _read_mail(self) -> None:
        """Run what was posted. A coroutine that is woken goes on before any later event is told.

        So a listener that is added just after an `await` misses nothing, however late we are.
        """
        mail = self._mail
        while mail and (mail[0][1] or not self._resuming):
            callback, wakes = mail.popleft()
            callback()
            if wakes:
                self._resuming += 1
                self.application.call_soon(self._resumed)

    def _resumed(self) -> None:
        self._resuming -= 1
        self._read_mail()

    def _stop_if_idle(self) -> None:
        if self._thread and not self._agents and not self._crossings:
            with self._stopping:
                self._thread.stop()
                del _by_cores[id(self.loop)], _threaded[id(self.application)]
                self._thread, self.loop = None, self.application
            self._stopped.set()


class _Crossing:
    """One piece of work that runs as a task on the cores' loop, while the application waits."""

    def __init__(self, boundary: Boundary, work: Callable[[], Awaitable[object]]) -> None:
        self.must_wait: Future[bool] = Future()  # known once the work has taken its first step
        self.outcome: Future[Any] = Future()
        self._boundary = boundary
        self._work = work
        self._posted = self._told = False
        self._waiter: asyncio.Future[None] | None = None

    def begin(self) -> None:
        loop = self._boundary.loop
        self._task = loop.create_task(self._perform())
        loop.call_soon(lambda: self.must_wait.set_result(self._posted or not self.outcome.done()))

    async def wait(self) -> None:
        cancelled = None
        while not self._told:
            self._waiter = self._boundary.application.create_future()
            try:
                await self._waiter
            except asyncio.CancelledError as error:
                cancelled = error
                self._boundary.call(self._task.cancel)
        if cancelled:
            raise cancelled

    async def _perform(self) -> None:
        try:
            self.outcome.set_result(await self._work())
        except BaseException as error:  # or the application would wait for ever
            self.outcome.set_exception(error)
        if self.must_wait.done() or self._boundary._mail:
            self._posted = True
            self._boundary._post(self._wake, wakes=True)

    def _wake(self) -> None:
        self._told = True
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)
