"""Two of our agents, behind every pairing of NATs."""

from itertools import combinations_with_replacement

import pytest

from tests.lab.network import NAT_KINDS
from tests.lab.phones import Sipua, hear_each_other

pytestmark = pytest.mark.peers

NEEDS_A_RELAY = [{"symmetric"}, {"symmetric", "port-restricted"}]


@pytest.mark.parametrize("nats", list(combinations_with_replacement(NAT_KINDS, 2)), ids=" to ".join)
def test_audio_flows_and_a_relay_is_the_last_resort(lab, provider, nats):
    alice, bob = (
        Sipua(
            provider,
            lab.host(user, nat),
            user,
            *provider.turn,
            pitch=pitch,
            transport="tcp" if nat == "udp-blocked" else None,
        )
        for user, nat, pitch in zip(("alice", "bob"), nats, (440, 700), strict=True)
    )
    alice.ready().call(bob.ready())

    ours, theirs = alice.event("ice.selected"), bob.event("ice.selected")
    assert hear_each_other(alice, bob)
    assert (ours["local"], ours["remote"]) == (theirs["remote"], theirs["local"])
    relayed = "relay" in (ours["local"]["type"], ours["remote"]["type"])
    assert relayed == ("udp-blocked" in nats or set(nats) in NEEDS_A_RELAY)
