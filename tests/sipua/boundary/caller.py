"""A caller for another process: `python -m ... URI FRAMES` says that many numbered frames.

It prints the numbers of the frames that it heard meanwhile, as JSON.
"""

import asyncio
import json
import sys

from sipua import Config, UserAgent
from tests.audio import numbered, numbers_in

SETTINGS = {"sip.listen": "127.0.0.1:0", "media.codecs": "PCMU"}


async def main(uri, count):
    async with UserAgent(Config.load(overrides=SETTINGS)) as agent:
        call, frames = agent.dial(uri), []

        async def listen():
            frames.extend([frame async for frame in call.audio()])

        listening = asyncio.create_task(listen())
        await call.wait_answered()
        await call.send_audio(numbered(count))
        await call.wait_sent()
        await call.hangup()
        await listening
    print(json.dumps(numbers_in(b"".join(frames))))


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1], int(sys.argv[2])))
