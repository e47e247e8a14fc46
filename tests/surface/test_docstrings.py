"""An editor has something to show for every public name."""

import ast
import importlib
import inspect
from functools import cache, cached_property

import pytest

from tests.surface.python import MODULES, is_ours


@cache
def _classes_with_docstrings(module):
    """Read from the source, as a dataclass or a named tuple makes up a `__doc__` for itself."""
    nodes = ast.parse(inspect.getsource(importlib.import_module(module))).body
    return {n.name for n in nodes if isinstance(n, ast.ClassDef) and ast.get_docstring(n)}


def _function_of(member):
    if isinstance(member, property):
        return member.fget
    if isinstance(member, cached_property):
        return member.func
    member = inspect.unwrap(member)  # a classmethod, a staticmethod or a fixture
    return member if inspect.isfunction(member) else None


def _undocumented(path, value):
    members = {path: value}
    if inspect.isclass(value):
        if value.__name__ not in _classes_with_docstrings(value.__module__):
            yield path
        members = {
            f"{path}.{name}": member
            for base in filter(is_ours, reversed(value.__mro__))
            for name, member in vars(base).items()
            if not name.startswith("_")
        }
    for name, member in members.items():
        if (function := _function_of(member)) and not (function.__doc__ or "").strip():
            yield name


@pytest.mark.parametrize("module", MODULES)
def test_every_public_name_has_a_docstring_of_its_own(module):
    module = importlib.import_module(module)
    missing = [
        path for name in module.__all__ for path in _undocumented(name, getattr(module, name))
    ]

    assert not missing, " ".join(missing)
