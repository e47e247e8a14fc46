"""What docs/architecture.md says of the code's shape, where import-linter cannot hold it."""

import ast
import re
from collections import Counter, defaultdict

import pytest

from ice.sessions import session
from sipua.negotiation import negotiation
from sipua.signalling import call_session
from tests.lab.process import CHECKOUT

FILES = [f for top in ("sipua", "sdp", "ice", "rtp") for f in CHECKOUT.glob(f"{top}/**/*.py")]
PAGE = (CHECKOUT / "docs/architecture.md").read_text(encoding="utf-8")
# Each of these is public twice over, in Python or in the schemas of the HTTP API.
PUBLIC_TWINS = {"Failure", "IceConfig"}


@pytest.fixture(scope="module")
def nodes():
    trees = {file: ast.parse(file.read_text(encoding="utf-8")) for file in FILES}
    return [(file, node) for file, tree in trees.items() for node in ast.walk(tree)]


def test_no_folder_is_too_full_to_be_a_map():
    counts = Counter(file.parent for file in FILES if file.name != "__init__.py")

    assert {folder: count for folder, count in counts.items() if count > 15} == {}


def test_no_two_classes_share_a_name(nodes):
    places = defaultdict(list)
    for file, node in nodes:
        if isinstance(node, ast.ClassDef) and node.col_offset == 0 and node.name[0] != "_":
            places[node.name].append(file.name)

    assert {name for name, files in places.items() if len(files) > 1} == PUBLIC_TWINS


def test_no_callback_is_assigned_from_outside(nodes):
    assigned = [
        f"{file.name}:{node.lineno}"
        for file, node in nodes
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if node.attr.lstrip("_").startswith("on_") and ast.unparse(node.value) != "self"
    ]

    assert assigned == []


@pytest.mark.parametrize("module", [call_session, negotiation, session], ids=lambda m: m.__name__)
def test_diagram_is_that_of_the_table(module):
    def word(state):
        return getattr(state, "value", state)

    path = module.__name__.replace(".", "/")
    diagram = re.search(rf"(?s)`{path}.py` has the table.*?```mermaid(.*?)```", PAGE)[1]

    assert set(re.findall(r"(\w+) --> (\w+): (.+)", diagram)) == {
        (word(state), word(following), step)
        for state, steps in module.TRANSITIONS.items()
        for step, following in steps.items()
    }
