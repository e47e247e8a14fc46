"""Two ICE agents in one process. In real use, the descriptions cross your own signalling."""

import asyncio

from ice import IceConfig
from ice.aio import Transport


async def main() -> None:
    config = IceConfig()  # for other networks: stun=("stun.example.org",), and no `towards`
    async with (
        Transport(config, initiating=True, towards="127.0.0.1") as left,
        Transport(config, initiating=False, towards="127.0.0.1") as right,
    ):
        offer, answer = await left.gather(), await right.gather()
        for candidate in offer.candidates:
            print("offered", candidate)  # Candidate.parse reads this text back
        await asyncio.gather(left.connect(answer), right.connect(offer))
        left.send(b"hello")
        print("received", await right.receive())


asyncio.run(main())
