"""A sample for type checkers, which is never run. Each line that ends in `# wrong` must fail."""

from collections.abc import Callable
from typing import Any, Literal, assert_type

from sipua import Call, UserAgent, events


def any_event(event: events.Event) -> None: ...
def hold_changed(event: events.Held | events.Resumed) -> None: ...
def ended(event: events.Ended) -> None: ...
def no_argument() -> None: ...


def listeners(call: Call, agent: UserAgent) -> None:
    assert_type(call.on("dtmf", lambda e: e.digit), Callable[[events.Dtmf], str])
    assert_type(agent.on("incoming", lambda e: e.caller), Callable[[events.Incoming], str])
    assert_type(agent.on("*", lambda e: e.time), Callable[[events.Event], float])
    call.on("dtmf", any_event)
    call.on("dtmf", print)
    call.off("ended", call.on("ended", ended))
    agent.off("*", any_event)

    call.on("dtmf", lambda e: e.digits)  # wrong
    call.on("dtfm", any_event)  # wrong
    call.on("dtmf", ended)  # wrong
    call.on("dtmf", no_argument)  # wrong
    agent.on("*", ended)  # wrong
    call.off("dtfm", any_event)  # wrong
    agent.off("dtmf", ended)  # wrong


def loops(call: Call, names: list[Literal["ringing", "answered"]]) -> None:
    for name in ("held", "resumed"):
        call.on(name, hold_changed)
        call.off(name, hold_changed)
        call.on(name, ended)  # wrong
    for other in names:
        call.on(other, any_event)


async def decorators(call: Call, anything: Any) -> None:
    @call.on("held")
    @call.on("resumed")
    async def count(event: events.Event, step: int = 1) -> int:
        return step

    assert_type(await count(event=anything, step=2), int)

    @call.on("dtmf")  # wrong
    def mistaken(event: events.Ended) -> None: ...
