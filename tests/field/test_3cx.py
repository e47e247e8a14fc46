"""What a 3CX PBX and its session border controller do."""

import asyncio

from tests.field.far_side import (
    accept,
    registered,
)
from tests.sim import simulated
from tests.sim.peer import ScriptedPeer
from tests.sim.scripted import called


@simulated
async def test_record_route_without_lr(world):
    """The 3CX border controller records a route without `lr`, and wants it back in the 200."""
    phone, pbx = await world.phone(), world.peer()
    route = f"sip:edge@{pbx.ip}:5060;user=proxy;tunnel=t.1"
    pbx.request("INVITE", phone, pbx.sdp(), Record_Route=f"<{route}>", Contact="<sip:2@10.9.9.1>")
    call, accepted = await accept(phone, pbx)
    await asyncio.sleep(0.1)
    await call.hangup()
    bye = await pbx.expect("BYE")

    assert accepted.get("record-route") == f"<{route}>"
    assert (str(bye.uri), bye.get("route")) == (route, "<sip:2@10.9.9.1>")


@simulated
async def test_caller_at_a_loopback_address(world):
    """3CX writes From with no space after the name, and with the loopback address as its host."""
    phone, pbx, _ = await called(world, From='"Front desk"<sip:200@127.0.0.1>;tag=peer')
    call, _ = await accept(phone, pbx)
    await asyncio.sleep(0.1)
    await call.hangup()

    assert call.peer_name == "Front desk" and await pbx.expect("BYE")


@simulated
async def test_domain_with_a_port(world):
    """A 3CX on another port than 5060 lets calls time out unless their domain has that port."""
    pbx = ScriptedPeer(world.host(), 5070)
    phone, _ = await registered(world, server=pbx, account__uri=f"sip:me@{pbx.ip}:5070")
    phone.dial("200")
    pbx.reply(invite := await pbx.expect("INVITE"), 486)

    assert {invite.uri.port, invite.recipient.uri.port, invite.sender.uri.port} == {5070}
