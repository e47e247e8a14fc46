"""Our own users: passwords, registration and calls to them; and accounts that come and go."""

import asyncio
from random import Random

import pytest

from sipua import Account, CallError, RegistrationError, UsageError
from sipua.sip.digest import challenges_of
from sipua.sip.lenient import read_uri
from sipua.sip.message import Request
from sipua.sip.uri import parse_uri
from tests.audio import both_hear
from tests.sim.wire import raw_request
from tests.sim.world import simulated

USERS = [{"name": "alice", "password": "right"}, {"name": "bob", "password": "other"}]


async def server(world, **settings):
    return await world.phone(sip__listen="0.0.0.0:5060", **settings, users=USERS)


async def client(world, at, name="alice", password="right", nat="symmetric", **settings):
    uri = f"sip:{name}@{at.host.ip}" + settings.pop("parameters", "")
    return await world.phone(nat=nat, account__uri=uri, account__password=password, **settings)


def answer(challenge, method, uri, name="alice", password="right"):
    request = Request(method, parse_uri(uri))
    return challenges_of(challenge)[0].answer(request, name, password, Random(1))


async def refused(peer, ours, status, **headers):
    invite = peer.request("INVITE", ours, peer.sdp(), **headers)
    response = await peer.expect(status)
    peer.acknowledge_failure(invite, response)
    return response


@pytest.mark.parametrize("parameters", ["", ";transport=tcp"])
@simulated
async def test_a_user_behind_a_nat_calls_and_is_called(world, parameters):
    ours = await server(world)
    alice = await client(world, ours, parameters=parameters)
    await asyncio.sleep(900)

    outgoing = ours.dial("alice")
    incoming = await alice.next_call()
    await incoming.answer()
    assert await both_hear(outgoing, incoming)
    await outgoing.hangup()
    assert (await incoming.wait_ended()).reason == "remote-hangup"

    alice.dial("112")
    call = await ours.next_call()
    assert (call.user, call.direction, call.callee) == (
        "alice",
        "incoming",
        f"sip:112@{ours.host.ip}",
    )


@simulated
async def test_a_user_who_has_gone_cannot_be_called(world):
    ours = await server(world)
    alice = await client(world, ours, nat="none")
    await alice.close()

    assert [event.expires for event in ours.events("user.registered")] == [600, 0]
    with pytest.raises(CallError, match="alice is not registered"):
        ours.dial("alice")


@simulated
async def test_a_binding_expires(world):
    ours, peer = await server(world), world.peer()
    to = {"To": "<sip:alice@example.org>"}
    peer.request("REGISTER", ours, **to)
    proof = answer(await peer.expect(401), "REGISTER", "sip:example.org")
    peer.request("REGISTER", ours, Authorization=proof, Expires="30", **to)
    assert (await peer.expect(200)).get("contact") == f"<{peer.uri}>;expires=30"

    first, second = await ours.event("user.registered"), await ours.event("user.registered", 2)

    assert (second.expires, round(second.time - first.time)) == (0, 30)


@simulated
async def test_a_user_cannot_register_as_another(world):
    ours = await server(world)
    with pytest.raises(RegistrationError, match="only its own"):
        await client(world, ours, "bob", "right", account__auth_user="alice")


@pytest.mark.parametrize(("name", "password"), [("alice", "wrong"), ("mallory", "right")])
@simulated
async def test_a_wrong_name_or_password_is_refused_alike(world, name, password):
    ours = await server(world)
    stranger = await client(world, ours, name, password, account__register=False)

    with pytest.raises(CallError) as error:
        await stranger.call("112")

    assert (error.value.cause, ours.events("incoming")) == ("unauthorized", [])
    assert ours.events("error")[0].cause == "wrong-password"


