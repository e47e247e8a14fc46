"""Subscriptions (RFC 6665) against a scripted notifier."""

import asyncio

import pytest

from sipua import CallError, UsageError
from sipua.signalling.subscriptions import subscription_table
from tests.sim import simulated
from tests.sipua.signalling.accounts.test_accounts import challenge, registered
from tests.sipua.signalling.subscriptions.documents import device, dialog, dialog_info, pidf

TALKING = dialog_info(dialog("confirmed"))


async def notify(server, subscribe, body="", state="active", *, gets=200, **more):
    fields = {"Event": subscribe.get("event"), "Content_Type": subscribe.get("accept")}
    server.request("NOTIFY", subscribe, body, Subscription_State=state, **fields | more)
    await server.expect(gets)
    await asyncio.sleep(0.01)


async def asking(world, event="dialog"):
    phone, server = await registered(world)
    making = asyncio.create_task(phone.subscribe("bob", event))
    return phone, server, making, await server.expect("SUBSCRIBE")


async def watching(world, expires=600):
    phone, server, making, subscribe = await asking(world)
    server.reply(subscribe, 200, Expires=str(expires))
    await notify(server, subscribe, TALKING)
    return phone, server, await making, subscribe


async def next_subscribe(world, server):
    """The request, and the seconds until it came."""
    began = world.loop.time()
    return await server.expect("SUBSCRIBE"), world.loop.time() - began


def lamp(phone):
    return [event.state for event in phone.events("dialog")]


def states(phone):
    return [(event.state, event.cause) for event in phone.events("subscription")]


@simulated
async def test_lamp_follows_until_we_unsubscribe(world):
    phone, server, bob, subscribe = await watching(world)
    assert (str(subscribe.uri), subscribe.get("event")) == (f"sip:bob@{server.ip}", "dialog")
    assert (bob.state, bob.latest.state, bob.account) == ("active", "talking", phone.uri)
    assert phone.subscriptions == {bob.id: await phone.subscribe(bob.target)}

    for version in (1, 2):
        await notify(server, subscribe, dialog_info(dialog("early", name="A"), version=version))
    assert (bob.latest.peer, bob.latest.subscription) == ("sip:a@example.org", bob.id)
    bob.unsubscribe()
    bob.unsubscribe()
    server.reply(last := await server.expect("SUBSCRIBE"), 200)
    await notify(server, subscribe, TALKING, "terminated;reason=timeout")
    await notify(server, subscribe, TALKING, gets=481)

    assert (last.get("expires"), last.call_id) == ("0", subscribe.call_id)
    assert lamp(phone) == ["talking", "ringing", "unknown"]
    assert states(phone) == [("active", None), ("ended", "unsubscribed")]
    assert phone.subscriptions == {}


@simulated
async def test_challenge_423_and_a_notify_before_the_200(world):
    _, server, making, subscribe = await asking(world)
    server.reply(subscribe, 423, Min_Expires="1800")
    server.reply(await server.expect("SUBSCRIBE"), 401, WWW_Authenticate=challenge("a"))
    signed = await server.expect("SUBSCRIBE")
    route = f"<sip:{server.ip};lr;notify>"
    await notify(server, signed, TALKING, "active;expires=100", Record_Route=route)
    assert (await making).latest.state == "talking"
    server.reply(signed, 200, Expires="1800")

    refresh, after = await next_subscribe(world, server)

    assert signed.get("authorization") and signed.get("expires") == "1800"
    assert (refresh.recipient.tag, refresh.get("route")) == ("peer", route)
    assert refresh.cseq[0] == signed.cseq[0] + 1 and 79 < after < 81


@simulated
async def test_notifies_do_not_put_off_the_refresh(world):
    _, server, _, subscribe = await watching(world, 100)
    await asyncio.sleep(70)
    await notify(server, subscribe, TALKING, "active;expires=30")

    assert (await next_subscribe(world, server))[1] < 11


