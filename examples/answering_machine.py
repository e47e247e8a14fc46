"""Plays a greeting and records a message: answering_machine.py CONFIG GREETING FOLDER"""

import asyncio
import sys
from contextlib import suppress
from pathlib import Path

from sipua import Call, CallEndedError, Config, UserAgent

LONGEST_MESSAGE = 120


async def take_message(call: Call, greeting: str, folder: Path) -> None:
    with suppress(CallEndedError, TimeoutError):
        async with call:
            await call.answer()
            if await call.play(greeting):  # False if the caller hung up
                await call.record(folder / f"{call.id}.wav")
                print(f"recording {call.peer} to {call.id}.wav", flush=True)
                await asyncio.wait_for(call.wait_ended(), LONGEST_MESSAGE)


async def serve(agent: UserAgent, greeting: str, folder: Path) -> None:
    async with asyncio.TaskGroup() as calls:
        async for call in agent.incoming():
            calls.create_task(take_message(call, greeting, folder))


async def main(config: str, greeting: str, folder: str) -> None:
    async with UserAgent(Config.load(config)) as agent:
        await serve(agent, greeting, Path(folder))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
