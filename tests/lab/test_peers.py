"""Calls with other people's phones, through Kamailio and across NATs."""

import numpy as np
import pytest

from rtp.codecs import CODECS
from tests.audio import frames_with
from tests.lab.phones import Baresip, Linphone, Sipua, hear_each_other
from tests.lab.servers import Capture, Provider

pytestmark = pytest.mark.peers

PEERS = pytest.mark.parametrize("kind", [Baresip, Linphone], ids=["baresip", "linphone"])
DIRECTIONS = pytest.mark.parametrize("we_call", [True, False], ids=["calling", "called"])


def connect(lab, provider, kind, we_call, *options, nat="port-restricted", **peer_options):
    ours = Sipua(provider, lab.host("ours", nat), "alice", *(options or provider.stun))
    peer = kind(provider, lab.host("theirs", nat), "bob", **peer_options)
    caller, callee = (ours, peer) if we_call else (peer, ours)
    caller.ready().call(callee.ready())
    return ours, peer


@PEERS
@DIRECTIONS
def test_call_between_port_restricted_nats(lab, provider, kind, we_call):
    ours, peer = connect(lab, provider, kind, we_call)

    selected = ours.event("ice.selected")
    assert hear_each_other(ours, peer)
    assert selected["role"] == ("controlling" if we_call else "controlled")
    assert selected["remote"]["address"] == peer.host.public_ip
    peer.hang_up()
    assert ours.event("ended")["reason"] == "remote-hangup"


@PEERS
@DIRECTIONS
def test_call_between_symmetric_nats(lab, provider, kind, we_call):
    ours, peer = connect(
        lab, provider, kind, we_call, *provider.turn, nat="symmetric", server="turn"
    )

    selected = ours.event("ice.selected")
    assert hear_each_other(ours, peer)
    assert "relay" in (selected["local"]["type"], selected["remote"]["type"])


@PEERS
@DIRECTIONS
def test_audio_goes_on_after_our_restart(lab, provider, kind, we_call):
    ours, peer = connect(lab, provider, kind, we_call)
    assert hear_each_other(ours, peer)

    ours.type("restart")

    ours.event("ice.restarted")
    assert ours.hears(peer, 4) and peer.hears(ours)
    assert not ours.events("ice.failed")


@PEERS
def test_hold_and_resume_from_either_side(lab, provider, kind):
    ours, peer = connect(lab, provider, kind, True)
    assert hear_each_other(ours, peer)

    for count, (holder, by) in enumerate([(ours, "local"), (peer, "remote")], 1):
        holder.hold()
        assert ours.event("held", count)["by"] == by
        # A peer that holds us may play music, so only our own hold is silent both ways.
        assert peer.stops_hearing(ours) and (holder is peer or ours.stops_hearing(peer))
        holder.resume()
        ours.event("resumed", count)
        # A hold ends baresip's recording for good, so we listen to what arrives at its host.
        assert arrives_during(ours, peer) if kind is Baresip else hear_each_other(ours, peer)


def arrives_during(ours, peer):
    """Whether our tone is in the RTP that reaches the peer while we hear its own."""
    capture = Capture(peer.host)
    ours.hears(peer, 2)
    rows = capture.read(f"rtp.p_type == 0 && ip.dst == {peer.host.ip}", "rtp.payload")
    pcm = CODECS["pcmu"].decoder().decode(bytes.fromhex("".join(row[0] for row in rows)))
    return frames_with(ours.pitch, np.frombuffer(pcm, np.int16)).sum() >= 50


@PEERS
@pytest.mark.parametrize("we_transfer", [True, False], ids=["transferor", "transferee"])
def test_transfer(lab, provider, kind, we_transfer):
    carol = Sipua(
        provider, lab.host("third", "port-restricted"), "carol", *provider.stun, pitch=1000
    )
    ours, peer = connect(lab, provider, kind, True)
    assert hear_each_other(ours, peer)
    transferor, transferee = (ours, peer) if we_transfer else (peer, ours)

    transferor.transfer(carol.ready())

    assert hear_each_other(carol, transferee)
    if we_transfer:
        assert ours.event("ended")["reason"] == "transferred"
    else:
        assert ours.event("transferred")["peer"] == carol.uri


@DIRECTIONS
def test_baresip_without_ice_gets_plain_rtp(lab, provider, we_call):
    ours = Sipua(
        provider,
        lab.host("ours", "port-restricted"),
        "alice",
        *provider.stun,
    )
    peer = Baresip(provider, lab.host("theirs"), "bob", server=None)
    caller, callee = (ours, peer) if we_call else (peer, ours)
    caller.ready().call(callee.ready())

    assert hear_each_other(ours, peer)
    assert not ours.events("ice.selected")


@DIRECTIONS
@pytest.mark.parametrize("lite", [False, True], ids=["full", "lite"])
def test_rtpengine(lab, we_call, lite):
    provider = Provider(lab, RTPENGINE="ICE=force" + (" ICE-lite=both" if lite else ""))
    ours = Sipua(provider, lab.host("ours", "symmetric"), "alice", *provider.stun)
    plain = Sipua(provider, lab.host("theirs"), "plain", "--ice", "off", pitch=700)
    caller, callee = (ours, plain) if we_call else (plain, ours)
    caller.ready().call(callee.ready())

    selected = ours.event("ice.selected")
    assert hear_each_other(ours, plain)
    assert selected["remote"]["address"] == provider.ip
    assert selected["role"] == ("controlling" if we_call or lite else "controlled")


@PEERS
@DIRECTIONS
def test_we_as_lite(lab, provider, kind, we_call):
    ours = Sipua(provider, lab.host("ours"), "alice", "--ice", "lite")
    peer = kind(provider, lab.host("theirs", "port-restricted"), "bob")
    caller, callee = (ours, peer) if we_call else (peer, ours)
    caller.ready().call(callee.ready())

    assert hear_each_other(ours, peer)


@DIRECTIONS
@pytest.mark.parametrize("codec", ["PCMA", "G722", "opus"])
def test_codecs(lab, provider, we_call, codec):
    ours, peer = connect(lab, provider, Baresip, we_call, nat="none", codec=codec, rtcp_mux=True)

    assert ours.event("answered")["codec"] == codec
    assert hear_each_other(ours, peer)


@DIRECTIONS
@pytest.mark.parametrize(
    ("kind", "method", "its_name"),
    [
        (Baresip, "sdes", "srtp-mand"),
        (Baresip, "dtls", "dtls_srtp"),
        (Linphone, "sdes", "srtp"),
        (Linphone, "dtls", "dtls"),
    ],
)
def test_encryption(lab, provider, we_call, kind, method, its_name):
    ours, peer = connect(
        lab, provider, kind, we_call, "--srtp", method, nat="none", encryption=its_name
    )

    assert hear_each_other(ours, peer)
    ours.hang_up()
    assert ours.event("ended")["stats"]["encryption"].startswith(method.upper())
