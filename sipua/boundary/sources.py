"""An application's async iterators, which stay on its loop while the agent's thread reads them."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterable, Awaitable, Callable
from functools import partial
from typing import Any, Self

from sipua.boundary.loops import Boundary


async def cross_with_sources(
    boundary: Boundary, method: Callable[..., Awaitable[Any]], /, *args: Any, **keywords: Any
) -> Any:
    """Await a method where the cores are, with a stand-in for each async iterable that it gets."""
    pumps: list[asyncio.Task[None]] = []

    def passed(argument: object) -> object:
        if not isinstance(argument, AsyncIterable):
            return argument
        source = _Source(boundary)
        pumps.append(asyncio.create_task(source.pump(argument)))
        return source

    work = partial(method, *map(passed, args), **{k: passed(v) for k, v in keywords.items()})
    try:
        return await boundary.cross(work)
    finally:
        for pump in pumps:
            pump.cancel()
        if pumps:
            await asyncio.wait(pumps)


class _Source:
    """An iterator for the cores' loop. A task of the application fetches each item on demand."""

    def __init__(self, boundary: Boundary) -> None:
        self._boundary = boundary
        self._wanted = asyncio.Event()
        self._fetched: asyncio.Queue[tuple[object, BaseException | None]] = asyncio.Queue()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> object:
        self._boundary.tell(self._wanted.set)
        item, error = await self._fetched.get()
        if error:
            raise error
        return item

    async def pump(self, iterable: AsyncIterable[object]) -> None:
        await self._wanted.wait()
        iterator = None
        try:
            iterator = aiter(iterable)
            while True:
                self._wanted.clear()
                self._hand_over(await anext(iterator), None)
                await self._wanted.wait()
        except (Exception, asyncio.CancelledError) as error:  # StopAsyncIteration too
            self._hand_over(None, error)
        finally:
            if isinstance(iterator, AsyncGenerator):
                await iterator.aclose()

    def _hand_over(self, item: object, error: BaseException | None) -> None:
        self._boundary.call(partial(self._fetched.put_nowait, (item, error)))
