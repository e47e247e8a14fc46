"""An INVITE with Replaces that crosses something else leaves no dialog behind."""

import pytest

from tests.sim import simulated
from tests.sim.scripted import established


def naming(invite):
    """The Replaces field for the dialog that our INVITE has made with a scripted peer."""
    return f"{invite.call_id};to-tag={invite.sender.tag};from-tag=peer"


@simulated
async def test_a_replacement_that_has_yet_to_answer_our_offer_ends_with_the_call(world):
    phone, _, call, invite = await established(world)
    other = world.peer()
    other.request("INVITE", phone, Replaces=naming(invite))
    accepted = await other.expect(200)
    await call.hangup()
    other.request("ACK", accepted, other.sdp())
    other.reply(await other.expect("BYE"), 200)
    assert not phone.events("transferred")


@pytest.mark.parametrize("answers_first", [False, True])
@simulated
async def test_picking_up_the_call_of_a_transfer_ends_the_other_dialogs(world, answers_first):
    phone, peer, call, invite = await established(world)
    target, other = world.peer(), world.peer()
    peer.request("REFER", invite, Refer_To=f"<{target.uri}>", Refer_Sub="false")
    target.reply(ringing := await target.expect("INVITE"), 180)
    other.request("INVITE", phone, Replaces=naming(ringing))
    accepted = await other.expect(200)
    if answers_first:
        target.reply(ringing, 200, target.sdp(), tag="fork")
        await target.expect("ACK")
    other.request("ACK", accepted, other.sdp())
    await target.expect("BYE" if answers_first else "CANCEL")
    await peer.expect("BYE", skip=[202])
    assert call.state == "answered" and other.ip in call.peer
