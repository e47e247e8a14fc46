"""No public method gets round the boundary between the application and the cores."""

import inspect
import re

import sipua
from sipua.boundary.methods import SIDE

# These are values, which belong to no loop. Any other public class needs `@public`.
VALUES = {"Account", "Config", "Part", "TraceEntry", "TurnServer", "User"}
# These run on the application's loop, and reach the cores only through the boundary.
APPLICATION_SIDE = {
    *(f"UserAgent.{name}" for name in ("start", "close", "drain", "call", "incoming", "on", "off")),
    *("Call.on", "Call.off", "Conference.add"),
}
# With `thread=True`, such an argument or result would be run or awaited on the wrong loop.
BOUND_TO_A_LOOP = re.compile(r"Callable|Awaitable|Coroutine|Future|Task|Queue|AsyncIter|AsyncGen")
DOCUMENTED_TO_RUN_WITH_THE_CORES = {"UserAgent.intercept"}


def members():
    for name in sipua.__all__:
        kind = getattr(sipua, name)
        value = name in VALUES or name.endswith(("Config", "Error"))
        if inspect.isclass(kind) and not value:
            for member in dir(kind):
                if not member.startswith("_"):
                    found = inspect.getattr_static(kind, member)
                    function = found.fget if isinstance(found, property) else found
                    yield f"{name}.{member}", function


MEMBERS = dict(members())


def test_each_member_runs_with_the_cores_unless_it_is_listed():
    sides = {name: getattr(function, SIDE, None) for name, function in MEMBERS.items()}

    assert {"Call.hold", "Call.state", "Recording.stop", "Conference.remove"} < sides.keys()
    assert sides == {n: "application" if n in APPLICATION_SIDE else "cores" for n in sides}


def test_nothing_that_is_bound_to_a_loop_crosses_unless_the_boundary_moves_it():
    def is_suspect(function):
        arguments = dict(function.__annotations__)
        result = str(arguments.pop("return", None))
        if inspect.iscoroutinefunction(function):
            arguments = str(arguments).replace("AsyncIter", "")
        elif inspect.isasyncgenfunction(function):
            result = ""
        else:
            result = re.sub("Awaitable|Future|Task", "", result)
        return BOUND_TO_A_LOOP.search(f"{arguments} {result}")

    suspects = {name for name, function in MEMBERS.items() if is_suspect(function)}

    assert suspects - APPLICATION_SIDE == DOCUMENTED_TO_RUN_WITH_THE_CORES
