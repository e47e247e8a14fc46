"""What the SIP trunks of Twilio and Telnyx do."""

import asyncio

import pytest

from tests.field.far_side import (
    accept,
    challenge,
    registering,
)
from tests.sim import simulated
from tests.sim.scripted import calling, established


@simulated
async def test_ack_keeps_a_private_contact(world):
    """Twilio's 200 has a private Contact. The ACK must name it, and go to the recorded route."""
    _, trunk, _, invite = await calling(world)
    route = f"<sip:{trunk.ip};lr>"
    trunk.reply(invite, 200, trunk.sdp(), Contact="<sip:10.9.9.1:5060>", Record_Route=route)
    ack = await trunk.expect("ACK")

    assert (str(ack.uri), ack.get("route")) == ("sip:10.9.9.1:5060", route)


@simulated
async def test_bye_of_the_callee_has_both_routes(world):
    """Twilio records two routes in its INVITE, and answers 481 to a BYE without them."""
    phone, trunk = await world.phone(), world.peer()
    routes = [f"<sip:{trunk.ip};r2=on;lr>", "<sip:10.9.9.2;r2=on;lr>"]
    trunk.request("INVITE", phone, trunk.sdp(), Record_Route=routes, Contact="<sip:1@10.9.9.1>")
    call, _ = await accept(phone, trunk)
    await asyncio.sleep(0.1)
    await call.hangup()

    assert (await trunk.expect("BYE")).items("route") == routes


@simulated
async def test_progress_of_a_transfer(world):
    """Twilio reports each step of a transfer in a NOTIFY."""
    _, trunk, call, invite = await established(world)
    transfer = asyncio.create_task(call.transfer("sip:other@example.org"))
    trunk.reply(await trunk.expect("REFER"), 202)
    for status, state in (("100 Trying", "active"), ("200 OK", "terminated")):
        assert not transfer.done()
        headers = {"Content_Type": "message/sipfrag", "Subscription_State": state}
        trunk.request("NOTIFY", invite, f"SIP/2.0 {status}", Event="refer", **headers)
        await trunk.expect(200)

    await transfer


@simulated
async def test_register_is_challenged_as_by_a_proxy(world):
    """Twilio challenges a REGISTER with 407."""
    _, trunk, starting = await registering(world)
    trunk.reply(await trunk.expect("REGISTER"), 407, Proxy_Authenticate=challenge("a"))
    trunk.reply(request := await trunk.expect("REGISTER"), 200)
    await starting

    assert request.get("proxy-authorization") and not request.get("authorization")


@simulated
async def test_200_comes_again_after_the_ack(world):
    """Telnyx goes on repeating its 200 when the first ACK has not satisfied it."""
    phone, trunk, _, invite = await established(world)
    for pause in (0.5, 1, 2):
        await asyncio.sleep(pause)
        trunk.reply(invite, 200, trunk.sdp())
    await asyncio.sleep(0.2)

    assert [message.method for _, message in trunk.repeats] == ["ACK"] * 3
    assert not phone.events("ended")


@pytest.mark.parametrize(("ours", "theirs"), [("+", ""), ("", "+")])
@simulated
async def test_number_with_or_without_a_plus(world, ours, theirs):
    """Telnyx leaves out the plus of the number that is called, and Twilio puts it in."""
    trunk = world.peer()
    numbers = [f"sip:{ours}1555010{n}@{trunk.ip}" for n in (1, 2)]
    phone = await world.phone(account=[{"uri": uri, "register": False} for uri in numbers])
    number = f"{theirs}15550102"
    trunk.request("INVITE", phone, trunk.sdp(), user=number, To=f"<sip:{number}@{phone.host.ip}>")
    call, _ = await accept(phone, trunk)

    assert call.account == numbers[1]
