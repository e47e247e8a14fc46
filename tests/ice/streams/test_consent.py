"""Consent to send, against a scripted peer (RFC 7675), and keepalives (RFC 8445 §11)."""

import asyncio
from contextlib import asynccontextmanager
from itertools import pairwise

import pytest

from ice.stun.message import Attribute, Class
from tests.ice.scripted import subject, transactions
from tests.sim import simulated
from tests.sim.checker import CREDENTIALS, Checker


@asynccontextmanager
async def connected(world, **settings):
    """The peer has nominated its one pair, and the last check that it answered is 0.1 s old."""
    async with subject(world, **settings) as side:
        peer = Checker(world)
        side.meet([peer], controlling=False)
        await asyncio.sleep(0.06)
        await side.checked_by(peer, nominate=True)
        assert side.selected
        peer.stun.clear()
        yield side, peer


async def reply_for(seconds, peer, reply):
    """Call `reply` with each check, in place of the usual answer."""
    peer.answers, done = False, len(peer.seen())
    for _ in range(seconds):
        await asyncio.sleep(1)
        for seen in peer.seen()[done:]:
            reply(seen)
            done += 1


@pytest.mark.parametrize("answers", [True, False])
@simulated
async def test_each_check_is_new_and_comes_4_to_6_s_after_the_last(world, answers):
    """§5.1. None is retransmitted, and the intervals are random."""
    async with connected(world) as (side, peer):
        peer.answers, start = answers, world.loop.time() - 0.1
        await asyncio.sleep(200 if answers else 29)

        checks = peer.seen()
        gaps = [b - a for a, b in pairwise([start, *(seen.time for seen in checks)])]
        assert 4 <= min(gaps) < max(gaps) - 0.2 and max(gaps) <= 6.02
        assert len(checks) >= 4 and transactions(peer) == checks
        assert all(seen.message.verify(CREDENTIALS.key) for seen in checks)
        assert all(Attribute.ICE_CONTROLLED in seen.message.attributes for seen in checks)
        assert await side.sends_to(peer) and not peer.nominations


@pytest.mark.parametrize(
    "how", ["not at all", "from elsewhere", "wrongly signed", "unsigned", "an error", "a check"]
)
@simulated
async def test_sending_stops_after_30_s_without_a_true_response(world, how):
    """§5.1: only a matching, authenticated success from the pair's address renews consent."""
    async with connected(world) as (side, peer):
        replies = {
            "not at all": lambda _: None,
            "from elsewhere": Checker(world).accept,
            "wrongly signed": lambda seen: peer.accept(seen, key=b"another password"),
            "unsigned": lambda seen: peer.accept(seen, key=None),
            "an error": lambda seen: peer.refuse(seen, 500),
            "a check": lambda seen: peer.check(side.ours, seen.source),
        }

        await reply_for(29, peer, replies[how])
        assert await side.sends_to(peer)
        await reply_for(1, peer, replies[how])

        assert not await side.sends_to(peer)
        assert [failure.cause for failure in side.failures] == ["consent-lost"]
        peer.stun.clear()
        await asyncio.sleep(20)
        assert not peer.stun, "checks stop too"


@simulated
async def test_response_that_comes_after_the_next_check_still_counts(world):
    """§5.1: it need not be to the latest check."""
    async with connected(world) as (side, peer):
        peer.answers = False
        while len(peer.seen()) < 2:
            await asyncio.sleep(0.5)

        peer.accept(peer.seen()[0])

        await asyncio.sleep(29.9)
        assert await side.sends_to(peer)
        await asyncio.sleep(0.2)
        assert not await side.sends_to(peer)


@pytest.mark.parametrize("how", ["true", "unsigned", "from elsewhere"])
@simulated
async def test_only_a_true_403_withdraws_consent_at_once(world, how):
    """§5.2."""
    async with connected(world) as (side, peer):
        peer.answers = False
        await asyncio.sleep(6)

        sender = Checker(world) if how == "from elsewhere" else peer
        sender.refuse(peer.seen()[0], 403, key=None if how == "unsigned" else CREDENTIALS.key)
        await asyncio.sleep(0.02)

        assert await side.sends_to(peer) == ([] if how == "true" else [peer])
        assert ["withdrew" in f.explanation for f in side.failures] == [True] * (how == "true")


@simulated
async def test_without_consent_an_indication_goes_every_15_s(world):
    async with connected(world, consent=False) as (side, peer):
        start = world.loop.time()
        await asyncio.sleep(50)

        assert [round(s.time - start) for s in peer.seen(Class.INDICATION)] == [15, 30, 45]
        assert not peer.seen() and await side.sends_to(peer)


@simulated
async def test_pair_that_answers_is_asked_sparingly_while_data_comes_another_way(world):
    async with connected(world) as (side, peer):
        other = Checker(world, "srflx")
        await side.checked_by(other)

        for _ in range(24):
            assert await side.hears(other)
            await asyncio.sleep(0.48)

        assert 3 <= len(peer.seen()) <= 5, "two or three as usual, and one more each 6 s"
        assert await side.sends_to(peer, other) == [peer]


@simulated
async def test_pair_whose_consent_is_old_is_checked_before_it_takes_over(world):
    """§5.1. Only the pair in use has had its consent renewed."""
    async with subject(world) as side:
        best, spare = Checker(world), Checker(world, "srflx")
        side.meet([best, spare], controlling=False)
        await asyncio.sleep(20)
        spare.answers = False

        await side.checked_by(spare, nominate=True)
        assert await side.sends_to(best, spare) == [best]
        spare.accept(spare.seen()[1])
        await asyncio.sleep(0.02)

        assert await side.sends_to(best, spare) == [spare]
