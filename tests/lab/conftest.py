import os
import shutil
import subprocess
from functools import cache

import pytest

from tests.lab.network import Lab
from tests.lab.servers import Provider


def need(*programs):
    """Skip without them. CI must not pass by skipping, so there it is a failure."""
    if missing := [program for program in programs if not shutil.which(program)]:
        cannot(f"needs {', '.join(missing)}: .ci/run lists the Debian packages")


def cannot(why):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(why)


@cache
def _may_make_namespaces():
    return (
        os.geteuid() == 0
        and subprocess.run(["unshare", "-nm", "true"], capture_output=True).returncode == 0
    )


@pytest.fixture
def lab(tmp_path_factory):
    need("ip", "nft", "ss", "unshare")
    if not _may_make_namespaces():
        cannot("needs root, to make network namespaces")
    lab = Lab(tmp_path_factory.mktemp("lab"))
    yield lab
    lab.close()


@pytest.fixture
def provider(lab):
    need("kamailio", "turnserver")
    return Provider(lab)
