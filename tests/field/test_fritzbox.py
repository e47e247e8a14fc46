"""What an AVM Fritz!Box does."""

import asyncio

import pytest

from tests.field.far_side import (
    accept,
    challenge,
    heard,
    media_address,
    received_rtp,
    registered,
    registering,
    voice,
)
from tests.sim import simulated
from tests.sim.peer import ScriptedPeer
from tests.sim.scripted import called, calling, established


@simulated
async def test_received_address_in_brackets(world):
    """A Fritz!Box puts brackets round an IPv6 address in the `received` parameter of Via."""
    server = world.host(version=6)
    peer = ScriptedPeer(server)
    phone, _, starting = await registering(
        world, peer, host=world.host(version=6), account__uri=f"sip:me@[{server.ip}]"
    )
    request = await peer.expect("REGISTER")
    response = request.response(200, tag="box")
    response.set("Via", f"{request.get('via')};received=[{phone.host.ip}]")
    peer.send(response)

    await starting
    assert len(phone.events("registered")) == 1


@simulated
async def test_invite_with_credentials_is_a_new_transaction(world):
    """A Fritz!Box takes an INVITE with the branch of the challenged one for a copy of it."""
    phone, box = await registered(world)
    phone.dial("600")
    box.reply(first := await box.expect("INVITE"), 401, WWW_Authenticate=challenge("a"))

    second = await box.expect("INVITE", skip=["ACK"])

    assert second.get("authorization") and second.via.branch != first.via.branch
    box.reply(second, 486)


@simulated
async def test_codec_changes_between_183_and_200(world):
    """A Fritz!Box names one codec for early media and another when the call is answered."""
    _, box, call, invite = await calling(world, media__codecs=["PCMU", "PCMA"])
    box.reply(invite, 183, box.sdp("0"))
    await asyncio.sleep(0.2)
    box.reply(invite, 200, box.sdp("8", version=2))
    await call.wait_answered()

    assert {packet.payload_type for packet in await received_rtp(box)} == {8}


@simulated
async def test_ipv6_addresses_in_a_request_that_came_by_ipv4(world):
    """A Fritz!Box sends an INVITE over IPv4 whose Via and Contact have its IPv6 address."""
    phone, box, _ = await called(
        world,
        Via="SIP/2.0/UDP [2001:db8::77]:5060;branch=z9hG4bKbox",
        Contact="<sip:box@[2001:db8::77]>",
    )
    call, _ = await accept(phone, box)
    await asyncio.sleep(0.1)

    await call.hangup()

    assert (await box.expect("BYE")).uri.user == "box"


@simulated
async def test_register_names_no_user(world):
    """A Fritz!Box does not answer a REGISTER whose Request-URI has a user."""
    _, box, starting = await registering(world)
    box.reply(request := await box.expect("REGISTER"), 200)
    await starting

    assert str(request.uri) == f"sip:{box.ip}"


@pytest.mark.parametrize(("code", "user"), [("**701", "**701"), ("#96*7*", "%2396*7*")])
@simulated
async def test_service_codes(world, code, user):
    """A Fritz!Box has internal numbers and service codes that begin with a star or a hash."""
    phone, box = await registered(world)
    phone.dial(code)
    box.reply(invite := await box.expect("INVITE"), 486)

    assert str(invite.uri).startswith(f"sip:{user}@{box.ip}")


@simulated
async def test_private_address_in_the_answer(world):
    """A Fritz!Box that is reached from outside still gives its LAN address in the SDP."""
    _, box, call, invite = await calling(world)
    box.reply(invite, 200, box.sdp(address="10.9.9.1"))
    await call.wait_answered()

    assert await heard(call, box, media_address(invite), voice()) > 0.9
    assert await received_rtp(box)


@simulated
async def test_subscription_is_forbidden(world):
    """A Fritz!Box registers us, refuses SUBSCRIBE with 403, and challenges the next INVITE."""
    phone, box = await registered(world, account__voicemail=True)
    box.reply(await box.expect("SUBSCRIBE"), 403)
    call = phone.dial("600")
    box.reply(await box.expect("INVITE"), 401, WWW_Authenticate=challenge("a"))
    box.reply(await box.expect("INVITE", skip=["ACK"]), 200, box.sdp())

    await call.wait_answered()
    assert call.codec == "PCMU"


@simulated
async def test_old_nonce_is_not_called_stale(world):
    """A Fritz!Box challenges each refresh with a new nonce, and never says `stale`."""
    phone, box, starting = await registering(world)
    for count, nonce in enumerate("abcde", 1):
        box.reply(await box.expect("REGISTER"), 401, WWW_Authenticate=challenge(nonce))
        box.reply(await box.expect("REGISTER"), 200, Expires="20")
        await phone.event("registered", count)
    await starting

    assert not phone.events("error")


@simulated
async def test_packets_of_30_ms(world):
    """A Fritz!Box sends 30 ms in a packet to a peer that sends 20."""
    _, box, call, invite = await established(world)

    assert await heard(call, box, media_address(invite), voice(size=240), [0.03]) > 0.95
