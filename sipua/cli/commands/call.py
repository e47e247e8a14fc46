"""`sipua call`: places one call, and exits with a status that says how it went."""

import asyncio
from contextlib import suppress
from typing import Any

from sipua import Call, CallError, UsageError, UserAgent
from sipua.call.audio import checked_keys
from sipua.cli.runner import Runner


class CallRunner(Runner):
    takes_calls = False

    def __init__(
        self,
        options: dict[str, Any],
        target: str,
        duration: float | None,
        keys: str,
        restart_after: float | None,
        headers: tuple[str, ...],
        direct: bool,
    ) -> None:
        super().__init__(options)
        self._target = target
        self._direct = direct
        self._duration = duration
        self._keys = checked_keys(keys)
        self._restart_after = restart_after
        if not all(":" in header for header in headers):
            raise UsageError("--header takes 'NAME: VALUE'")
        self._headers = [(n.strip(), v.strip()) for n, _, v in (h.partition(":") for h in headers)]
        self.status = 1  # until it is answered

    async def work(self, agent: UserAgent) -> None:
        self.spawn(self.be_busy(agent))
        call = agent.dial(self._target, headers=self._headers, direct=self._direct)
        self.start_files(call)
        try:
            await call.wait_answered()
        except CallError as error:
            raise CallError(
                error.cause, f"cannot call {call.peer}: {error}", error.status
            ) from None
        self.status = 0
        try:
            await self._talk(call)
        finally:
            await call.hangup()
            if call.ended and call.ended.failed:
                self.output.failure(call.ended.reason, f"the call failed: {call.ended.explanation}")
                self.status = 1

    async def _talk(self, call: Call) -> None:
        keys = self.spawn(call.send_dtmf(self._keys))
        with suppress(TimeoutError):
            async with asyncio.timeout(self._duration):
                if self._restart_after is not None:
                    self.spawn(self._restart(call, self._restart_after))
                await call.wait_ended()
        if not call.ended:
            await keys

    async def _restart(self, call: Call, after: float) -> None:
        await asyncio.sleep(after)
        await call.restart_ice()
