import fcntl
import os

import pytest

from tests.lab.needs import MissingError, cannot, need, need_files, succeeds
from tests.lab.network import Lab
from tests.lab.servers import Provider

# Each is tried in namespaces that end with the command.
KERNEL = {
    "root, to make network namespaces": "true",
    "a kernel with veth and bridges": "ip link add type veth && ip link add type bridge",
    "a kernel with IPv6": "ip addr add 2001:db8::1/64 dev lo",
    "a kernel with nftables' NAT": (
        "nft 'table ip t { chain c { type nat hook postrouting priority 100; masquerade; }; }'"
    ),
}


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip a test that lacks something. CI must not pass by skipping, so there it is a failure."""
    try:
        return (yield)
    except MissingError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


pytest_runtest_setup = pytest_runtest_call


@pytest.fixture
def turn_in_the_lab(request, tmp_path_factory):
    """Keep the other workers' labs away from a test that is marked `alone`."""
    base = tmp_path_factory.getbasetemp()
    folder = base.parent if os.environ.get("PYTEST_XDIST_WORKER") else base
    alone = request.node.get_closest_marker("alone")
    with open(folder / "lab.lock", "w") as lock:
        with open(folder / "queue.lock", "w") as queue:  # so that nobody overtakes one that waits
            fcntl.flock(queue, fcntl.LOCK_EX)
            fcntl.flock(lock, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
        yield


@pytest.fixture
def lab(tmp_path_factory, turn_in_the_lab):
    need("ip", "nft", "ss", "sysctl", "mount", "unshare")
    need_files("/etc/resolv.conf")  # each host mounts its own over it
    for what, trial in KERNEL.items():
        if os.geteuid() or not succeeds("unshare", "-nm", "sh", "-c", trial):
            cannot(f"needs {what}")
    lab = Lab(tmp_path_factory.mktemp("lab"))
    yield lab
    lab.close()


@pytest.fixture
def provider(lab):
    return Provider(lab)
