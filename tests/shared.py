"""Public test material, which is kept beside the checkout and not in it."""

from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"needs {name} in a folder 'shared' beside the checkout")
    return SHARED / name
