"""Calls with Asterisk from behind a NAT: each transport, ICE or none, and WebRTC."""

import re

import pytest

from tests.lab.asterisk import PORTS, Asterisk
from tests.lab.phones import Sipua

pytestmark = pytest.mark.peers

MUX = pytest.mark.parametrize("rtcp_mux", [True, False], ids=["rtcp_mux", "two components"])
ROLES = pytest.mark.parametrize("we_call", [True, False], ids=["calling", "called"])
WEBRTC = {"webrtc": True, "dtls_auto_generate_cert": True}


def echo_call(lab, *options, we_call=True, transport=None, **settings):
    """Unless `settings` has `rtp_symmetric`, only ICE gets the audio through the NAT."""
    pbx = Asterisk(
        lab.host("pbx"), {"alice": {"ice_support": True, **settings}}, transport=transport
    )
    host = lab.host("ours", "port-restricted")
    ours = Sipua(pbx, host, "alice", *options, transport=transport).ready()
    if we_call:
        ours.type("call echo")
    else:
        pbx.call(ours, "echo")
    return ours, pbx


@MUX
@ROLES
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


@ROLES
@pytest.mark.parametrize("our_ice", ["full", "off"])
def test_echo_without_ice(lab, we_call, our_ice):
    """Asterisk lacks ICE, or we do. It then has to send to where our audio comes from."""
    ours, _ = echo_call(
        lab, "--ice", our_ice, we_call=we_call, ice_support=our_ice == "off", rtp_symmetric=True
    )

    assert ours.hears(ours)
    ours.hang_up()

    assert ours.event("ended")["reason"] == "hangup"
    assert not ours.events("ice.selected") and not ours.events("ice.failed")


@pytest.mark.parametrize("transport", PORTS)
def test_a_call_each_way_and_a_bye_each_way(lab, transport):
    """Asterisk has only that transport. Otherwise a long INVITE would leave UDP for TCP."""
    ours, pbx = echo_call(lab, transport=transport)
    assert ours.hears(ours, 0.5)
    pbx.command("channel request hangup all")
    assert ours.event("ended")["reason"] == "remote-hangup"

    pbx.call(ours, "tone")
    assert ours.hears(pbx, 0.5)
    ours.hang_up()

    assert pbx.process.expect(r"Spawn extension \(lab, tone, 3\) exited")
    received = re.findall(r"Received SIP \w+ \(\d+ bytes\) from (\w+):", pbx.process.output)
    assert set(received) == {transport.upper()}
    assert not ours.events("error")


@ROLES
def test_webrtc(lab, we_call):
    ours, _ = echo_call(lab, "--srtp", "dtls", we_call=we_call, transport="wss", **WEBRTC)

    assert ours.hears(ours)
    ours.hang_up()

    assert ours.event("ended")["stats"]["encryption"].startswith("DTLS")


@ROLES
def test_sdes_over_tls(lab, we_call):
    ours, _ = echo_call(
        lab, "--srtp", "sdes", we_call=we_call, transport="tls", media_encryption="sdes"
    )

    assert ours.hears(ours)
    ours.hang_up()

    assert ours.event("ended")["stats"]["encryption"].startswith("SDES")


@MUX
@ROLES
def test_audio_goes_on_after_our_restart(lab, we_call, rtcp_mux):
    """Asterisk keeps its old ICE session if an offer has the same candidates as before."""
    ours, _ = echo_call(lab, we_call=we_call, rtcp_mux=rtcp_mux)
    components = 1 if rtcp_mux else 2
    ours.event("ice.selected", components)
    assert ours.hears(ours)

    ours.type("restart")

    ours.event("ice.restarted")
    ours.process.wait_until(
        lambda: ours.events("ice.selected")[2 * components - 1 :] or ours.events("ice.failed"),
        "ICE's outcome",
        45,
    )
    assert not ours.events("ice.failed")
    assert ours.hears(ours, 2)
    assert not ours.events("ice.failed") and not ours.events("ended")
