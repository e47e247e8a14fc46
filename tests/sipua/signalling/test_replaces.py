"""An INVITE with Replaces that crosses something else leaves no dialog behind."""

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
