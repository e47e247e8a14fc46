"""The addresses that we give out on a host whose NAT forwards ports one to one."""

import pytest

from tests.sim import simulated
from tests.sim.peer import ScriptedPeer


async def cloud_host(world, user=None, **settings):
    nat = world.nat("full-cone")
    settings |= {"ice__public_address": nat.public, "sip__listen": "0.0.0.0:5060"}
    return await world.phone(user, nat, **settings), nat


@pytest.mark.parametrize("inside", [False, True])
@simulated
async def test_each_peer_is_given_an_address_that_it_can_reach(world, inside):
    phone, nat = await cloud_host(world)
    peer = ScriptedPeer(world.host(nat)) if inside else world.peer()
    expected = phone.host.ip if inside else nat.public

    phone.dial(peer.uri)
    invite = await peer.expect("INVITE")
    peer.reply(invite, 486)
    await peer.expect("ACK")
    outer = peer.source
    call = peer.request("INVITE", invite, peer.sdp(), To="<sip:you@example.org>", Call_ID="new")
    ringing = await peer.expect(180)

    assert outer[0] == expected and ringing.call_id == call.call_id
    assert (invite.via.host, invite.sender.uri.host) == (expected, expected)
    for message in (invite, ringing):
        assert message.get("contact") == f"<sip:sipua@{expected}:5060>"


@simulated
async def test_registration_over_tcp_names_the_port_that_listens(world):
    _, nat = await cloud_host(world, "alice", tcp=True)

    (contact,) = world.proxy.bindings["alice"]

    assert str(contact) == f"sip:alice@{nat.public}:5060;transport=tcp"


@simulated
async def test_loopback_and_the_other_ip_version_keep_the_local_address(world):
    phone, _ = await cloud_host(world)

    for peer in ("127.0.0.1", "169.254.1.1", "2001:db8::1"):
        assert phone._core.stack.address_for(peer, "local") == "local"