@pytest.mark.parametrize(
    ("status", "cause", "words"),
    [
        (489, "bad-event", "does not offer the event dialog .* offers presence, refer"),
        (404, "not-found", "hint"),
        (403, "forbidden", "403"),
        (200, "no-notify", "no NOTIFY came within 32 s"),
        (None, "unreachable", "no response"),
    ],
)
@simulated
async def test_refusal_says_why_and_leaves_nothing(world, status, cause, words):
    phone, server, making, subscribe = await asking(world)
    if status:
        server.reply(subscribe, status, Allow_Events="presence,refer")

    with pytest.raises(CallError, match=words) as raised:
        await making
    await asyncio.sleep(400)

    assert raised.value.cause == cause
    assert server.silent and not phone.subscriptions and not states(phone) and not lamp(phone)


@pytest.mark.parametrize("status", [481, 489, 200, None])
@simulated
async def test_forgotten_subscription_is_made_anew(world, status):
    """With 200 no NOTIFY follows, and Timer N fires. None is a server that is down."""
    phone, server, bob, first = await watching(world)
    refresh = await server.expect("SUBSCRIBE")
    if status:
        server.reply(refresh, status)
    second, after = await next_subscribe(world, server)
    assert (bob.state, bob.latest.state) == ("retrying", "unknown")
    server.reply(second, 200)
    await notify(server, second, dialog_info())
    await notify(server, first, TALKING, gets=481)

    assert second.call_id != first.call_id and not second.recipient.tag
    assert after < (2 if status in (481, 489) else 34)
    assert lamp(phone) == ["talking", "unknown", "idle"] and bob.state == "active"


@simulated
async def test_other_failures_of_a_refresh_leave_it_until_it_runs_out(world):
    phone, server, _, first = await watching(world, 100)
    server.reply(await server.expect("SUBSCRIBE"), 500, Retry_After="7")
    request, after = await next_subscribe(world, server)
    assert 7 <= after < 8 and lamp(phone) == ["talking"]

    while request.call_id == first.call_id:
        server.reply(request, 500)
        request = await server.expect("SUBSCRIBE")

    assert 98 < world.loop.time() < 103 and lamp(phone) == ["talking", "unknown"]


@pytest.mark.parametrize(
    ("parameters", "seconds"),
    [
        (";reason=deactivated;retry-after=90", 1),
        (";reason=timeout", 1),
        (";reason=probation", 60),
        (";reason=probation;retry-after=90", 90),
        (";reason=giveup;retry-after=20", 20),
        (";reason=new;retry-after=20", 20),
        ("", 1),
    ],
)
@simulated
async def test_terminated_and_made_again(world, parameters, seconds):
    phone, server, _, subscribe = await watching(world)
    await notify(server, subscribe, "", "terminated" + parameters)

    assert (await next_subscribe(world, server))[1] == pytest.approx(seconds, abs=0.2)
    assert states(phone)[-1] == ("retrying", "terminated")


@pytest.mark.parametrize("reason", ["rejected", "noresource", "invariant"])
@simulated
async def test_terminated_for_good(world, reason):
    phone, server, _, subscribe = await watching(world)
    await notify(server, subscribe, "", f"terminated;reason={reason};retry-after=5")
    await asyncio.sleep(500)

    assert server.silent and not phone.subscriptions
    assert states(phone)[-1] == ("ended", reason) and lamp(phone)[-1] == "unknown"


@simulated
async def test_server_that_ends_each_subscription_is_not_flooded(world):
    _, server, _, subscribe = await watching(world)
    for _ in range(10):
        await notify(server, subscribe, "", "terminated;reason=deactivated")
        server.reply(subscribe := await server.expect("SUBSCRIBE"), 200)

    assert world.loop.time() > 120


@simulated
async def test_pending_tells_nothing_until_the_colleague_agrees(world):
    phone, server, making, subscribe = await asking(world, "presence")
    server.reply(subscribe, 202)
    await notify(server, subscribe, pidf(device("closed")), "pending")
    assert (await making).state == "pending"
    await notify(server, subscribe, pidf(device("open")))

    assert [event.state for event in phone.events("presence")] == ["unknown", "open"]
    assert states(phone) == [("pending", None), ("active", None)]


