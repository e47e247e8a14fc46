"""`sipua answer`: answers every call, and plays, records or echoes its audio."""

import asyncio
from contextlib import suppress
from typing import Any

from sipua import Call, CallEndedError, UserAgent
from sipua.cli.runner import Runner


class Answerer(Runner):
    def __init__(self, options: dict[str, Any], calls: int | None, echo: bool) -> None:
        super().__init__(options)
        self._calls = calls
        self._echo = echo

    async def work(self, agent: UserAgent) -> None:
        taken, serving = 0, set[asyncio.Task[None]]()
        async for call in agent.incoming():
            serving.add(task := self.spawn(self._serve(call)))
            task.add_done_callback(serving.discard)
            taken += 1
            if taken == self._calls:
                break
        self.spawn(self.be_busy(agent))
        if serving:
            await asyncio.wait(serving)

    async def _serve(self, call: Call) -> None:
        with suppress(CallEndedError):
            await call.answer()
            self.start_files(call)
            if self._echo:
                await call.bridge(call)
        ended = await call.wait_ended()
        if ended.failed:
            self.output.failure(
                ended.reason, f"the call from {call.peer} failed: {ended.explanation}"
            )
            # Without --calls it runs as a service, whose exit status does not depend on its calls.
            if self._calls:
                self.status = 1
