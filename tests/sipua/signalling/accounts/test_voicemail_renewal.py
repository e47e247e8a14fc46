"""The subscription to message waiting follows the registration when that is lost or moves."""

import pytest

from tests.sim import simulated
from tests.sipua.signalling.accounts.test_accounts import registering


async def subscribed(world):
    """A phone whose registration is refreshed long before its subscription has to be."""
    phone, server, starting = await registering(world, account__voicemail=True)
    server.reply(await server.expect("REGISTER"), 200, Expires="100")
    await starting
    subscribe = await server.expect("SUBSCRIBE")
    server.reply(subscribe, 200, Expires="3600")
    return phone, server, subscribe


@pytest.mark.parametrize("forgotten", [False, True])
@simulated
async def test_it_is_renewed_when_the_server_is_back(world, forgotten):
    _, server, first = await subscribed(world)
    server.reply(await server.expect("REGISTER"), 503)
    server.reply(await server.expect("REGISTER"), 200, Expires="3600")

    renewal = await server.expect("SUBSCRIBE")
    if forgotten:
        server.reply(renewal, 481)
        renewal = await server.expect("SUBSCRIBE")

    assert (renewal.call_id != first.call_id) == forgotten
    assert world.loop.time() < 70


@simulated
async def test_it_follows_a_new_contact(world):
    _, server, _ = await subscribed(world)
    refresh = await server.expect("REGISTER")
    refresh.set("Via", refresh.get("via").replace(";rport", ";rport=4444;received=192.0.2.44"))
    server.reply(refresh, 200, Expires="3600")
    server.reply(await server.expect("REGISTER"), 200, Expires="3600")

    renewal = await server.expect("SUBSCRIBE")

    assert renewal.get("contact") == "<sip:me@192.0.2.44:4444>"
    assert world.loop.time() < 70


@simulated
async def test_a_plain_refresh_of_the_registration_leaves_it_alone(world):
    _, server, _ = await subscribed(world)

    for _ in range(3):
        server.reply(await server.expect("REGISTER"), 200, Expires="100")

    assert world.loop.time() > 170
