"""The targets on their seeds, which needs no atheris."""

import pytest

from tests.fuzz import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_target_finds_nothing_in_its_seeds(name):
    run, seeds = TARGETS[name]

    assert seeds()
    for seed in (b"", *seeds()):
        run(seed)
