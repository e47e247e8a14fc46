"""Seeds: what our own agents send in a simulated call."""

import asyncio
from functools import cache

from sipua import Part
from tests.sim import simulate


@cache
def datagrams():
    """Through a proxy and a relay, and at most a few of each kind."""

    async def scenario(world):
        world.internet.capture = sent = []
        alice, bob = await world.pair("symmetric", "symmetric", turn=True, sip__keepalive=0)
        for phone in (alice, bob):
            phone._core.client.may_try_tcp = lambda _: False
        call, _ = await world.connect(alice, bob, parts=[Part("text/plain", b"hello")])
        await asyncio.sleep(1)
        await call.send_dtmf("1")
        await call.hold()
        await asyncio.sleep(4)
        await call.hangup()
        return sent

    kinds = {}
    for datagram in simulate(scenario):
        kinds.setdefault((datagram.data[:2], len(datagram.data)), []).append(datagram)
    return sorted(datagram for alike in kinds.values() for datagram in alike[:3])


def beginning_with(low, high):
    return list({len(d.data): d.data for d in datagrams() if low <= d.data[0] <= high}.values())


def sip_messages():
    return [data for data in beginning_with(0x41, 0x5A) if b"SIP/2.0" in data]