@pytest.mark.parametrize(
    ("body", "more", "shown"),
    [
        (dialog_info(dialog("early"), version=4), {}, "talking"),
        (dialog_info(dialog("early", "b"), version=7, state="partial"), {}, "ringing"),
        (dialog_info(dialog("early"), version=6), {"cseq": 1, "gets": 500}, "talking"),
    ],
    ids=["old", "gap", "cseq"],
)
@simulated
async def test_after_disorder_the_whole_state_is_asked_for(world, body, more, shown):
    _, server, bob, subscribe = await watching(world)
    await notify(server, subscribe, dialog_info(dialog("confirmed"), version=5))
    await notify(server, subscribe, body, **more)
    assert bob.latest.state == shown

    refresh, after = await next_subscribe(world, server)
    server.reply(refresh, 200)
    await notify(server, subscribe, dialog_info(version=0))

    assert after < 2 and bob.latest.state == "idle"


@simulated
async def test_notifies_that_are_not_ours_or_cannot_be_read(world):
    phone, server, _, subscribe = await watching(world)
    await notify(server, subscribe, dialog_info(), Event="presence", gets=489)
    await notify(server, subscribe, dialog_info(), From="<sip:bob@x>;tag=fork", gets=481)
    for body in ("<dialog-info>", "<dialog-info>", TALKING):
        await notify(server, subscribe, body)

    assert lamp(phone) == ["talking", "unknown", "talking"]
    assert [e.cause for e in phone.events("error") if "cannot read" in e.message] == ["malformed"]


@simulated
async def test_it_follows_the_registration_to_a_new_contact(world):
    phone, server = await registered(world, Expires="100")
    making = asyncio.create_task(phone.subscribe("bob"))
    server.reply(subscribe := await server.expect("SUBSCRIBE"), 200)
    await notify(server, subscribe)
    await making
    refresh = await server.expect("REGISTER")
    refresh.set("Via", refresh.get("via").replace(";rport", ";rport=4444;received=192.0.2.44"))
    server.reply(refresh, 200, Expires="3600")
    server.reply(await server.expect("REGISTER"), 200, Expires="3600")

    assert (await server.expect("SUBSCRIBE")).get("contact") == "<sip:me@192.0.2.44:4444>"
    assert world.loop.time() < 70


@pytest.mark.parametrize("cause", ["closed", "removed"])
@simulated
async def test_it_ends_with_the_agent_or_the_account(world, cause):
    phone, server, _, _ = await watching(world)
    making = asyncio.create_task(phone.subscribe("carol"))
    await server.expect("SUBSCRIBE")
    ending = asyncio.create_task(phone.close() if cause == "closed" else phone.remove_account("me"))
    server.reply(last := await server.expect("SUBSCRIBE"), 200)
    server.reply(await server.expect("REGISTER"), 200)
    await ending

    with pytest.raises(CallError) as raised:
        await making
    assert (last.get("expires"), raised.value.cause) == ("0", cause)
    assert states(phone)[-1] == ("ended", cause)


@simulated
async def test_cancelling_leaves_nothing(world):
    phone, server, making, subscribe = await asking(world)
    making.cancel()
    await asyncio.sleep(1)

    await notify(server, subscribe, TALKING, gets=481)
    assert not phone.subscriptions


@simulated
async def test_without_an_account(world):
    phone, server = await world.phone(), world.peer()
    making = asyncio.create_task(phone.subscribe(server.uri))
    server.reply(subscribe := await server.expect("SUBSCRIBE"), 200)
    await notify(server, subscribe, TALKING)
    (await making).unsubscribe()

    assert subscribe.sender.uri.host == phone.host.ip
    assert (await server.expect("SUBSCRIBE")).get("from") == subscribe.get("from")


@simulated
async def test_wrong_arguments_and_the_limit(world, monkeypatch):
    monkeypatch.setattr(subscription_table, "MAX_SUBSCRIPTIONS", 1)
    phone, *_ = await watching(world)

    with pytest.raises(UsageError, match="dialog or presence"):
        await phone.subscribe("bob", "reg")
    with pytest.raises(CallError, match="1 subscriptions already"):
        await phone.subscribe("carol")
