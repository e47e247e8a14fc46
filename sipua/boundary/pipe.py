"""Reading an application's async generator from where the cores are."""

import asyncio
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from functools import partial
from typing import TypeVar

from sipua.boundary.loops import Boundary

Item = TypeVar("Item")
Result = TypeVar("Result")


async def piped(
    boundary: Boundary,
    source: AsyncGenerator[Item, None],
    consume: Callable[[AsyncGenerator[Item, None]], Awaitable[Result]],
) -> Result:
    """Await `consume` where the cores are, and give it the items of `source`.

    The source runs in one task on the application's loop. It goes on only when its last item has
    been dealt with, and is closed, wherever it waits, once `consume` has returned.
    """
    pipe: asyncio.Queue[Item | Exception] = asyncio.Queue()  # used only where the cores are

    async def hand_over(item: Item | Exception) -> None:
        pipe.put_nowait(item)
        await pipe.join()

    async def pump() -> None:
        last: Exception = StopAsyncIteration()
        try:
            async with aclosing(source):
                async for item in source:
                    await boundary.cross(partial(hand_over, item))
        except Exception as error:
            last = error
        finally:
            boundary.call(partial(pipe.put_nowait, last))

    async def items() -> AsyncGenerator[Item, None]:
        while not isinstance(item := await pipe.get(), StopAsyncIteration):
            if isinstance(item, Exception):
                raise item
            yield item
            pipe.task_done()

    pumping = asyncio.create_task(pump())
    try:
        return await boundary.cross(lambda: consume(items()))
    finally:
        pumping.cancel()
        await asyncio.wait([pumping])
