"""Asking for what a machine may lack. The helper that uses a thing is the one to ask for it.

`Host.start` and `Host.run` ask for their program, so a test asks only for what it runs by other
means, such as a shell.
"""

import shutil
import subprocess
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from tests.lab.process import PYTHON


class MissingError(AssertionError):
    """conftest.py makes a skip of it. To the benchmarks it is a failure like the lab's others."""


def cannot(why):
    raise MissingError(why)


def lacks(names):
    """Give up if there are any: they name things that come with Debian's packages."""
    if names:
        cannot(f"needs {', '.join(names)}: .ci/run lists the Debian packages")


def need(*programs):
    lacks([program for program in dict.fromkeys(map(str, programs)) if not shutil.which(program)])


def need_files(*paths):
    """Such as a program's modules, or a device."""
    lacks([str(path) for path in paths if not Path(path).exists()])


def need_library(name):
    if not succeeds(PYTHON, "-c", f"import ctypes; ctypes.CDLL({name!r})"):
        lacks([name])


def need_python_package(name):
    if not find_spec(name):
        cannot(f"needs the Python package {name}: 'make test' installs it")


@cache
def succeeds(*command):
    return subprocess.run(command, capture_output=True, timeout=60).returncode == 0
