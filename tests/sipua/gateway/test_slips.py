"""The gateway takes a forgiven message to mean what the parser took it to mean."""

import asyncio

import pytest

from tests.sim import simulated
from tests.sim.wire import raw_request
from tests.sipua.gateway.test_gateway import ALICE, OUTSIDE, Gateway


async def from_trunk(world, *, to=f"<sip:{ALICE}@x>", fields=""):
    """A call to the trunk's own Contact. Returns the callers that Alice is shown."""
    trunk = world.peer()
    gateway = await Gateway.start(world, trunk.ip)
    alice = await gateway.client(media__srtp="off")
    (account,) = gateway.trunks.accounts
    invite = raw_request("INVITE", uri=account, fields=fields, body=trunk.sdp()).decode()
    invite = invite.replace("From: <sip:me@", f"From: <sip:{OUTSIDE}@")
    invite = invite.replace("<sip:you@example.org>", to)
    trunk.send(invite.encode(), (gateway.ip, int(gateway.trunks.listen.rpartition(":")[2])))
    await asyncio.sleep(2)
    return [call.peer for call in alice.calls.values()]


@pytest.mark.parametrize(
    "to",
    [
        f'""Desk"" sip:{ALICE}@x',
        f"<{ALICE}@x>",
        f"<sip: {ALICE}@x>",
        f'<sip:{ALICE}@x>;p="<sip:1@x>"',
        f'"<sip:1@x>" <tel:{ALICE};npdi>',
        f"Desk <2> <sip:{ALICE}@x",
    ],
)
@simulated
async def test_the_number_in_to_is_found(world, to):
    assert await from_trunk(world, to=to) == [f"sip:{OUTSIDE}@sipua"]


@pytest.mark.parametrize(
    ("field", "shown"),
    [
        ("P-Asserted-Identity: +4930110@x, Doe <sip:+4930222@x>", ["sip:+4930222@sipua"]),
        ("P-Asserted-Identity: <sip:+4930110@x@y>", ["sip:anonymous@anonymous.invalid"]),
        ("P-Asserted-Identity <sip:+4930222@x>", []),
        ("Privacy id", []),
        ("Privacy: critical, id", ["sip:anonymous@anonymous.invalid"]),
        ("Privacy: header\r\nPrivacy: id", ["sip:anonymous@anonymous.invalid"]),
    ],
)
@simulated
async def test_a_slip_shows_no_other_caller_and_no_withheld_one(world, field, shown):
    assert await from_trunk(world, fields=f"{field}\r\n") == shown
