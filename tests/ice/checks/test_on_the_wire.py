"""What the agent's checks carry, their order, and which responses count (RFC 8445 §6, §7)."""

import asyncio

import pytest

from ice.stun.message import Attribute, Class
from tests.ice.scripted import in_order_of_checks, silent, subject, transactions
from tests.sim import simulated
from tests.sim.checker import CREDENTIALS, Checker

ROLES = {True: Attribute.ICE_CONTROLLING, False: Attribute.ICE_CONTROLLED}
either_role = pytest.mark.parametrize("controlling", ROLES, ids=["controlling", "controlled"])


def roles_in(seen):
    return [role for role, name in ROLES.items() if name in seen.message.attributes]


@either_role
@pytest.mark.parametrize("component", [1, 2])
@simulated
async def test_what_a_check_carries(world, controlling, component):
    """§7.1 and §7.2.2. PRIORITY is that of a peer-reflexive candidate with the same base."""
    async with subject(world, components=(1, 2)) as side:
        peer = silent(world, component=component)
        side.meet([peer], controlling=controlling, components=(1, 2))
        await asyncio.sleep(0.1)

        (seen,) = peer.seen()
        check = seen.message
        assert seen.source == side.address(component)
        assert check.integer(Attribute.PRIORITY) == 110 * 2**24 + 65535 * 2**8 + 256 - component
        username = f"{CREDENTIALS.ufrag}:{side.ours.credentials.ufrag}"
        assert check.attributes[Attribute.USERNAME] == username.encode()
        assert roles_in(seen) == [controlling] and len(check.attributes[ROLES[controlling]]) == 8
        assert check.verify(CREDENTIALS.key) and Attribute.FINGERPRINT in check.attributes
        assert not peer.nominations


@either_role
@simulated
async def test_mirrored_pairs_are_ordered_by_the_controlling_sides_candidate(world, controlling):
    """§6.1.2.3: with the same two priorities on each side, only the formula's last term decides."""
    world.link(host := world.host(), name="eth1")
    async with subject(world, host) as side:
        high, low = sorted(side.ours.candidates, key=lambda c: -c.priority)
        their_high, their_low = (
            silent(world, priority=c.priority, foundation=str(c.priority)) for c in (high, low)
        )
        side.meet([their_high, their_low], controlling=controlling)
        await asyncio.sleep(0.2)

        checks = sorted((s.time, s.source, c) for c in (their_high, their_low) for s in c.seen())
        mirrored = [(high.transport_address, their_low), (low.transport_address, their_high)]
        assert [check[1:] for check in checks] == [
            (high.transport_address, their_high),
            *(mirrored if controlling else reversed(mirrored)),
            (low.transport_address, their_low),
        ]


@either_role
@simulated
async def test_487_switches_the_role_and_the_check_is_sent_again(world, controlling):
    """§7.2.5.1. This peer sends no check, so the 487 is all that there is to go by."""
    async with subject(world) as side:
        peer = silent(world)
        side.meet([peer], controlling=controlling)
        await asyncio.sleep(0.02)

        peer.refuse(peer.seen()[0], 487)
        peer.answers = True
        await asyncio.sleep(0.2)

        assert [roles_in(seen) for seen in peer.seen()] == [[controlling], [not controlling]]
        await asyncio.sleep(1)
        assert bool(peer.nominations) == (not controlling)


@either_role
@simulated
async def test_two_487s_for_checks_in_the_same_role_switch_it_once(world, controlling):
    async with subject(world) as side:
        peers = silent(world), silent(world, "srflx")
        side.meet(peers, controlling=controlling)
        await asyncio.sleep(0.1)

        for peer in peers:
            peer.refuse(peer.seen()[0], 487)
        await asyncio.sleep(0.2)

        assert [roles_in(peer.seen()[1]) for peer in peers] == [[not controlling]] * 2


@either_role
@pytest.mark.parametrize("theirs_above_ours", [-1, 0, 1])
@simulated
async def test_check_that_claims_our_role(world, controlling, theirs_above_ours):
    """§7.3.1.1: we are to control if our tie-breaker is larger than the peer's, or equal."""
    async with subject(world) as side:
        peer = silent(world)
        side.meet([peer], controlling=controlling)
        await asyncio.sleep(0.02)
        theirs = peer.seen()[0].message.integer(ROLES[controlling], 8) + theirs_above_ours

        await side.checked_by(peer, more={ROLES[controlling]: theirs.to_bytes(8)})
        await asyncio.sleep(0.5)

        to_control = theirs_above_ours <= 0
        responses = [s.message.error_code for s in peer.stun if s.message.kind is not Class.REQUEST]
        assert responses == [487 if to_control == controlling else None]
        assert roles_in(peer.seen()[-1]) == [to_control]


@simulated
async def test_success_unfreezes_every_pair_of_its_foundation(world):
    """§7.2.5.3.3. Otherwise each would wait for the one before it to succeed or fail."""
    async with subject(world) as side:
        first, second, third = (silent(world, priority=n) for n in (30, 20, 10))
        side.meet([first, second, third], controlling=False)
        await asyncio.sleep(0.3)
        assert in_order_of_checks(first, second, third) == [first]

        first.accept(first.seen()[0])
        await asyncio.sleep(0.2)

        assert in_order_of_checks(first, second, third) == [first, second, third]


@simulated
async def test_failure_unfreezes_only_the_next_pair_of_its_foundation(world):
    """§6.1.4.2, step 2. Success on another foundation unfreezes none."""
    async with subject(world) as side:
        first, second, third = (silent(world, priority=n) for n in (30, 20, 10))
        side.meet([third, second, first, Checker(world, "srflx")], controlling=False)
        await asyncio.sleep(0.2)

        first.refuse(first.seen()[0], 400)
        await asyncio.sleep(0.2)

        assert in_order_of_checks(first, second, third) == [first, second]


@pytest.mark.parametrize("key", [b"another password", None, "ours"])
@simulated
async def test_wrongly_signed_success_is_as_if_it_never_came(world, key):
    """RFC 5389 §10.1.3: the check is retransmitted, and the true response still counts."""
    async with subject(world) as side:
        peer = silent(world)
        side.meet([peer], controlling=True)
        await asyncio.sleep(0.02)

        peer.accept(peer.seen()[0], key=side.ours.credentials.key if key == "ours" else key)
        await asyncio.sleep(1)

        assert not await side.sends_to(peer)
        assert len(peer.seen()) == 2 and len(transactions(peer)) == 1
        peer.accept(peer.seen()[0])
        await asyncio.sleep(0.02)
        assert await side.sends_to(peer)


@simulated
async def test_unsigned_487_switches_no_role(world):
    async with subject(world) as side:
        peer = silent(world)
        side.meet([peer], controlling=True)
        await asyncio.sleep(0.02)

        peer.refuse(peer.seen()[0], 487, key=None)
        await asyncio.sleep(1)

        assert [roles_in(seen) for seen in peer.seen()] == [[True], [True]]
