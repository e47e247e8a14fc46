"""A clock for one host whose loop can stand still, while the rest of the world goes on."""

import asyncio


class Stalls:
    def __init__(self, loop):
        self.time = loop.time
        self._loop = loop
        self._timers = self._arrivals = None

    def call_at(self, when, callback):
        def due():
            if self._timers is None:
                callback()
            else:
                self._timers.append(lambda: handle.cancelled() or callback())

        handle = self._loop.call_at(when, due)
        return handle

    def take(self, arrival):
        if self._arrivals is None:
            arrival()
        else:
            self._arrivals.append(arrival)

    async def stall(self, seconds, *, timers_first=False):
        """Hold back the host's timers and packets. A real loop then reads the sockets first."""
        timers, arrivals = self._timers, self._arrivals = [], []
        await asyncio.sleep(seconds)
        self._timers = self._arrivals = None
        for callback in timers + arrivals if timers_first else arrivals + timers:
            callback()
