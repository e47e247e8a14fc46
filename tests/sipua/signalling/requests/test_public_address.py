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


@pytest.mark.parametrize("name", [None, "sbc.example.org"])
@pytest.mark.parametrize(("transport", "port"), [("tls", 5061), ("ws", 8080), ("wss", 8443)])
@simulated
async def test_tls_and_websocket_give_out_the_public_address_or_name(world, transport, port, name):
    listen = {f"sip__listen_{transport}": f"0.0.0.0:{port}", "sip__certificate": "unread.pem"}
    public = {"ice__public_address": "203.0.113.5"} | ({"sip__public_name": name} if name else {})
    ours, theirs = await world.phone(**listen, **public), await world.phone(**listen)
    reachable = f"@{name or '203.0.113.5'}:{port};transport={transport.replace('wss', 'ws')}>"

    to_us = theirs.dial(f"sip:a@{ours.host.ip}:{port};transport={transport}")
    await theirs.event("ringing")
    ours.dial(f"sip:a@{theirs.host.ip}:{port};transport={transport}")
    from_us = await theirs.next_call()

    assert reachable in to_us.header("Contact")
    assert f" 203.0.113.5:{port};" in from_us.header("Via")
    # A WebSocket client is reached only over its connection (RFC 7118 §5).
    assert (reachable if transport == "tls" else ".invalid;") in from_us.header("Contact")
