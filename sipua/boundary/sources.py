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
    sources: list[_Source] = []

    def passed(argument: object) -> object:
        if not isinstance(argument, AsyncIterable):
            return argument
        sources.append(_Source(boundary, argument))
        return sources[-1]

    work = partial(method, *map(passed, args), **{k: passed(v) for k, v in keywords.items()})
    try:
        return await boundary.cross(work)
    finally:
        for source in sources:
            await source.close()


class _Source:
    """An iterator for the cores' loop. A task of the application fetches each item on demand."""

    def __init__(self, boundary: Boundary, iterable: AsyncIterable[object]) -> None:
        self._boundary = boundary
        # These two belong to the cores' loop.
        self._request: asyncio.Future[object] | None = None
        self._error: BaseException | None = None
        self._asked = asyncio.Event()
        self._closed = False  # An iterator may swallow its cancellation.
        self._pump = asyncio.create_task(self._fetch_from(iterable))

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> object:
        if not self._error:
            self._request = self._boundary.loop.create_future()
            self._boundary.tell(self._asked.set)
            item = await self._request
        if self._error:
            raise self._error
        return item

    async def close(self) -> None:
        """Close the iterator wherever it waits, and raise what it raises in doing so."""
        self._closed = True
        self._pump.cancel()
        await asyncio.wait([self._pump])
        if not self._pump.cancelled():
            self._pump.result()

    async def _fetch_from(self, iterable: AsyncIterable[object]) -> None:
        iterator = None
        try:
            while await self._is_wanted():
                if iterator is None:
                    iterator = aiter(iterable)
                self._boundary.call(partial(self._answer, await anext(iterator), None))
        except BaseException as error:
            if not self._closed and not isinstance(error, SystemExit | KeyboardInterrupt):
                self._boundary.call(partial(self._answer, None, error))
            elif not isinstance(error, StopAsyncIteration):
                raise
        finally:
            if isinstance(iterator, AsyncGenerator):
                await iterator.aclose()

    async def _is_wanted(self) -> bool:
        """Wait for a request that has not been withdrawn by the time that we hear of it."""
        while not self._closed:
            await self._asked.wait()
            self._asked.clear()
            if self._request and not self._boundary.call(self._request.cancelled):
                return True
        return False

    def _answer(self, item: object, error: BaseException | None) -> None:
        self._error = error
        if self._request and not self._request.done():
            self._request.set_result(item)
