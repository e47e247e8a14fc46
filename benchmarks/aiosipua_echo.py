"""An echo service on aiosipua and aiortp, to compare with: python aiosipua_echo.py IP"""

import asyncio
import itertools
import sys

from aiosipua import IncomingCall, SipUAS
from aiosipua.rtp_bridge import CallSession
from aiosipua.transport import UdpSipTransport


async def serve(ip: str) -> None:
    ports = itertools.cycle(range(10000, 30000, 2))
    sessions: dict[str, CallSession] = {}

    async def answer(call: IncomingCall) -> None:
        session = sessions[call.call_id] = CallSession(ip, next(ports), call.sdp_offer)
        session.on_audio = session.send_audio_pcm
        await session.start()
        call.ringing()
        call.accept(session.sdp_answer)

    async with asyncio.TaskGroup() as tasks:
        server = SipUAS(UdpSipTransport(local_addr=(ip, 5060)))
        server.on_invite = lambda call: tasks.create_task(answer(call))
        server.on_bye = lambda call, _: tasks.create_task(sessions.pop(call.call_id).close())
        await server.start()
        await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1]))
