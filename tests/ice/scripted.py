"""One agent against a scripted peer, which shares none of its errors."""

import asyncio
from contextlib import asynccontextmanager

from ice import Description
from ice.events import Failed
from tests.ice.test_agent import Side
from tests.sim.checker import CREDENTIALS, Checker

PACKET = b"\x80 data"


class Subject(Side):
    """The agent under test. `ours` is its description."""

    def address(self, component=1):
        return next(c.transport_address for c in self.ours.candidates if c.component == component)

    @property
    def failures(self):
        return [event for event in self.events if isinstance(event, Failed)]

    def meet(self, checkers, *, controlling, components=(1,), index=0, **more):
        remote = Description(CREDENTIALS, tuple(c.candidate for c in checkers), **more)
        self.start(remote, initiating=controlling, components=components, index=index)

    async def checked_by(self, checker, **how):
        """Returns once the response is back, and a check that this one triggers has gone out."""
        checker.check(self.ours, self.address(checker.candidate.component), **how)
        await asyncio.sleep(0.06)

    async def sends_to(self, *checkers):
        """Those of them that its data reaches."""
        before = [len(checker.data) for checker in checkers]
        self.stream.send(1, PACKET)
        await asyncio.sleep(0.02)
        return [c for c, count in zip(checkers, before, strict=True) if len(c.data) > count]

    async def hears(self, checker):
        before = len(self.data)
        checker.socket.send(PACKET, self.address())
        await asyncio.sleep(0.02)
        return self.data[before:] == [(1, PACKET)]


@asynccontextmanager
async def subject(world, host=None, components=(1,), **settings):
    side = Subject(world, host, **settings)
    side.ours = await side.gather(components)
    try:
        yield side
    finally:
        side.agent.close()


def silent(world, *arguments, **changes):
    """A candidate that answers only as the test says."""
    checker = Checker(world, *arguments, **changes)
    checker.answers = False
    return checker


def transactions(checker):
    """The first transmission of each check that it has seen."""
    first = {}
    for seen in checker.seen():
        first.setdefault(seen.message.transaction_id, seen)
    return list(first.values())


def in_order_of_checks(*checkers):
    return sorted((c for c in checkers if c.seen()), key=lambda c: c.seen()[0].time)
