"""What Microsoft Teams Direct Routing does."""

import pytest

from sipua import Config, ConfigError
from tests.field.far_side import (
    KEY,
    OTHER_KEY,
    accept,
    crypto,
    heard,
    media_address,
    protect,
    voice,
)
from tests.sim import simulated
from tests.sim.scripted import calling, established


@simulated
async def test_new_key_resets_the_rollover_counter(world):
    """Teams keeps its SSRC when the SRTP key changes, but counts rollovers from zero again."""
    phone, teams = await world.phone(), world.peer()
    teams.request("INVITE", phone, teams.sdp("0", crypto(), protocol="RTP/SAVP"))
    call, accepted = await accept(phone, teams)
    address = media_address(accepted)
    assert await heard(call, teams, address, protect(KEY, voice(first=65510))) > 0.95

    offer = teams.sdp("0", crypto(OTHER_KEY), protocol="RTP/SAVP", version=2)
    teams.request("INVITE", accepted, offer)
    teams.request("ACK", await teams.expect(200))

    assert await heard(call, teams, address, protect(OTHER_KEY, voice(first=65560))) > 0.95


@simulated
async def test_one_key_in_the_answer_to_a_later_offer(world):
    """Teams hangs up when the answer to its re-INVITE has more than one `a=crypto`."""
    _, teams, _, invite = await calling(world, media__srtp="sdes")
    teams.reply(invite, 200, teams.sdp("0", crypto(), protocol="RTP/SAVP"))
    await teams.expect("ACK")
    lines = crypto(OTHER_KEY, 0, "AES_CM_128_HMAC_SHA1_32") + "|2^31", crypto() + "|2^31"
    teams.request("INVITE", invite, teams.sdp("0", *lines, protocol="RTP/SAVP", version=2))
    teams.request("ACK", accepted := await teams.expect(200))

    assert accepted.body.count(b"a=crypto:") == 1


@simulated
async def test_contact_has_a_name(world):
    """Teams refuses a message whose Contact has an address, and not the name in our certificate."""
    phone, teams = await world.phone(sip__public_name="sbc.example.org"), world.peer()
    teams.request("INVITE", phone, teams.sdp())
    _, accepted = await accept(phone, teams)
    phone.dial(teams.uri)
    teams.reply(invite := await teams.expect("INVITE"), 486)

    assert {m.addresses("contact")[0].uri.host for m in (accepted, invite)} == {"sbc.example.org"}


@pytest.mark.parametrize("name", ["", "192.0.2.1", "sbc.example.org:5061", "a>\r\nX: b"])
def test_public_name_must_be_a_host_name(name):
    with pytest.raises(ConfigError, match="public_name"):
        Config.load(overrides={"sip.public_name": name})


@simulated
async def test_allow_decides_how_it_transfers(world):
    """Teams sends REFER only to a peer that lists REFER and NOTIFY in Allow."""
    phone, teams = await world.phone(), world.peer()
    teams.request("OPTIONS", phone)
    replies = [await teams.expect(200)]
    teams.request("INVITE", phone, teams.sdp())
    replies.append((await accept(phone, teams))[1])

    assert all({"REFER", "NOTIFY"} <= set(reply.items("allow")) for reply in replies)


@simulated
async def test_transfer_to_a_uri_without_a_user(world):
    """Teams names the target of a transfer in parameters of its own proxy's URI."""
    _, teams, _, invite = await established(world)
    target = f"sip:{teams.ip}:5060;x-m=8:org:0a-1b;x-t=2c-3d"
    referrer = f"<sip:{teams.ip}:5060;x-m=8:org:4e-5f;x-tt=aGk%3D>"
    teams.request("REFER", invite, Refer_To=f"<{target}>", Referred_By=referrer)

    second = await teams.expect("INVITE", skip=[202, "NOTIFY"])

    assert (str(second.uri), second.get("referred-by")) == (target, referrer)
    teams.reply(second, 486)
