"""Plays a prompt and transfers by key: dtmf_menu.py CONFIG PROMPT TARGET_FOR_1 TARGET_FOR_2 ..."""

import asyncio
import sys
from contextlib import suppress

from sipua import Call, CallError, Config, UserAgent, events

ATTEMPTS, PATIENCE = 3, 5


async def offer_menu(call: Call, prompt: str, targets: dict[str, str]) -> None:
    keys: asyncio.Queue[str] = asyncio.Queue()

    @call.on("dtmf")
    def pressed(event: events.Dtmf) -> None:
        call.interrupt()  # those who know the menu need not hear it out
        keys.put_nowait(event.digit)

    async with call:
        await call.answer()
        for _ in range(ATTEMPTS):
            await call.play(prompt)
            with suppress(TimeoutError):
                if target := targets.get(await asyncio.wait_for(keys.get(), PATIENCE)):
                    await call.transfer(target)
                    return


async def serve(agent: UserAgent, prompt: str, *targets: str) -> None:
    async def attend(call: Call) -> None:
        try:
            await offer_menu(call, prompt, {str(n): t for n, t in enumerate(targets, 1)})
        except CallError as error:
            print(f"{call.peer}: {error}")

    async with asyncio.TaskGroup() as calls:
        async for call in agent.incoming():
            calls.create_task(attend(call))


async def main(config: str, *arguments: str) -> None:
    async with UserAgent(Config.load(config)) as agent:
        await serve(agent, *arguments)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
