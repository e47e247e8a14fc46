"""libnice waits for the nomination that the timer of [MS-ICE2] §3.1.6.2 puts off."""

import time

import pytest

from tests.lab.test_ice_peers import connect

pytestmark = pytest.mark.peers


@pytest.mark.parametrize("components", [1, 2])
def test_libnice_behind_a_nat_takes_our_nomination_after_the_timer(lab, components):
    # Its host candidate is the best, and never answers.
    hosts = lab.host("ours"), lab.host("theirs", "port-restricted")
    roles = "controlling", "controlled"
    start = time.monotonic()

    selected = connect(hosts, "libnice", roles, "microsoft", components=components)

    assert [hosts[1].public_ip in pair for pair in selected.splitlines()] == [True] * components
    assert time.monotonic() - start > 5
