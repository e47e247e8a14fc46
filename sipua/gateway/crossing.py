"""Joins two calls, and passes progress, hold and the cause of the end between them."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Literal

from sipua import Call, SipuaError, events
from sipua.gateway import ringback
from sipua.gateway.causes import TIMER_EXPIRED, clearing_cause

MAX_WAITING = 100

Followed = Literal["ringing", "early_media", "answered", "held", "resumed"]
Waiting = deque[events.Event]
Step = Callable[[events.Event, Waiting], Awaitable[None]]


class Crossing:
    """One attempt to connect a caller to a callee. `Call.bridge` carries the audio and keys.

    `tone` names the ringback tone that the caller hears, or is `off`.
    """

    def __init__(self, caller: Call, callee: Call, tone: str, max_duration: float) -> None:
        self.progressed = False  # once the callee rings or sends audio, no other trunk is tried
        self._caller = caller
        self._callee = callee
        self._tone = tone
        self._max_duration = max_duration
        self._ringing: asyncio.Task[None] | None = None
        self._heard_callee = self._answering = False

    async def run(self) -> events.Ended:
        """Bridge the calls until one ends, and return the callee's `Ended` event.

        A caller that has not been answered is left ringing, so that the switch can try another
        trunk or reject it with the reason.
        """
        caller, callee = self._caller, self._callee
        # Each handler runs in a task of its own, since a hold may have to wait for the answer.
        handlers: list[tuple[Call, tuple[Followed, ...], Step]] = [
            (callee, ("ringing", "early_media", "answered"), self._show_progress)
        ]
        for one, other in ((caller, callee), (callee, caller)):
            handlers.append((one, ("held", "resumed"), partial(_pass_hold, other)))
        cause = None
        with ExitStack() as stack:
            stack.callback(self._stop_ringing)
            for handler in handlers:
                stack.enter_context(_handling_events(*handler))
            try:
                async with asyncio.timeout(self._max_duration):
                    await caller.bridge(callee)
            except TimeoutError:
                cause = TIMER_EXPIRED
        first = caller.ended or callee.ended
        cause = clearing_cause(first) if first else cause
        await callee.hangup(q850=cause)
        if self._answering or caller.state == "answered":
            await caller.hangup(q850=cause)
        return await callee.wait_ended()

    async def _show_progress(self, event: events.Event, _: Waiting) -> None:
        """Repeat the callee's ringing, early media or answer towards the caller."""
        caller, self.progressed = self._caller, True
        if isinstance(event, events.Ringing):
            await caller.ring()
            if self._tone != "off" and not self._heard_callee:
                await caller.start_early_media()
                self._ringing = asyncio.create_task(self._ring_back())
        else:
            self._heard_callee = True
            self._stop_ringing()
            self._answering = isinstance(event, events.Answered)
            await (caller.answer() if self._answering else caller.start_early_media())

    async def _ring_back(self) -> None:
        while self._caller.state != "ended":
            await self._caller.send_audio(ringback.one_cycle(self._tone), ringback.RATE)

    def _stop_ringing(self) -> None:
        if self._ringing:
            self._ringing.cancel()
            self._ringing = None
            self._caller.interrupt()


@contextmanager
def _handling_events(call: Call, names: tuple[Followed, ...], step: Step) -> Iterator[None]:
    """Within the block, run `step` for each of the call's named events that the peer causes.

    The events are handled one at a time. `step` also gets those that are still waiting.
    """
    waiting: Waiting = deque(maxlen=MAX_WAITING)
    task: asyncio.Task[None] | None = None

    async def work() -> None:
        while waiting:
            with suppress(SipuaError):  # a side that refuses a hold keeps its call
                await step(waiting.popleft(), waiting)

    def add(event: events.Event) -> None:
        nonlocal task
        if getattr(event, "by", "remote") == "remote":
            waiting.append(event)
            if task is None or task.done():
                task = asyncio.create_task(work())

    for name in names:
        call.on(name, add)
    try:
        yield
    finally:
        for name in names:
            call.off(name, add)
        if task:
            task.cancel()


async def _pass_hold(to: Call, event: events.Event, later: Waiting) -> None:
    """Hold or resume the other call, unless a later event has already overtaken this one.

    One-handler early media, for example, looks like a hold that ends with the answer.
    """
    await to.wait_answered()
    held = isinstance(event, events.Held)
    if not later and held != to.on_hold:
        await (to.hold() if held else to.resume())
