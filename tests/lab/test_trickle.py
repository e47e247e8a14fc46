"""Trickle ICE with pjsua (RFC 8840). Both NATs are symmetric, so only a relay gives a path."""

import shutil

import pytest

from tests.lab.phones import Pjsua, Sipua, hear_each_other

pytestmark = [
    pytest.mark.peers,
    pytest.mark.skipif(not shutil.which("pjsua"), reason="needs pjsua, which Debian does not have"),
]

PJSUA_MODES = {"off": 0, "half": 1, "full": 2}


def connect(lab, provider, mode, its_mode, *, we_call):
    setting = f"ice.trickle={mode}"
    ours = Sipua(provider, lab.host("ours", "symmetric"), "alice", *provider.turn, "--set", setting)
    option = f"--ice-trickle={PJSUA_MODES[its_mode]}"
    peer = Pjsua(provider, lab.host("theirs", "symmetric"), "bob", option)
    caller, callee = (ours, peer) if we_call else (peer, ours)
    caller.ready().call(callee.ready())
    return ours, peer


@pytest.mark.parametrize("its_mode", ["half", "full"])
@pytest.mark.parametrize("mode", ["half", "full"])
@pytest.mark.parametrize("we_call", [True, False], ids=["calling", "called"])
def test_call_between_symmetric_nats(lab, provider, we_call, mode, its_mode):
    ours, peer = connect(lab, provider, mode, its_mode, we_call=we_call)

    assert hear_each_other(ours, peer)
    assert ours.process.expect("received INFO from")
    # As callee, pjsua may drop trickled candidates for their mid, even those of another pjsua.
    assert not ours.events("ice.restarted") or (we_call and mode == "full")


def test_full_trickle_reaches_a_pjsua_that_does_not_trickle(lab, provider):
    ours, peer = connect(lab, provider, "full", "off", we_call=True)

    assert hear_each_other(ours, peer)
