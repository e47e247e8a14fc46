"""pytest fixtures with agents on loopback. Turn them on with `pytest_plugins = ["sipua.testing"]`.

PYTEST_DONT_REWRITE, or pytest warns where a test imports `hears` before the plugin is loaded.
"""

import asyncio
import itertools
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Mapping
from contextlib import AsyncExitStack, suppress
from typing import Any

import pytest
import pytest_asyncio

from sipua import Call, CallEndedError, Config, UserAgent, ear, events

__all__ = ["hears", "sip_agent", "sip_calls", "sip_echo"]

StartAgent = Callable[..., Awaitable[UserAgent]]

_FRAMES_TO_HEAR = 5
# Each tone has a new pitch, so that the rest of one in a jitter buffer is not taken for the next.
_PITCHES = itertools.cycle(range(400, 1500, 100))
_CALLS = pytest.StashKey[dict[Call, str]]()  # with the address of each one's agent


class _Agent(UserAgent):
    """An agent that remembers all its calls, so that a failed test can show their traces."""

    def __init__(self, config: Config, calls: dict[Call, str]) -> None:
        super().__init__(config)
        self._remembered = calls
        self._address = ""
        self.on("incoming", self._remember_incoming)

    def dial(self, target: str, **options: Any) -> Call:
        call = super().dial(target, **options)
        self._remembered[call] = self._address
        return call

    async def start(self) -> None:
        await super().start()
        self._address = self.listen

    def _remember_incoming(self, event: events.Incoming) -> None:
        if call := self.calls.get(event.call or ""):
            self._remembered[call] = self._address


@pytest_asyncio.fixture
async def sip_agent(request: pytest.FixtureRequest) -> AsyncIterator[StartAgent]:
    """A function that starts an agent on loopback, which is closed after the test.

    It takes settings with dotted keys, as in `await sip_agent({"ice.mode": "lite"})`.
    """
    calls = request.node.stash.setdefault(_CALLS, {})

    async def start(settings: Mapping[str, object] | None = None) -> UserAgent:
        config = Config.load(overrides={"sip.listen": "127.0.0.1:0", **(settings or {})})
        return await stack.enter_async_context(_Agent(config, calls))

    async with AsyncExitStack() as stack:
        yield start


@pytest_asyncio.fixture
async def sip_echo(sip_agent: StartAgent) -> AsyncIterator[str]:
    """The URI of a peer that answers every call and sends its audio back."""
    agent = await sip_agent()

    async def echo(call: Call) -> None:
        with suppress(CallEndedError):
            await call.answer()
            await call.bridge(call)

    async def serve() -> None:
        async with asyncio.TaskGroup() as group:
            async for call in agent.incoming():
                group.create_task(echo(call))

    serving = asyncio.create_task(serve())
    yield f"sip:echo@{agent.listen}"
    await agent.close()
    await serving


@pytest_asyncio.fixture
async def sip_calls(sip_agent: StartAgent) -> tuple[Call, Call]:
    """The two ends of an answered call in which audio can flow: the caller's and the callee's."""
    alice, bob = await sip_agent(), await sip_agent()
    async with asyncio.timeout(30):
        caller = alice.dial(f"sip:bob@{bob.listen}")
        callee = await anext(bob.incoming())
        await callee.answer()
        await caller.wait_answered()
        await caller.wait_connected()
        await callee.wait_connected()
    return caller, callee


async def hears(listener: Call, speaker: Call, *, timeout: float = 5.0) -> bool:
    """Send a tone on `speaker`, and return whether `listener` hears it within `timeout` seconds.

    Any audio that is queued on `speaker` is dropped. If the peer is an echo, pass the same call as
    both.
    """
    pitch = next(_PITCHES)
    tone, detector = ear.tone(pitch, 1), ear.PitchDetector(pitch)

    async def speak() -> None:
        while speaker.state != "ended":
            await speaker.send_audio(tone)

    speaker.interrupt()
    speaking = asyncio.create_task(speak())
    heard = 0
    try:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                async for frame in listener.audio(ear.RATE):
                    heard += detector.pitch_of(frame) is not None
                    if heard == _FRAMES_TO_HEAR:
                        return True
        return False
    finally:
        speaking.cancel()
        speaker.interrupt()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(
    item: pytest.Item,
) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    """Add the traces of a failed test's calls to its report."""
    report = yield
    if report.failed:
        for call, address in item.stash.get(_CALLS, {}).items():
            trace = call.trace
            lines = (f"{e.time - trace[0].time:7.3f} {e.layer}: {e.text}" for e in trace)
            title = f"sipua trace at {address} of the call with {call.peer}"
            report.sections.append((title, "\n".join(lines)))
    if report.when == "teardown":
        item.stash.get(_CALLS, {}).clear()
    return report
