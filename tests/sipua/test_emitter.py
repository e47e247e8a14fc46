import asyncio
import gc
import weakref

import pytest

from sipua import UsageError, events
from sipua.emitter import Emitter

RINGING = events.Ringing(time=0, call="a")


async def test_a_listener_outlives_its_emitter():
    waits, finished = weakref.WeakSet(), asyncio.Event()

    async def listener(_):
        waits.add(future := asyncio.Future())  # held weakly, as a socket holds its StreamReader
        await future
        finished.set()

    emitter = Emitter()
    emitter.on("ringing", listener)
    emitter._dispatch(RINGING)
    await asyncio.sleep(0)
    del emitter
    gc.collect()

    [future] = waits
    future.set_result(None)
    await finished.wait()


@pytest.mark.parametrize("error", [ValueError, asyncio.CancelledError])
async def test_failures_are_logged_and_stop_no_other_listener(caplog, error):
    def fail(_):
        raise error

    async def fail_later(_):
        raise KeyError

    emitter, heard = Emitter(), []
    for listener in (fail, fail_later, heard.append):
        emitter.on("ringing", listener)

    emitter._dispatch(RINGING)
    await asyncio.wait(asyncio.all_tasks() - {asyncio.current_task()})

    assert heard == [RINGING]
    assert [record.exc_info[0] for record in caplog.records] == [error, KeyError]


def test_a_listener_must_be_callable():
    with pytest.raises(UsageError, match="must be a function, not str"):
        Emitter().on("ringing", "hello")
