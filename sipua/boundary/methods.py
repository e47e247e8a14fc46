"""`@public`, which takes every public method and property of a class across the boundary.

A method is written as if there were one loop: its body runs where the cores do. The object needs a
`_boundary`, which is None until it has one, and `Boundary.here()` if a public method has made it.
Async iterators among the arguments of a coroutine stay on the application's loop, and a future that
a plain method returns is moved there.
"""

import asyncio
import inspect
from collections.abc import AsyncGenerator, Callable
from functools import partial, wraps
from typing import Any, TypeVar

from sipua.boundary.sources import cross_with_sources

Class = TypeVar("Class", bound=type)
Method = TypeVar("Method", bound=Callable[..., Any])

SIDE = "_sipua_side"  # the attribute that says where a method's body runs

_running_loop = asyncio._get_running_loop  # It returns None where `get_running_loop` raises.


def public(kind: Class) -> Class:
    """Have the public members of a class and of its bases run where the cores do.

    A method that is used from a foreign loop or thread raises UsageError. A property can be read
    from anywhere.
    """
    for base in kind.__mro__[:-1]:
        for name, member in list(vars(base).items()):
            if name.startswith("_"):
                continue
            if isinstance(member, property) and member.fget and not hasattr(member.fget, SIDE):
                setter = member.fset and _function(member.fset)
                setattr(base, name, property(reading(member.fget), setter))
            elif inspect.isfunction(member) and not hasattr(member, SIDE):
                setattr(base, name, _wrapped(member, crosses=True))
    return kind


def application_side(method: Method) -> Method:
    """Keep a method's body on the application's loop. It must not touch the cores directly."""
    wrapper: Method = _wrapped(method, crosses=False)
    return wrapper


def reading(method: Method) -> Method:
    """Let a method that changes nothing be used from anywhere, as a property can."""

    @wraps(method)
    def read(self: Any, *args: Any, **keywords: Any) -> Any:
        boundary = self._boundary
        if boundary is None or boundary.loop is boundary.application:
            return method(self, *args, **keywords)
        return boundary.call(partial(method, self, *args, **keywords))

    setattr(read, SIDE, "cores")
    return read  # type: ignore[return-value]


def _wrapped(method: Callable[..., Any], *, crosses: bool) -> Any:
    if inspect.isasyncgenfunction(method):
        wrapper = _iterator(method, crosses)
    elif inspect.iscoroutinefunction(method):
        wrapper = _coroutine(method, crosses)
    else:
        wrapper = _function(method, crosses)
    setattr(wrapper, SIDE, "cores" if crosses else "application")
    return wrapper


def _function(method: Callable[..., Any], crosses: bool = True) -> Any:
    @wraps(method)
    def function(self: Any, *args: Any, **keywords: Any) -> Any:
        boundary = self._boundary
        if boundary is not None and boundary.loop is not _running_loop():
            boundary.check(f"{method.__name__}()", awaited=False)
            if crosses:
                result = boundary.call(partial(method, self, *args, **keywords))
                if asyncio.isfuture(result):  # It can only be awaited on its own loop.
                    return boundary.application.create_task(boundary.cross(lambda: result))
                return result
        return method(self, *args, **keywords)

    return function


def _coroutine(method: Callable[..., Any], crosses: bool) -> Any:
    @wraps(method)
    async def coroutine(self: Any, *args: Any, **keywords: Any) -> Any:
        boundary = self._boundary
        if boundary is not None and (not crosses or boundary.loop is not _running_loop()):
            boundary.check(f"{method.__name__}()", awaited=True)
            if crosses:
                return await cross_with_sources(boundary, method, self, *args, **keywords)
        return await method(self, *args, **keywords)

    return coroutine


def _iterator(method: Callable[..., Any], crosses: bool) -> Any:
    @wraps(method)
    async def iterator(self: Any, *args: Any, **keywords: Any) -> AsyncGenerator[Any, None]:
        items = method(self, *args, **keywords)
        try:
            while True:
                boundary = self._boundary
                if boundary is None or (crosses and boundary.loop is _running_loop()):
                    yield await items.__anext__()
                else:
                    boundary.check(f"{method.__name__}()", awaited=True)
                    yield await (boundary.cross(items.__anext__) if crosses else items.__anext__())
        except StopAsyncIteration:
            return
        finally:
            if boundary and crosses and boundary.application is _running_loop():
                await boundary.cross(items.aclose)
            else:
                await items.aclose()

    return iterator
