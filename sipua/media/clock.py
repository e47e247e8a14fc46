"""The media clock: one timer that ticks every stream each 20 ms, on absolute deadlines."""

import logging
import math
from typing import Protocol
from weakref import WeakValueDictionary

from ice.clock import Clock, Timer

TICKS_A_SECOND = 50
TICK = 1 / TICKS_A_SECOND
PHASES = 4  # streams are spread over the tick, so that their packets do not leave in one burst
CROWD = 4  # streams by which one phase may be fuller than another
MAX_CATCH_UP = 0.2

log = logging.getLogger("sipua")

# A media clock keeps its clock alive, so the id stays valid for as long as the entry does.
_instances: "WeakValueDictionary[int, MediaClock]" = WeakValueDictionary()


class Ticker(Protocol):
    def tick(self, now: float) -> None:
        """`now` is when the tick was due."""

    def fail(self) -> None:
        """Its tick has raised an exception, and it gets no more."""


class MediaClock:
    @classmethod
    def of(cls, clock: Clock) -> "MediaClock":
        return _instances.get(id(clock)) or _instances.setdefault(id(clock), cls(clock))

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._phases: list[dict[Ticker, None]] = [{} for _ in range(PHASES)]
        self._due = 0  # in steps of TICK / PHASES
        self._ticking = False
        self._timer = Timer(clock, self._run)

    def add(self, ticker: Ticker) -> None:
        """It joins the emptiest phase, and of those the soonest."""
        next_step = math.floor(self._clock.time() * TICKS_A_SECOND * PHASES) + 1
        step = min(
            range(next_step, next_step + PHASES), key=lambda s: len(self._phases[s % PHASES])
        )
        self._phases[step % PHASES][ticker] = None
        if not self._ticking and (not self._timer.running or step < self._due):
            self._arm(step)

    def hurry(self, ticker: Ticker) -> None:
        """Tick it now, and from then on in this phase, unless that would crowd the phase."""
        step = math.floor(self._clock.time() * TICKS_A_SECOND * PHASES)
        here, its = self._phases[step % PHASES], next((p for p in self._phases if ticker in p), {})
        overdue = self._ticking or (self._timer.running and self._due <= step)
        if overdue or not its or (here is not its and len(here) >= len(its) + CROWD):
            return
        del its[ticker]
        here[ticker] = None
        ticker.tick(step * TICK / PHASES)

    def remove(self, ticker: Ticker) -> None:
        for phase in self._phases:
            phase.pop(ticker, None)
        if not any(self._phases):
            self._timer.cancel()

    def _arm(self, step: int) -> None:
        self._due = step
        self._timer.start_at(step * TICK / PHASES)

    def _run(self) -> None:
        """When we are late, a whole round of phases is caught up before the sockets' next turn."""
        step: int | None = self._due
        for _ in range(PHASES):
            assert step is not None
            self._tick(step)
            now = self._clock.time()
            if (behind := now - step * TICK / PHASES) > MAX_CATCH_UP:
                step += int(behind * TICKS_A_SECOND) * PHASES  # a burst of stale audio helps nobody
            later = range(step + 1, step + PHASES + 1)
            step = next((s for s in later if self._phases[s % PHASES]), None)
            if step is None or step * TICK / PHASES > now:
                break
        if step is not None:
            self._arm(step)

    def _tick(self, step: int) -> None:
        phase, due = self._phases[step % PHASES], step * TICK / PHASES
        self._ticking = True
        for ticker in list(phase):
            try:
                ticker.tick(due)
            except Exception:  # one stream's fault must not silence the others
                log.exception("a stream failed, and is stopped")
                phase.pop(ticker, None)
                ticker.fail()
        self._ticking = False