@simulated
async def test_an_overheard_answer_is_of_no_use(world):
    ours, peer, thief = await server(world), world.peer(), world.peer()
    challenge = await refused(peer, ours, 401)
    proof = answer(challenge, "INVITE", f"sip:you@{ours.host.ip}")
    for_another_number = answer(challenge, "INVITE", f"sip:112@{ours.host.ip}")

    await refused(thief, ours, 401, Authorization=proof)
    await refused(peer, ours, 401, Authorization=for_another_number)
    peer.request("OPTIONS", ours, Authorization=answer(challenge, "OPTIONS", "sip:example.org"))
    await peer.expect(200)
    peer.request("OPTIONS", ours, Authorization=answer(challenge, "OPTIONS", "sip:example.org"))
    assert "stale=true" in (await peer.expect(401)).get("www-authenticate")
    await asyncio.sleep(301)
    await refused(peer, ours, 401, Authorization=proof)

    assert not ours.events("incoming")


@simulated
async def test_guessing_shuts_an_address_out_for_a_minute(world):
    ours, peer = await server(world), world.peer()
    challenge = await refused(peer, ours, 401)
    right = answer(challenge, "OPTIONS", "sip:example.org")
    for guess in range(10):
        wrong = answer(challenge, "INVITE", "sip:example.org", password=str(guess))
        await refused(peer, ours, 401, Authorization=wrong)

    peer.request("OPTIONS", ours, Authorization=right)
    await peer.expect(403)
    await client(world, ours)
    await asyncio.sleep(60)
    peer.request("OPTIONS", ours, Authorization=right)
    await peer.expect(200)


@simulated
async def test_a_listed_address_needs_no_password(world):
    peer = world.peer()
    ours = await server(world, sip__accept_from=peer.ip)

    peer.request("INVITE", ours, peer.sdp("8 0"))

    call = await ours.next_call()
    assert (call.user, call.codec) == (None, "PCMU")


@simulated
async def test_accounts_come_and_go(world):
    alice, ours, stranger = await world.phone("alice"), await world.phone(), world.peer()
    address = alice.uri.replace("alice", "bob")

    await ours.add_account(Account(address))

    assert ours.accounts == {address: True}
    with pytest.raises(UsageError, match="already"):
        await ours.add_account(Account(address))
    outgoing, incoming = alice.dial("bob"), await ours.next_call()
    await incoming.answer()
    await ours.remove_account("bob")
    assert await both_hear(outgoing, incoming)
    assert ours.accounts == {}
    with pytest.raises(CallError, match="404"):
        await alice.call("bob")
    await refused(stranger, ours, 403)


@simulated
async def test_an_account_that_cannot_register_is_not_kept(world):
    ours = await world.phone()
    with pytest.raises(RegistrationError):
        await ours.add_account(Account(f"sip:bob@{world.host().ip}"))
    assert ours.accounts == {}


@simulated
async def test_draining_refuses_new_calls_and_keeps_the_old(world):
    ours, theirs, peer = await world.phone(), await world.phone(), world.peer()
    calls = await world.connect(theirs, ours)

    draining = asyncio.create_task(ours.drain())

    assert (await refused(peer, ours, 503)).get("retry-after") == "5"
    peer.request("OPTIONS", ours)
    await peer.expect(503)
    assert await both_hear(*calls) and not draining.done()
    await calls[0].hangup()
    await draining


@pytest.mark.parametrize("uri", ["sip:112@0498765", 'sip:112@a.example;x="y"', "sip:112@"])
@pytest.mark.parametrize(("signed_number", "status"), [("112", 180), ("113", 401)])
@simulated
async def test_a_slip_in_the_uri_is_no_wrong_password(world, uri, signed_number, status):
    ours, peer = await server(world), world.peer()
    challenge = challenges_of(await refused(peer, ours, 401))[0]
    signed = Request("INVITE", read_uri(uri.replace("112", signed_number))[0])
    fields = f"Authorization: {challenge.answer(signed, 'alice', 'right', Random(1))}\r\n"

    peer.send(raw_request("INVITE", uri=uri, fields=fields, body=peer.sdp()))

    assert await peer.expect(status)
