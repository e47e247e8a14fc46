"""What callers hear while an application blocks its loop, and what the boundary costs.

Run it as: python -m benchmarks.blocking
An agent plays numbered frames to callers in another process, and works for a second at a time. Each
figure is the share of the frames that were due which came whole out of a caller's jitter buffer.
"""

import asyncio
import inspect
import json
import subprocess
import sys
import time

import numpy as np

from sipua import Call, Config, UserAgent
from tests.audio import numbered, numbers_in

SECONDS = 3
CALLS = (1, 10, 40)
SETTINGS = {"sip.listen": "127.0.0.1:0", "media.codecs": "PCMU"}


def sleep() -> None:
    time.sleep(1)


def numpy() -> None:
    values, end = np.ones(2_000_000), time.monotonic() + 1
    while time.monotonic() < end:
        np.sin(values)


def python() -> None:
    end = time.monotonic() + 1
    while time.monotonic() < end:
        pass


def one_c_call() -> None:
    sum(range(50_000_000))


# A row's name, the work, `thread`, and the interpreter's switch interval.
ROWS = (
    ("Nothing", None, False, 0.005),
    ("`time.sleep`, without a thread", sleep, False, 0.005),
    ("`time.sleep`", sleep, True, 0.005),
    ("numpy on large arrays", numpy, True, 0.005),
    ("Pure Python", python, True, 0.005),
    ("Pure Python, `sys.setswitchinterval(0.0002)`", python, True, 0.0002),
    ("One C call that keeps the lock", one_c_call, True, 0.005),
)


def agent(*, thread: bool = False) -> UserAgent:
    return UserAgent(Config.load(overrides=SETTINGS), thread=thread)


async def callers(uri: str, count: int) -> None:
    async def hear(call: Call) -> int:
        return len(numbers_in(b"".join([frame async for frame in call.audio()])))

    async with agent() as caller:
        heard = await asyncio.gather(*(hear(caller.dial(uri)) for _ in range(count)))
    print(json.dumps(heard))


async def share_heard(work: object, thread: bool, count: int) -> float:
    async with agent(thread=thread) as callee:
        command = sys.executable, "-m", __spec__.name, f"sip:a@{callee.listen}", str(count)
        process = await asyncio.create_subprocess_exec(*command, stdout=subprocess.PIPE)
        calls = [await anext(callee.incoming()) for _ in range(count)]
        for call in calls:
            await call.answer()
            await call.wait_connected()
        await asyncio.sleep(1)
        speaking = [asyncio.create_task(call.send_audio(numbered(4000))) for call in calls]
        await asyncio.sleep(0)
        began = time.monotonic()
        while time.monotonic() < began + SECONDS:
            work() if callable(work) else await asyncio.sleep(1)
            await asyncio.sleep(0)
        due = 50 * (time.monotonic() - began)
        for call in calls:
            call.interrupt()
        await asyncio.gather(*speaking, asyncio.sleep(0.4))
    return min(1.0, float(np.mean(json.loads((await process.communicate())[0]))) / due)


async def costs(thread: bool, *, bare: bool = False) -> list[float]:
    """Microseconds to read a property, and to await a method that need not wait."""
    state, wait_sent = Call.state.fget, Call.wait_sent
    if bare:
        state, wait_sent = inspect.unwrap(state), inspect.unwrap(wait_sent)
    async with agent(thread=thread) as one, agent(thread=thread) as other:
        call, rounds = one.dial(f"sip:a@{other.listen}"), []
        for _ in range(20):
            began = time.perf_counter()
            for _ in range(100):
                state(call)
            middle = time.perf_counter()
            for _ in range(100):
                await wait_sent(call)
            rounds.append((middle - began, time.perf_counter() - middle))
    return list(np.min(rounds, axis=0) * 1e4)


def main() -> None:
    print("| The loop is blocked by |", " | ".join(f"Calls: {n}" for n in CALLS), "|")
    for name, work, thread, interval in ROWS:
        sys.setswitchinterval(interval)
        shares = [asyncio.run(share_heard(work, thread, count)) for count in CALLS]
        print(f"| {name} |", " | ".join(f"{share:.0%}" for share in shares), "|", flush=True)
    for name, thread, bare in (
        ("bare", False, True),
        ("loop", False, False),
        ("thread", True, False),
    ):
        print(
            "{}: a property {:.2f} µs, a method {:.2f} µs".format(
                name, *asyncio.run(costs(thread, bare=bare))
            )
        )


if __name__ == "__main__":
    asyncio.run(callers(sys.argv[1], int(sys.argv[2]))) if sys.argv[1:] else main()
