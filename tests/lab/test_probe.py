"""The probe finds the known faults of other people's agents, and tells real NATs apart."""

import json

import pytest

from tests.lab.phones import Baresip, Linphone, Sipua
from tests.lab.servers import Provider, coturn

pytestmark = pytest.mark.peers


def probe(host, *arguments):
    process = host.sipua("probe", *arguments)
    status = process.wait(60)
    return status, {r["name"]: r for r in json.loads("\n".join(process.stdout))["results"]}


def fault(lab, provider, peer, name):
    """The evidence of a scenario that fails, beside one that passes."""
    options = [*provider.account("alice"), "--timeout=5", "--only=ice-call", f"--only={name}"]
    status, results = probe(lab.host("ours"), peer.ready().uri, *options)
    assert (status, results["ice-call"]["outcome"], results[name]["outcome"]) == (1, "pass", "fail")
    return results[name]["evidence"]


def test_baresip_names_every_remote_candidate(lab, provider):
    peer = Baresip(provider, lab.host("theirs"), "bob", server="turn")

    assert "bad-remote-candidates" in fault(lab, provider, peer, "peer-final-offer")


def test_linphone_stays_controlled_against_lite(lab, provider):
    peer = Linphone(provider, lab.host("theirs"), "bob")

    assert "stays controlled" in fault(lab, provider, peer, "lite")


def test_rtpengine_sends_no_final_offer(lab):
    provider = Provider(lab, RTPENGINE="ICE=force")
    peer = Sipua(provider, lab.host("theirs"), "plain", "--ice", "off")

    assert "no final offer" in fault(lab, provider, peer, "peer-final-offer")


@pytest.mark.parametrize(
    ("nat", "words"), [("port-restricted", "endpoint-independent:"), ("symmetric", "symmetric:")]
)
def test_the_nat_and_the_servers(lab, provider, nat, words):
    coturn(second := lab.host("second"))
    servers = [*provider.turn, "--stun", second.ip, *provider.account("alice")]

    status, results = probe(lab.host("ours", nat), *servers)

    assert status == 0 and results["nat-mapping"]["evidence"].startswith(words)
    assert {results[name]["outcome"] for name in ("stun", "turn", "registration", "alg")} == {
        "pass"
    }
