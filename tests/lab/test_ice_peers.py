"""`ice.aio` against other ICE libraries, without SIP."""

import pytest

from tests.lab.ice_peer import LIBNICE
from tests.lab.needs import need_library, need_python_package
from tests.lab.process import PYTHON
from tests.lab.servers import coturn

pytestmark = pytest.mark.peers

ROLES = pytest.mark.parametrize(
    "roles",
    [
        ("controlling", "controlled"),
        ("controlled", "controlling"),
        ("controlling",) * 2,
        ("controlled",) * 2,
    ],
    ids=" against ".join,
)


def connect(hosts, kind, roles, *options, components=1):
    """Our selected pairs, a line for each component, once data has gone both ways on each."""
    if kind == "libnice":
        need_library(LIBNICE)
    else:
        need_python_package(kind)
    options = *options, f"components={components}"
    ours, theirs = (
        host.start(PYTHON, "-m", "tests.lab.ice_peer", name, role, *options)
        for host, name, role in zip(hosts, ("ours", kind), roles, strict=True)
    )
    descriptions = ours.expect("ufrag"), theirs.expect("ufrag")
    ours.type(descriptions[1])
    theirs.type(descriptions[0])
    numbers = range(1, components + 1)
    for n in numbers:
        got = f"component {n} got"
        assert (ours.expect(got), theirs.expect(got)) == (f"{got} {kind} {n}", f"{got} sipua {n}")
    return "\n".join(ours.expect(f"selected {n} ") for n in numbers)


@ROLES
@pytest.mark.parametrize("peer", ["aioice", "libnice", "libnice regular"])
def test_udp_between_nats(lab, peer, roles):
    coturn(server := lab.host("server"))
    hosts = [lab.host(name, "port-restricted") for name in ("ours", "theirs")]
    kind, *options = peer.split()

    selected = connect(hosts, kind, roles, f"stun={server.ip}", *options)

    assert hosts[1].public_ip in selected
    assert roles[0] == roles[1] or selected.endswith(str(roles[0] == "controlling"))


@pytest.mark.parametrize(
    "roles", [("controlling", "controlled"), ("controlled", "controlling")], ids=" against ".join
)
@pytest.mark.parametrize(
    "nats", [("udp-blocked", "none"), ("none", "udp-blocked")], ids=["active", "passive"]
)
def test_tcp_with_libnice(lab, roles, nats):
    hosts = [lab.host(name, nat) for name, nat in zip(("ours", "theirs"), nats, strict=True)]

    assert "/tcp" in connect(hosts, "libnice", roles, "tcp")


def test_mdns_name_is_resolved(lab):
    hosts = lab.host("ours"), lab.host("theirs")

    selected = connect(hosts, "aioice", ("controlling", "controlled"), "mdns")

    assert f"host {hosts[1].ip}" in selected


@pytest.mark.parametrize(
    "roles", [("controlling", "controlled"), ("controlled", "controlling")], ids=" against ".join
)
@pytest.mark.parametrize(
    ("options", "components"),
    # Over TCP the dialect gives RTCP no connection of its own, and libnice wants one.
    [([], 1), (["regular"], 1), (["tcp"], 1), ([], 2), (["regular"], 2)],
    ids=["udp", "udp regular", "tcp", "udp with rtcp", "udp regular with rtcp"],
)
def test_microsoft_dialect_with_libnice(lab, roles, options, components):
    # In this mode libnice can use no ordinary STUN server, so it is on a public host.
    hosts = lab.host("ours", "port-restricted"), lab.host("theirs")

    selected = connect(hosts, "libnice", roles, "microsoft", *options, components=components)

    assert ["/tcp" in pair for pair in selected.splitlines()] == ["tcp" in options] * components
