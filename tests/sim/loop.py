"""An asyncio loop whose clock jumps to the next deadline instead of waiting for it."""

import asyncio


class StuckError(AssertionError):
    pass


class VirtualLoop(asyncio.BaseEventLoop):
    def __init__(self, limit):
        super().__init__()
        self._now = 0.0
        self._limit = limit
        self._spins = 0
        self._selector = self

    def time(self):
        return self._now

    @property
    def timers(self):
        return [handle for handle in self._scheduled if not handle.cancelled()]

    def select(self, timeout):
        if timeout is None:
            raise StuckError("the test waits, and nothing is left that could happen")
        self._spins = 0 if timeout else self._spins + 1
        if self._spins == 20_000:
            self._scheduled.clear()
            raise StuckError("something runs again and again, and time does not pass")
        self._now += timeout
        if self._now > self._limit:
            self._limit = float("inf")
            raise StuckError(f"the test still waits after {self._now:.0f} simulated seconds")
        return []

    def run_in_executor(self, _executor, function, *arguments):
        future = self.create_future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future

    def _process_events(self, _events):
        pass

    def _write_to_self(self):
        pass
