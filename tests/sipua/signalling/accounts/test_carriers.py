"""What carriers' registrars and proxies do, within the RFCs and beyond them."""

import asyncio

import pytest

from sipua import Account, CallError, RegistrationError, UsageError
from sipua.sip.digest import parse_digest
from tests.sim import simulated
from tests.sipua.signalling.accounts.test_accounts import challenge, registered, registering


@simulated
async def test_real_nonce_after_a_dummy_is_answered_for_every_request(world):
    phone, server, starting = await registering(world)

    async def challenged_twice(method):
        for nonce in ("dummy", "real"):
            request = await server.expect(method, skip=["ACK"])
            server.reply(request, 401, WWW_Authenticate=challenge(nonce))
        request = await server.expect(method, skip=["ACK"])
        server.reply(request, 200, server.sdp() if method == "INVITE" else "")
        return parse_digest(request.get("authorization"))["nonce"]

    assert await challenged_twice("REGISTER") == "real"
    await starting
    call = phone.dial("bob")
    assert await challenged_twice("INVITE") == "real"
    await call.wait_answered()
    await call.hangup()
    assert await challenged_twice("BYE") == "real"


@pytest.mark.parametrize(
    ("contacts", "header", "seconds"),
    [
        (["<sip:me@{ip}:9>;expires=6"], [], 6),
        (["<sip:x@192.0.2.1>;expires=500", '<sip:y@192.0.2.2>;EXPIRES="6"'], "600", 6),
        (["<sip:me@no such host>;expires=6"], [], 6),
        (["<sip:x@192.0.2.1>;expires=3000"], [], 600),
        (["<sip:x@192.0.2.1>;expires=300"], "6", 6),
        (["<sip:x@192.0.2.1>;expires=2", "{uri};expires=60"], [], 60),
        (["<sip:x@192.0.2.1>;expires=2", "<sip:y@192.0.2.2>;{features};expires=60"], [], 60),
        (["{uri};expires=0", "{uri};expires=900", "{uri};expires=60"], [], 60),
    ],
)
@simulated
async def test_refresh_is_in_time_whatever_becomes_of_our_contact(world, contacts, header, seconds):
    phone, registrar, starting = await registering(world, sip__keepalive=0)
    request = await registrar.expect("REGISTER")
    uri, _, features = request.get("contact").partition(";")
    listed = [c.format(ip=phone.host.ip, uri=uri, features=features) for c in contacts]
    registrar.reply(request, 200, Contact=listed, Expires=header)
    await starting

    await asyncio.wait_for(registrar.expect("REGISTER"), seconds - 1)

    assert phone.events("registered")[0].expires == seconds


@simulated
async def test_a_grant_of_no_time_is_no_registration(world):
    _, registrar, starting = await registering(world)
    request = await registrar.expect("REGISTER")
    registrar.reply(request, 200, Contact=request.get("contact") + ";expires=0")

    with pytest.raises(RegistrationError, match="granted our binding 0 seconds"):
        await starting


@simulated
async def test_user_is_told_when_the_binding_runs_out_during_a_refresh(world):
    phone, _ = await registered(world, Expires="6")

    error = await asyncio.wait_for(phone.event("error"), 7)

    assert error.cause == "lapsed" and list(phone.accounts.values()) == [False]


@pytest.mark.parametrize("proxy", [False, True])
@simulated
async def test_service_route_is_followed_until_a_refresh_drops_it(world, proxy):
    server, route = world.peer(), ["<sip:orig@edge.example;lr>", "<sip:core.example;lr>"]
    first = [f"<sip:{server.ip};lr>"] if proxy else []
    phone = await world.phone()
    account = Account(f"sip:me@{server.ip}", proxy=server.ip if proxy else None, voicemail=True)
    adding = asyncio.create_task(phone.add_account(account))
    server.reply(await server.expect("REGISTER"), 200, Expires="60", Service_Route=", ".join(route))
    await adding

    async def routes_of(method, status):
        server.reply(request := await server.expect(method, skip=["ACK"]), status)
        return request.items("route")

    assert await routes_of("SUBSCRIBE", 489) == first + route
    phone.dial("bob")
    assert await routes_of("INVITE", 486) == first + route
    assert await routes_of("REGISTER", 200) == first
    await phone.event("registered", 2)
    phone.dial("bob")
    assert await routes_of("INVITE", 486) == first


@simulated
async def test_call_to_an_associated_identity_belongs_to_its_account(world):
    phone, server = await registered(world)
    second, identities = f"sip:second@{server.ip}", ["sip:desk@ims.example", "tel:+1-555-0100"]
    adding = asyncio.create_task(phone.add_account(Account(second)))
    listed = [f"<{uri}>" for uri in identities]
    server.reply(await server.expect("REGISTER"), 200, P_Associated_URI=listed)
    await adding

    server.request("INVITE", phone, server.sdp(), user="+15550100")

    assert (await phone.next_call()).account == second
    assert phone.identities == {phone.uri: [], second: identities}
    assert phone.events("registered")[-1].identities == tuple(identities)


@simulated
async def test_direct_call_bypasses_the_server_and_keeps_the_password(world):
    phone, server = await registered(world, Service_Route="<sip:edge.example;lr>")
    door = world.peer()
    phone.dial(door.uri)
    server.reply(await server.expect("INVITE"), 486)

    call = phone.dial(door.uri, direct=True)
    invite = await door.expect("INVITE")
    door.reply(invite, 401, WWW_Authenticate=challenge("n"))

    with pytest.raises(CallError, match="a password is needed"):
        await call.wait_answered()
    await door.expect("ACK")
    assert door.silent and not invite.get("route") and str(invite.sender.uri) == phone.uri
    phone.dial(door.uri, direct=True, anonymous=True)
    assert phone.uri not in str(await door.expect("INVITE"))
    with pytest.raises(UsageError, match="for a direct call, 'bob' needs a host"):
        phone.dial("bob", direct=True)
