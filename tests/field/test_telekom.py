"""What the networks of Deutsche Telekom do."""

import asyncio

from sipua.net.locate import Srv
from sipua.sip.digest import compute_response, parse_digest
from tests.field.far_side import (
    EVENTS,
    accept,
    challenge,
    heard,
    keys,
    media_address,
    press,
    received_rtp,
    registered,
    registering,
    voice,
)
from tests.sim import simulated
from tests.sim.scripted import calling, established


@simulated
async def test_prack_goes_to_the_contact(world):
    """Telekom refuses a PRACK whose Request-URI is not the Contact of its 183."""
    _, carrier, _, invite = await calling(world)
    contact = f"sip:leg-4@{carrier.ip};transport=udp"
    carrier.reply(invite, 183, carrier.sdp(), Require="100rel", RSeq="1", Contact=f"<{contact}>")
    carrier.reply(prack := await carrier.expect("PRACK"), 200)
    carrier.reply(invite, 486)

    assert str(prack.uri) == contact


@simulated
async def test_answer_only_in_the_183(world):
    """Telekom sends its SDP in the 183, and none in the 200."""
    _, carrier, call, invite = await calling(world)
    carrier.reply(invite, 183, carrier.sdp(), Require="100rel", RSeq="1")
    carrier.reply(await carrier.expect("PRACK"), 200)
    carrier.reply(invite, 200)
    await call.wait_answered()

    assert await heard(call, carrier, media_address(invite), voice()) > 0.95


@simulated
async def test_domain_without_an_address(world):
    """Telekom's SIP domain has SRV records, and no address of its own."""
    carrier = world.peer()
    world.internet.names["edge.example.org"] = [carrier.ip]
    world.dns.records = {("_sip._udp.example.org", "SRV"): [Srv(10, 0, 5060, "edge.example.org")]}
    phone, _ = await registered(world, server=carrier, account__uri="sip:me@example.org")

    assert len(phone.events("registered")) == 1


@simulated
async def test_login_with_an_empty_password(world):
    """Telekom knows a customer by the line, and prescribes a shared login with no password."""
    _, carrier, starting = await registering(
        world, account__auth_user="nobody@example.org", account__password=""
    )
    carrier.reply(await carrier.expect("REGISTER"), 401, WWW_Authenticate=challenge("a"))
    async with asyncio.timeout(5):
        carrier.reply(request := await carrier.expect("REGISTER"), 200)
    await starting

    fields = parse_digest(request.get("authorization"))
    assert fields["username"] == "nobody@example.org"
    assert fields["response"] == compute_response(fields, "", "REGISTER", b"")


@simulated
async def test_interval_is_refused_before_the_challenge(world):
    """Telekom answers a short registration with 423 at once, before it asks who we are."""
    phone, carrier, starting = await registering(world, account__expires=120)
    carrier.reply(await carrier.expect("REGISTER"), 423, Min_Expires="900")
    carrier.reply(await carrier.expect("REGISTER"), 401, WWW_Authenticate=challenge("a"))
    carrier.reply(await carrier.expect("REGISTER"), 200)
    await starting

    assert phone.events("registered")[0].expires == 900


@simulated
async def test_one_payload_type_for_keys_at_two_rates(world):
    """A call from Telekom lists one payload type twice, for telephone events at two rates."""
    phone, carrier = await world.phone(), world.peer()
    lines = [f"a=rtpmap:101 telephone-event/{rate}" for rate in (16000, 8000)]
    carrier.request("INVITE", phone, carrier.sdp("0 101 101", *lines))
    _, accepted = await accept(phone, carrier)
    await press(carrier, media_address(accepted), "5", 101)

    assert keys(phone) == "5" and EVENTS.encode() in accepted.body


@simulated
async def test_silence_must_be_sent(world):
    """Telekom's mobile network ends a call after some 12 s without RTP, as from a quiet user."""
    _, carrier, _, _ = await established(world)
    await asyncio.sleep(13)

    assert len(await received_rtp(carrier, 1)) >= 49
