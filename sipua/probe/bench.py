"""What all checks of one probe share: settings, a way to start agents, and helpers."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass

from ice.environment import Environment
from sipua.agent import UserAgent
from sipua.config import Config
from sipua.sip.message import Request, Response
from sipua.sip.parser import SipSyntaxError, parse
from sipua.trace import TraceEntry

POLL = 0.005


@dataclass(frozen=True)
class Bench:
    """The settings and the environment of a probe. `patience` is the seconds a step may take."""

    config: Config
    env: Environment
    new_agent: Callable[[Config], UserAgent] = UserAgent
    patience: float = 15.0

    @asynccontextmanager
    async def agent(self, config: Config) -> AsyncIterator[UserAgent]:
        agent = self.new_agent(config)
        try:
            async with asyncio.timeout(self.patience):
                await agent.start()
            yield agent
        finally:
            await agent.close()


async def happens(condition: Callable[[], object], seconds: float) -> bool:
    """Poll until a condition holds, and return whether it did in time.

    This is for things that no event announces, such as an entry in a trace.
    """
    clock = asyncio.get_running_loop()
    deadline = clock.time() + seconds
    while not condition():
        if clock.time() >= deadline:
            return False
        await asyncio.sleep(POLL)
    return True


def messages(trace: list[TraceEntry], verb: str) -> list[Request | Response]:
    """The trace's SIP messages without their bodies. `verb` is `sent` or `received`."""
    found = []
    for entry in trace:
        if entry.layer == "sip" and entry.text.startswith(verb):
            head = entry.detail.partition("\r\nContent-Length:")[0]
            try:
                found.append(parse(f"{head}\r\n\r\n".encode(errors="replace")))
            except SipSyntaxError:
                continue
    return found
