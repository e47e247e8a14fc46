"""`ice.aio` against other ICE libraries, without SIP."""

import pytest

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


def connect(hosts, kind, roles, *options):
    if kind == "libnice":
        need_library("libnice.so.10")
    else:
        need_python_package(kind)
    ours, theirs = (
        host.start(PYTHON, "-m", "tests.lab.ice_peer", name, role, *options)
        for host, name, role in zip(hosts, ("ours", kind), roles, strict=True)
    )
    descriptions = ours.expect("ufrag"), theirs.expect("ufrag")
    ours.type(descriptions[1])
    theirs.type(descriptions[0])
    assert (ours.expect("got"), theirs.expect("got")) == (f"got {kind}", "got sipua")
    return ours.expect("selected")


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
@pytest.mark.parametrize("options", [[], ["regular"], ["tcp"]], ids=["udp", "udp regular", "tcp"])
def test_microsoft_dialect_with_libnice(lab, roles, options):
    # In this mode libnice can use no ordinary STUN server, so it is on a public host.
    hosts = lab.host("ours", "port-restricted"), lab.host("theirs")

    selected = connect(hosts, "libnice", roles, "microsoft", *options)

    assert ("/tcp" in selected) == ("tcp" in options)
