"""Negotiations on the virtual network with no SIP between them, driven without `await`."""

import asyncio
from functools import cache

from rtp.dtls import Identity
from sipua import Config
from sipua.config import enabled_codecs
from sipua.negotiation.context import NegotiationContext, UnacceptableError
from sipua.negotiation.negotiation import Negotiation
from sipua.trace import Trace
from tests.sim.loop import VirtualLoop
from tests.sim.world import EPOCH, World


@cache
def _identity():
    return Identity(EPOCH)


@cache
def _config(settings):
    return Config.load(overrides={"media.codecs": ["PCMU", "PCMA"], **dict(settings)})


class Table:
    """Where the parties sit. Closing it checks that they leave nothing behind."""

    def __init__(self):
        self.loop = VirtualLoop(float("inf"))
        self.world = World(self.loop, 1)
        self._faults, self._parties, self.events = [], [], []
        self.loop.set_exception_handler(lambda _, fault: self._faults.append(fault["exception"]))

    def party(self, settings=None):
        host, config = self.world.host(), _config(tuple((settings or {}).items()))
        env, codecs = self.world.environment(host), enabled_codecs(config.media)
        trace = Trace("party", env.unix_time)
        context = NegotiationContext(env, config, codecs, _identity, trace, lambda *_, **__: None)
        self._parties.append((Negotiation(context, "198.51.100.1", self.events.append), host))
        return self._parties[-1][0]

    def wait(self, seconds):
        self.loop.run_until_complete(asyncio.sleep(seconds))
        if self._faults:
            raise self._faults.pop()

    def outcome(self, make):
        """Of `make_offer` or `make_answer`. Raises UnacceptableError."""
        made = []
        make(made.append)
        for pause in (0.001, 0.1, 1, 10):
            if not made:
                self.wait(pause)
        if isinstance(made[0], UnacceptableError):
            raise made[0]
        return made[0]

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        try:
            if not failure:
                for party, _ in self._parties:
                    party.close()
                self.wait(5)
                assert not any(host.sockets for _, host in self._parties), "a socket is left"
                assert not self.loop.timers, "a timer is left"
        finally:
            self.loop.close()
