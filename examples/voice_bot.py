"""Repeats what it is told, and stops as soon as the caller speaks again: voice_bot.py CONFIG"""

import asyncio
import sys
from contextlib import suppress

import numpy as np

from sipua import Call, CallEndedError, Config, UserAgent

RATE, LOUD, PAUSE_FRAMES, MAX_FRAMES = 16000, 500, 25, 1500


async def reply(call: Call, utterance: bytes) -> None:
    """Speech recognition, a language model and speech synthesis would go here."""
    await call.send_audio(utterance, RATE)


async def converse(call: Call) -> None:
    with suppress(CallEndedError):
        await call.answer()
    utterance: list[bytes] = []
    quiet, replying = 0, None
    async for frame in call.audio(RATE):
        speaking = np.frombuffer(frame, np.int16).std() > LOUD
        quiet = 0 if speaking else quiet + 1
        if speaking and replying:
            replying.cancel()
            call.interrupt()
            replying = None
        if speaking or utterance:
            utterance.append(frame)
        if utterance and (quiet >= PAUSE_FRAMES or len(utterance) >= MAX_FRAMES):
            replying, utterance = asyncio.create_task(reply(call, b"".join(utterance))), []


async def serve(agent: UserAgent) -> None:
    async with asyncio.TaskGroup() as calls:
        async for call in agent.incoming():
            calls.create_task(converse(call))


async def main(config: str) -> None:
    async with UserAgent(Config.load(config)) as agent:
        await serve(agent)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
