"""A load generator: it places many calls at a set rate, and measures how they went."""

import asyncio
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sipua import Call, CallError, UsageError, UserAgent, events

__all__ = ["Failure", "Figures", "Load", "Percentiles"]

_TONE = (8000 * np.sin(2 * np.pi * 440 * np.arange(8000) / 8000)).astype("<i2").tobytes()


@dataclass(frozen=True)
class Percentiles:
    """The median, the 90th and 99th percentiles and the maximum of a time, in milliseconds.

    They are taken by nearest rank, so each is a time that some call really took.
    """

    p50: float
    p90: float
    p99: float
    max: float


@dataclass(frozen=True)
class Failure:
    """The calls that failed for one cause.

    `count` is how many did. `call` is the id of the first of them, and `explanation` is that
    call's.
    """

    cause: str
    explanation: str
    call: str
    count: int = 1


@dataclass(frozen=True)
class Figures:
    """The results of a `Load`: counts of calls and packets, times, and failures by cause.

    docs/testing.md explains each field. A field is None if it could not be measured.
    """

    calls: int
    started: int
    succeeded: int
    failed: int
    interrupted: int
    ended_by_peer: int
    most_at_once: int
    rate: float
    achieved_rate: float | None
    setup_ms: Percentiles | None
    first_audio_ms: Percentiles | None
    packets_sent: int
    packets_received: int
    packets_lost: int
    loss_percent: float | None
    failures: list[Failure]


