"""What a type checker makes of `on` and `off`."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from sipua import emitter
from sipua.events import EVENTS
from tests.lab.process import CHECKOUT

SAMPLE = Path(__file__).with_name("typed_listeners.py")


def test_mypy_finds_exactly_the_mistakes():
    pytest.importorskip("mypy")
    # To be quick, mypy reads only the modules between the sample and the emitter.
    modules = "__init__.py", "agent.py", "call", "emitter.py", "events.py"
    options = "--follow-imports=skip", "--no-site-packages", f"--cache-dir={os.devnull}"
    command = sys.executable, "-m", "mypy", *options, SAMPLE, *(f"sipua/{m}" for m in modules)

    output = subprocess.run(command, cwd=CHECKOUT, capture_output=True, text=True).stdout

    found = set(map(int, re.findall(rf"{SAMPLE.name}:(\d+): error", output)))
    lines = enumerate(SAMPLE.read_text(encoding="utf-8").splitlines(), 1)
    assert found == {number for number, line in lines if line.endswith("# wrong")}, output


def test_each_event_has_its_overloads():
    nodes = list(ast.walk(ast.parse(Path(emitter.__file__).read_text(encoding="utf-8"))))
    overloads = {
        f"{node.name}({ast.unparse(node.args)}) -> {ast.unparse(node.returns)}"
        for node in nodes
        if isinstance(node, ast.FunctionDef) and "overload" in map(ast.unparse, node.decorator_list)
    }
    assignments = {ast.unparse(node) for node in nodes if isinstance(node, ast.Assign)}

    expected = set()
    for name, kind in [*((name, kind.__name__) for name, kind in EVENTS.items()), ("*", "Event")]:
        event, listener = f"self, event: Literal[{name!r}]", f"_Listener[events.{kind}, _R]"
        expected |= {
            f"on({event}) -> Callable[[_On{kind}], _On{kind}]",
            f"on({event}, listener: {listener}) -> {listener}",
            f"off({event}, listener: _Listener[events.{kind}, object]) -> None",
        }
        bound = f"Callable[[events.{kind}], object]"
        assert f"_On{kind} = TypeVar('_On{kind}', bound={bound})" in assignments
    assert overloads == expected
