"""Two calls made one: progress, audio, keys, hold and the cause of the end cross between them."""

import asyncio
from contextlib import suppress

from sipua import Call, SipuaError, events
from sipua.gateway import ringback
from sipua.gateway.causes import TIMER_EXPIRED, clearing_cause

MAX_WAITING_KEYS = 100


class Crossing:
    """`tone` names the ringback for the caller, or is `off`."""

    def __init__(self, caller: Call, callee: Call, tone: str, max_duration: float) -> None:
        self.progressed = False  # a telephone has rung or spoken, so no other trunk is tried
        self._caller = caller
        self._callee = callee
        self._tone = tone
        self._max_duration = max_duration
        self._ringing: asyncio.Task[None] | None = None
        self._heard_callee = False

    async def run(self) -> events.Ended:
        """Returns the callee's end. If that came before any answer, the caller is still there."""
        caller, callee = self._caller, self._callee
        to_caller: asyncio.Queue[events.Event] = asyncio.Queue()
        to_callee: asyncio.Queue[events.Event] = asyncio.Queue()
        caller.on("*", to_callee.put_nowait)
        callee.on("*", to_caller.put_nowait)
        tasks = [
            asyncio.create_task(self._pass_on(to_caller, caller)),
            asyncio.create_task(self._pass_on(to_callee, callee)),
        ]
        cause = None
        try:
            async with asyncio.timeout(self._max_duration):
                await caller.bridge(callee)
        except TimeoutError:
            cause = TIMER_EXPIRED
        finally:
            caller.off("*", to_callee.put_nowait)
            self._stop_ringing()
            for task in tasks:
                task.cancel()
        first = caller.ended or callee.ended
        cause = clearing_cause(first) if first else cause
        await callee.hangup(q850=cause)
        ended = await callee.wait_ended()
        if ended.status == 200 or first is None:
            await caller.hangup(q850=cause)
        return ended

    async def _pass_on(self, queue: "asyncio.Queue[events.Event]", other: Call) -> None:
        """One at a time, so that keys and holds keep their order."""
        while True:
            event = await queue.get()
            with suppress(SipuaError):  # a side that refuses a key or a hold keeps its call
                if isinstance(event, events.Dtmf) and queue.qsize() < MAX_WAITING_KEYS:
                    await other.send_dtmf(event.digit)
                elif isinstance(event, events.Held | events.Resumed) and event.by == "remote":
                    await other.wait_answered()
                    await (other.hold() if isinstance(event, events.Held) else other.resume())
                elif other is self._caller:
                    await self._show_progress(event)

    async def _show_progress(self, event: events.Event) -> None:
        caller = self._caller
        if isinstance(event, events.Ringing):
            self.progressed = True
            await caller.ring()
            if self._tone != "off" and not self._heard_callee:
                await caller.start_early_media()
                self._ringing = asyncio.create_task(self._ring_back())
        elif isinstance(event, events.EarlyMedia | events.Answered):
            self.progressed = self._heard_callee = True
            self._stop_ringing()
            answered = isinstance(event, events.Answered)
            await (caller.answer() if answered else caller.start_early_media())

    async def _ring_back(self) -> None:
        while self._caller.state != "ended":
            await self._caller.send_audio(ringback.one_cycle(self._tone), ringback.RATE)

    def _stop_ringing(self) -> None:
        if self._ringing:
            self._ringing.cancel()
            self._ringing = None
            self._caller.interrupt()