class Load:
    """A load test, which dials `target` a number of times, at `rate` calls a second.

    Each call has `timeout` seconds to be answered and find a path for audio, and is then kept up
    for `duration` seconds. It succeeds only if audio arrives. With `tone`, each call sends a tone.
    `on_call` is called with each call as it is dialled.

    Raises UsageError unless `calls`, `rate`, `duration` and `timeout` are all above 0.
    """

    def __init__(
        self,
        target: str,
        *,
        calls: int,
        rate: float,
        duration: float,
        timeout: float = 60.0,
        tone: bool = True,
        on_call: Callable[[Call], object] | None = None,
    ) -> None:
        given = {"calls": calls, "rate": rate, "duration": duration, "timeout": timeout}
        for name, value in given.items():
            if not 0 < value < math.inf:
                raise UsageError(f"{name} must be a number above 0, not {value}")
        self.calls = calls
        self.started = self.succeeded = self.failed = 0
        self._target = target
        self._rate = rate
        self._duration = duration
        self._timeout = timeout
        self._tone = tone
        self._on_call = on_call
        self._running: dict[asyncio.Task[None], Call] = {}
        self._stopping = False
        self._starting_took = 0.0
        self._most_at_once = self._ended_by_peer = 0
        self._sent = self._received = self._lost = 0
        self._setup_ms: list[float] = []
        self._first_audio_ms: list[float] = []
        self._failures: dict[str, Failure] = {}

    @property
    def figures(self) -> Figures:
        """The results so far. A call that is still in progress counts as `interrupted`."""
        expected, took = self._received + self._lost, self._starting_took
        return Figures(
            calls=self.calls,
            started=self.started,
            succeeded=self.succeeded,
            failed=self.failed,
            interrupted=self.started - self.succeeded - self.failed,
            ended_by_peer=self._ended_by_peer,
            most_at_once=self._most_at_once,
            rate=self._rate,
            achieved_rate=round((self.started - 1) / took, 3) if took else None,
            setup_ms=_percentiles(self._setup_ms),
            first_audio_ms=_percentiles(self._first_audio_ms),
            packets_sent=self._sent,
            packets_received=self._received,
            packets_lost=self._lost,
            loss_percent=round(100 * self._lost / expected, 2) if expected else None,
            failures=sorted(self._failures.values(), key=lambda failure: -failure.count),
        )

    async def run(self, agent: UserAgent) -> Figures:
        """Place the calls with a started agent, and return the results when all have ended.

        Cancelling it hangs up, and leaves the results so far in `figures`. Raises UsageError if
        this load has been run before, and whatever `UserAgent.dial` raises.
        """
        if self.started:
            raise UsageError("a Load can be run only once")
        now = asyncio.get_running_loop().time
        first = now()
        try:
            self._start(agent, first)
            for number in range(1, self.calls):
                await asyncio.sleep(first + number / self._rate - now())
                self._starting_took = now() - first
                self._start(agent, now())
            await asyncio.shield(asyncio.gather(*self._running))
        finally:
            self._stopping = True
            await asyncio.gather(*(c.hangup() for c in self._running.values()), *self._running)
        return self.figures

    def _start(self, agent: UserAgent, dialled: float) -> None:
        call = agent.dial(self._target)
        task = asyncio.create_task(self._follow(call, dialled))
        self._running[task] = call
        task.add_done_callback(self._running.pop)
        self.started += 1
        self._most_at_once = max(self._most_at_once, len(self._running))
        if self._on_call:
            self._on_call(call)

    async def _follow(self, call: Call, dialled: float) -> None:
        ice_failures: list[events.IceFailed] = []
        call.on("ice.failed", ice_failures.append)
        async with asyncio.TaskGroup() as group:
            group.create_task(self._time_first_audio(call, dialled))
            overdue = await self._wait_out_call(call, dialled, group)
            interrupted = self._stopping
            await call.hangup()
        ended = await call.wait_ended()
        self._sent += ended.stats.packets_sent
        self._received += ended.stats.packets_received
        self._lost += ended.stats.packets_lost
        if ended.reason == "ice-failed" and ice_failures:
            self._fail(Failure(ice_failures[-1].cause, ended.explanation, call.id))
        elif ended.failed:
            self._fail(Failure(ended.reason, ended.explanation, call.id))
        elif overdue:
            self._fail(overdue)
        elif not interrupted:
            self._judge_audio(call, ended)

    async def _wait_out_call(
        self, call: Call, dialled: float, group: asyncio.TaskGroup
    ) -> Failure | None:
        """Wait until it is time to hang up. Returns a failure if the set-up took too long."""
        now = asyncio.get_running_loop().time
        overdue: tuple[str, str] | None = "answer-timeout", "the call was not answered"
        try:
            async with asyncio.timeout_at(dialled + self._timeout) as limit:
                await call.wait_answered()
                self._setup_ms.append(1000 * (now() - dialled))
                overdue = "media-path-timeout", "the call was answered, but had no path for audio"
                await call.wait_connected()
                overdue = None
                limit.reschedule(now() + self._duration)
                if self._tone:
                    group.create_task(_send_tone(call))
                await call.wait_ended()
        except TimeoutError:
            if overdue:
                return Failure(overdue[0], f"{overdue[1]} within {self._timeout:g} s", call.id)
        except CallError:
            pass  # its `ended` event has the cause
        return None

    async def _time_first_audio(self, call: Call, dialled: float) -> None:
        # Frames come whether or not packets do, so they serve only as a 20 ms clock.
        async for _ in call.audio():
            if call.stats.packets_received:
                self._first_audio_ms.append(1000 * (asyncio.get_running_loop().time() - dialled))
                return

    def _judge_audio(self, call: Call, ended: events.Ended) -> None:
        self._ended_by_peer += ended.reason == "remote-hangup"
        if ended.stats.packets_received:
            self.succeeded += 1
        else:
            words = (
                f"the call was answered and we sent {ended.stats.packets_sent} RTP packets, "
                f"but none came before {ended.explanation}"
            )
            words = "; ".join([words, *(finding.message for finding in ended.findings)])
            self._fail(Failure("no-audio-received", words, call.id))

    def _fail(self, failure: Failure) -> None:
        self.failed += 1
        if first := self._failures.get(failure.cause):
            failure = replace(first, count=first.count + 1)
        self._failures[failure.cause] = failure


def _percentiles(values: Sequence[float]) -> Percentiles | None:
    if not values:
        return None
    ranked = sorted(values)
    ranks = (math.ceil(len(ranked) * percent / 100) for percent in (50, 90, 99, 100))
    return Percentiles(*(round(ranked[rank - 1], 1) for rank in ranks))


async def _send_tone(call: Call) -> None:
    while call.state != "ended":
        await call.send_audio(_TONE)
