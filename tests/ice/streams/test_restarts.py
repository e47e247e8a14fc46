"""Roles, restarts and the end of a session, against a scripted peer (RFC 8445 §6.1.1, §9)."""

import asyncio

import pytest

from ice import Credentials, Description
from ice.stun.message import Attribute, Class
from tests.ice.scripted import PACKET, silent, subject
from tests.sim import simulated
from tests.sim.checker import CREDENTIALS, Checker


def controls(checker):
    return Attribute.ICE_CONTROLLING in checker.seen()[-1].message.attributes


def propose_restart(side):
    side.stream.propose()
    side.ours = side.agent.describe(side.stream)


async def talk(checker, address, seconds):
    for _ in range(2 * seconds):
        checker.socket.send(PACKET, address)
        await asyncio.sleep(0.5)


@pytest.mark.parametrize("ice2", [True, False])
@pytest.mark.parametrize("first", [True, False], ids=["we began", "the peer began"])
@simulated
async def test_role_after_a_restart_by_the_other_side(world, ice2, first):
    """RFC 8445 §6.1.1 keeps the roles. In RFC 5245 §9.1.1.1 the offerer controls again."""
    async with subject(world) as side:
        old, new, options = silent(world), silent(world), ("ice2",) * ice2
        side.meet([old], controlling=first, options=options)
        await asyncio.sleep(0.1)

        propose_restart(side)
        side.meet([new], controlling=not first, options=options)
        await asyncio.sleep(2)

        assert (controls(old), controls(new)) == (first, first == ice2)
        assert len(old.seen()) == 1, "the old session's checks have ended"


@pytest.mark.parametrize("restart", [True, False], ids=["a refused restart", "no restart"])
@simulated
async def test_later_offer_of_ours_leaves_the_role(world, restart):
    async with subject(world) as side:
        peer = Checker(world)
        side.meet([peer], controlling=False)

        if restart:
            side.stream.propose()
            side.agent.initiate()
            side.agent.withdraw()
            side.stream.withdraw()
        else:
            side.meet([peer], controlling=True)
        await asyncio.sleep(7)

        assert not controls(peer) and not peer.nominations


@simulated
async def test_full_agent_never_gives_control_to_a_lite_one(world):
    async with subject(world) as side:
        peer, other = silent(world), silent(world, "srflx")
        side.meet([peer, other], controlling=False, lite=True)

        await side.checked_by(peer, more={Attribute.ICE_CONTROLLING: b"\xff" * 8})
        peer.refuse(peer.seen()[0], 487)
        await asyncio.sleep(1)

        assert [seen.message.error_code for seen in peer.seen(Class.ERROR)] == [487]
        assert len(peer.seen()) == 1 and controls(other)


@simulated
async def test_old_pair_carries_data_until_the_new_one_does_and_is_then_closed(world):
    """§9, §12.1.1. In the end neither the old path nor the old password lets anything in."""
    async with subject(world) as side:
        old, new, before = Checker(world), silent(world), side.ours
        side.meet([old], controlling=True)
        await asyncio.sleep(1)

        propose_restart(side)
        side.meet([new], controlling=True)
        await asyncio.sleep(0.1)
        assert await side.sends_to(old, new) == [old] and await side.hears(old)
        new.answers = True
        await asyncio.sleep(2)
        assert await side.sends_to(old, new) == [new] and await side.hears(old)
        await talk(new, side.address(), 5)

        old.stun.clear()
        old.check(before, side.address())
        assert not await side.hears(old) and await side.hears(new)
        await asyncio.sleep(7)
        assert [seen.message.error_code for seen in old.stun] == [401]
        assert {c.foundation for c in before.candidates}.isdisjoint(
            c.foundation for c in side.ours.candidates
        )


@simulated
async def test_new_credentials_in_an_answer_are_checked_with_our_old_ones(world):
    """A server has put another party behind the call, and has offered no restart."""
    async with subject(world) as side:
        old, new = Checker(world), Checker(world)
        side.meet([old], controlling=True)
        await asyncio.sleep(1)

        other = Credentials("next", CREDENTIALS.password)
        side.start(Description(other, (new.candidate,)), initiating=True)
        await asyncio.sleep(1)

        username = new.seen()[0].message.attributes[Attribute.USERNAME]
        assert username == f"next:{side.ours.credentials.ufrag}".encode()
        assert await side.sends_to(old, new) == [new]


@simulated
async def test_closed_agent_is_silent_though_its_sockets_serve_another(world):
    """As when one fork of a call ends."""
    async with subject(world) as side:
        heard, unheard = Checker(world), silent(world, "srflx")
        side.meet([heard, unheard], controlling=False)
        await asyncio.sleep(0.1)
        assert await side.hears(heard)
        async with subject(world, side.host) as fork:
            fork.agent.add_stream(1, side.stream.gatherer)

            side.agent.close()
            await side.checked_by(heard)
            await asyncio.sleep(45)

            assert len(heard.seen()) == len(unheard.seen()) == 1 and not side.failures
            assert not heard.seen(Class.SUCCESS) and not await side.hears(heard)


@simulated
async def test_session_that_is_never_nominated_goes_on_carrying_data(world):
    async with subject(world, timeout=2) as side:
        peer = Checker(world)
        side.meet([peer], controlling=False)
        await asyncio.sleep(40)
        assert await side.sends_to(peer) and not side.failures

        peer.answers = False
        await asyncio.sleep(31)

        assert [failure.cause for failure in side.failures] == ["consent-lost"]


@simulated
async def test_data_that_moves_late_to_another_path_has_that_path_held_open(world):
    """§12.2. The selected pair is then asked at once whether it still works."""
    async with subject(world) as side:
        chosen, other = Checker(world), silent(world, "srflx")
        side.meet([chosen, other], controlling=True)
        await talk(chosen, side.address(), 8)
        assert not other.seen(Class.INDICATION)

        chosen.answers = False
        await talk(other, side.address(), 2)
        assert len(other.seen(Class.INDICATION)) == 1 and not side.failures
        await talk(other, side.address(), 3)

        assert [failure.cause for failure in side.failures] == ["consent-lost"]
