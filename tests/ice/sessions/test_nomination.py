"""Triggered checks, nomination and what follows it, against a scripted peer (RFC 8445 §7, §8)."""

import asyncio
from itertools import pairwise

import pytest

from ice.sessions.session import SessionState
from ice.stun.message import Attribute, Class
from tests.ice.scripted import in_order_of_checks, silent, subject, transactions
from tests.sim import simulated
from tests.sim.checker import Checker


def selected_remotes(side):
    return [remote for _, remote in side.selected]


@simulated
async def test_triggered_checks_go_first_and_in_the_order_of_the_peers(world):
    """§6.1.4.2. A check that comes twice takes one place in the queue."""
    async with subject(world) as side:
        a, b, c, d = peers = [silent(world, priority=n, foundation=str(n)) for n in (4, 3, 2, 1)]
        side.meet(peers, controlling=False)

        for peer in (d, d, c):
            peer.check(side.ours, side.address())
        await asyncio.sleep(0.3)

        assert in_order_of_checks(*peers) == [a, d, c, b]
        assert [len(peer.seen()) for peer in peers] == [1] * 4


@simulated
async def test_triggered_check_replaces_the_one_under_way_whose_response_still_counts(world):
    """§7.3.1.4."""
    async with subject(world) as side:
        peer = silent(world)
        side.meet([peer], controlling=False)
        await asyncio.sleep(0.1)

        await side.checked_by(peer)
        await asyncio.sleep(5)

        old, new = transactions(peer)
        assert [seen.message for seen in peer.seen()[1:]] == [new.message] * 6, "one a second"
        peer.accept(old)
        await asyncio.sleep(2)
        assert len(peer.seen()) == 7 and await side.sends_to(peer)


@simulated
async def test_check_from_the_peer_revives_a_failed_pair_and_leaves_a_valid_one(world):
    """§7.3.1.4."""
    async with subject(world) as side:
        peer = silent(world)
        side.meet([peer], controlling=False)
        await asyncio.sleep(0.02)
        peer.refuse(peer.seen()[0], 400)
        await asyncio.sleep(1)
        assert len(peer.seen()) == 1 and not await side.sends_to(peer)

        peer.answers = True
        for _ in range(2):
            await side.checked_by(peer)
            assert len(peer.seen()) == 2 and await side.sends_to(peer)
        assert not side.selected


@simulated
async def test_nomination_counts_only_once_our_own_check_has_succeeded(world):
    """§7.3.1.5."""
    async with subject(world) as side:
        peer = silent(world)
        side.meet([peer], controlling=False)

        await side.checked_by(peer, nominate=True)
        assert not side.selected and not await side.sends_to(peer)
        peer.accept(peer.seen()[-1])
        await asyncio.sleep(0.1)

        assert selected_remotes(side) == [peer.candidate] and not peer.nominations


@simulated
async def test_controlled_peer_cannot_nominate(world):
    async with subject(world) as side:
        better, worse = Checker(world), Checker(world, "srflx")
        side.meet([better, worse], controlling=True)
        await asyncio.sleep(0.1)

        await side.checked_by(worse, nominate=True)
        await asyncio.sleep(1)

        assert selected_remotes(side) == [better.candidate]
        assert len(better.nominations) == 1 and not worse.nominations


@simulated
async def test_nomination_from_before_a_role_switch_is_forgotten(world):
    """Now that we control, the choice is ours."""
    async with subject(world) as side:
        better, worse = silent(world), silent(world, "srflx")
        side.meet([better, worse], controlling=False)
        await side.checked_by(worse, nominate=True)

        await side.checked_by(better, more={Attribute.ICE_CONTROLLED: bytes(8)})
        better.answers = worse.answers = True
        await asyncio.sleep(2)

        assert selected_remotes(side) == [better.candidate] and not worse.nominations


@simulated
async def test_agent_that_comes_to_control_nominates_a_pair_that_was_valid_before(world):
    async with subject(world) as side:
        peer = Checker(world)
        side.meet([peer], controlling=False)
        await asyncio.sleep(1)

        await side.checked_by(peer, more={Attribute.ICE_CONTROLLED: bytes(8)})

        assert len(peer.nominations) == 1 and selected_remotes(side) == [peer.candidate]


@pytest.mark.parametrize(
    ("working", "better", "wait"),
    [
        ("host", None, 0),
        ("srflx", "host", 0.14),
        ("relay", "relay", 0.14),
        ("relay", "host", 2.04),
    ],
)
@simulated
async def test_how_long_a_valid_pair_waits_for_a_better_one(world, working, better, wait):
    """§8.1.1 leaves it open. Data flows meanwhile, and a relay is worth avoiding."""
    async with subject(world, pacing=5) as side:
        peer, worse = Checker(world, working), silent(world, priority=1, foundation="worse")
        rivals = [silent(world, better, priority=2**31 - 1, foundation="f")] if better else []
        side.meet([peer, worse, *rivals], controlling=True, lite=True, options=("ice2",), pacing=5)
        await asyncio.sleep(0.04)
        assert await side.sends_to(peer)
        await asyncio.sleep(3)

        (nomination,) = peer.nominations
        assert nomination.time - peer.seen()[0].time == pytest.approx(0.02 + wait, abs=0.01)


