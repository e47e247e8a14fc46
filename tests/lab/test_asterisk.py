"""Calls with Asterisk, from behind a NAT that only ICE gets the audio through."""

import pytest

from tests.lab.asterisk import Asterisk
from tests.lab.phones import Sipua

pytestmark = pytest.mark.peers

MUX = pytest.mark.parametrize("rtcp_mux", [True, False], ids=["rtcp_mux", "two components"])


def echo_call(lab, *, we_call=True, **settings):
    pbx = Asterisk(lab.host("pbx"), {"alice": {"ice_support": True, **settings}})
    ours = Sipua(pbx, lab.host("ours", "port-restricted"), "alice").ready()
    if we_call:
        ours.type("call echo")
    else:
        pbx.call(ours, "echo")
    return ours, pbx


@MUX
@pytest.mark.parametrize("we_call", [True, False], ids=["calling", "called"])
def test_echo_with_ice(lab, we_call, rtcp_mux):
    ours, pbx = echo_call(lab, we_call=we_call, rtcp_mux=rtcp_mux)

    components = [1] if rtcp_mux else [1, 2]
    ours.event("ice.selected", len(components))
    assert ours.hears(ours)
    ours.hang_up()

    assert ours.event("ended")["reason"] == "hangup"
    role = "controlling" if we_call else "controlled"
    assert sorted(
        (e["component"], e["role"], e["remote"]["address"]) for e in ours.events("ice.selected")
    ) == [(component, role, pbx.ip) for component in components]
    assert not ours.events("ice.failed")


def test_audio_goes_on_after_our_restart(lab):
    """Asterisk keeps its old ICE session if an offer has the same candidates as before."""
    ours, _ = echo_call(lab, rtcp_mux=True)
    ours.event("ice.selected")
    assert ours.hears(ours)

    ours.type("restart")

    ours.event("ice.restarted")
    ours.process.wait_until(
        lambda: ours.events("ice.selected")[1:] or ours.events("ice.failed"), "ICE's outcome", 45
    )
    assert not ours.events("ice.failed")
    assert ours.hears(ours, 2)
    assert not ours.events("ice.failed") and not ours.events("ended")