@simulated
async def test_no_second_pair_is_nominated_while_the_first_awaits_its_response(world):
    """§8.1.1: an agent must not nominate two pairs for one component."""
    async with subject(world) as side:
        better, worse = silent(world), Checker(world, "srflx")
        side.meet([better, worse], controlling=True)
        await asyncio.sleep(0.1)
        worse.answers = False
        await asyncio.sleep(1)
        assert worse.nominations and not side.selected

        better.accept(better.seen()[0])
        await asyncio.sleep(2)
        worse.accept(worse.nominations[0])
        await asyncio.sleep(0.1)

        assert not better.nominations and await side.sends_to(better, worse) == [worse]


@simulated
async def test_refused_nomination_fails_the_stream(world):
    """§7.2.5.3.4."""
    async with subject(world) as side:
        peer, other = Checker(world), silent(world, "srflx")
        side.meet([peer, other], controlling=True)
        await asyncio.sleep(0.1)
        peer.answers = False
        await asyncio.sleep(0.6)

        peer.refuse(peer.nominations[0], 400)
        await asyncio.sleep(0.02)

        assert [failure.cause for failure in side.failures] == ["path-lost"]
        other.stun.clear()
        await side.checked_by(other)
        await asyncio.sleep(5)
        assert not other.seen() and not await side.sends_to(peer, other)


@simulated
async def test_selection_ends_the_other_checks(world):
    """§8.1.2. The peer's checks are still answered, and trigger none unless they nominate."""
    async with subject(world) as side:
        better, chosen, worse = silent(world), Checker(world, "srflx"), silent(world, "relay")
        side.meet([better, chosen, worse], controlling=False)
        await asyncio.sleep(0.2)

        await side.checked_by(chosen, nominate=True)
        await side.checked_by(better)
        await side.checked_by(worse)
        await asyncio.sleep(3)

        for peer in (better, worse):
            assert len(peer.seen()) == len(peer.seen(Class.SUCCESS)) == 1
        assert selected_remotes(side) == [chosen.candidate]
        assert side.stream.state is SessionState.COMPLETED


@simulated
async def test_peer_reflexive_candidates_of_both_sides(world):
    """§7.3.1.3 and §7.2.5.3.1."""
    async with subject(world) as side:
        peer = silent(world, priority=1234)
        side.meet([], controlling=False)

        await side.checked_by(peer, nominate=True)
        peer.accept(peer.seen()[0], mapped=("192.0.2.7", 7))
        await asyncio.sleep(0.02)

        sent = peer.seen()[0].message.integer(Attribute.PRIORITY)
        assert [(c.type, c.transport_address, c.priority) for c in side.selected[0]] == [
            ("prflx", ("192.0.2.7", 7), sent),
            ("prflx", peer.address, 1234),
        ]


@simulated
async def test_signalled_candidate_replaces_a_peer_reflexive_one(world):
    """RFC 8838 §11."""
    async with subject(world) as side:
        peer = Checker(world)
        side.meet([], controlling=False)
        await side.checked_by(peer)

        side.meet([peer], controlling=False)
        await side.checked_by(peer, nominate=True)

        assert selected_remotes(side) == [peer.candidate] and len(peer.seen()) == 1


@simulated
async def test_nomination_that_overtakes_the_description_is_kept(world):
    """§7.3: so is data, which the peer may send as soon as it has our response."""
    async with subject(world) as side:
        peer, stranger = Checker(world), Checker(world)
        await side.checked_by(peer, nominate=True)
        assert await side.hears(peer) and not await side.hears(stranger)

        side.meet([peer], controlling=False)
        await asyncio.sleep(0.1)

        assert selected_remotes(side) == [peer.candidate]


@simulated
async def test_streams_take_turns(world):
    """§6.1.4.2: one check each Ta, from each checklist in turn."""
    async with subject(world) as side:
        rows = []
        for index in range(3):
            if index:
                await side.gather(index=index)
            rows.append([silent(world, priority=n, foundation=f"{index}x{n}") for n in (2, 1)])
        for index, row in enumerate(rows):
            side.meet(row, controlling=False, index=index)
        await asyncio.sleep(0.4)

        peers = [row[place] for place in (0, 1) for row in rows]
        times = [peer.seen()[0].time for peer in peers]
        assert [round(b - a, 3) for a, b in pairwise(times)] == [0.02] * 5


@simulated
async def test_every_pair_is_checked_once_before_any_is_checked_twice(world):
    """§14.3."""
    async with subject(world) as side:
        peers = [silent(world, foundation=str(n)) for n in range(20)]
        side.meet(peers, controlling=False, options=("ice2",))
        await asyncio.sleep(2.1)

        assert [round(p.seen()[1].time - p.seen()[0].time, 3) for p in peers] == [1] * 20


@simulated
async def test_lite_agent_sends_only_where_the_peer_has_nominated(world):
    """§7.3.2, §8.2. It sends no check, and stays controlled whatever the peer claims."""
    async with subject(world, mode="lite") as side:
        better, chosen = Checker(world), Checker(world, "srflx")
        side.meet([better, chosen], controlling=False)

        await side.checked_by(better, more={Attribute.ICE_CONTROLLED: bytes(8)})
        await side.checked_by(better)
        assert not await side.sends_to(better, chosen)
        await side.checked_by(chosen, nominate=True)
        await asyncio.sleep(40)

        assert await side.sends_to(better, chosen) == [chosen]
        assert [seen.message.error_code for seen in better.stun] == [487, None]
        assert not chosen.seen() and not side.failures
