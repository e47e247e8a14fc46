"""Streams that share an agent, and forks that share sockets, against a scripted peer."""

import asyncio

from ice import Credentials, Description
from ice.stun.message import Attribute, Class, Method, StunMessage
from tests.ice.scripted import Subject, in_order_of_checks, silent, subject
from tests.sim import simulated
from tests.sim.checker import CREDENTIALS, Checker


@simulated
async def test_limit_on_pairs_holds_for_all_streams_together(world):
    """RFC 8445 §6.1.2.5."""
    async with subject(world, max_pairs=6) as side:
        await side.gather(index=1)
        rows = [[silent(world, foundation=f"{i}x{n}") for n in range(6)] for i in range(2)]
        for index, row in enumerate(rows):
            side.meet(row, controlling=False, index=index)
        await asyncio.sleep(0.4)

        assert [len(in_order_of_checks(*row)) for row in rows] == [3, 3]


@simulated
async def test_removed_stream_no_longer_keeps_anothers_pair_frozen(world):
    async with subject(world) as side:
        await side.gather(index=1)
        first, second = silent(world), silent(world)
        side.meet([first], controlling=False)
        side.meet([second], controlling=False, index=1)
        await asyncio.sleep(0.2)
        assert not second.seen()

        side.agent.remove_stream(0)
        await asyncio.sleep(0.1)

        assert second.seen()


@simulated
async def test_role_switch_on_one_stream_brings_the_nomination_of_another(world):
    async with subject(world) as side:
        await side.gather(index=1)
        disputing, working = silent(world), Checker(world, "srflx")
        side.meet([disputing], controlling=False)
        side.meet([working], controlling=False, index=1)
        await asyncio.sleep(1)

        disputing.refuse(disputing.seen()[0], 487)
        await asyncio.sleep(0.1)

        assert working.nominations


@simulated
async def test_check_refused_with_487_is_repeated_ahead_of_better_pairs(world):
    """RFC 8445 §7.2.5.1 puts it in the triggered-check queue."""
    async with subject(world, pacing=100) as side:
        worse, better = silent(world, "srflx"), silent(world)
        side.meet([worse], controlling=True)
        await asyncio.sleep(0.02)

        side.meet([worse, better], controlling=True)
        worse.refuse(worse.seen()[0], 487)
        await asyncio.sleep(0.3)

        assert worse.seen()[1].time < better.seen()[0].time


@simulated
async def test_check_goes_to_the_fork_whose_ufrag_it_names(world):
    """RFC 8839 §7.3. The offer still waits for more answers, and must not take it."""
    async with subject(world) as offer:
        forks = [Subject(world, offer.host, offer.env) for _ in range(2)]
        for fork, remote in zip(forks, (CREDENTIALS, Credentials("other", "o" * 22)), strict=True):
            fork.agent.add_stream(0, offer.stream.gatherer, offer.ours.credentials)
            fork.start(Description(remote), initiating=False)
        peer = Checker(world)

        await offer.checked_by(peer, nominate=True)

        assert [len(fork.selected) for fork in forks] == [1, 0]
        for fork in forks:
            fork.agent.close()


@simulated
async def test_request_of_another_method_is_no_check(world):
    async with subject(world) as side:
        peer, credentials = Checker(world), side.ours.credentials
        side.meet([], controlling=False)
        attributes = {
            Attribute.USERNAME: f"{credentials.ufrag}:{CREDENTIALS.ufrag}".encode(),
            Attribute.PRIORITY: bytes(4),
        }
        request = StunMessage(Method.ALLOCATE, Class.REQUEST, bytes(12), attributes)

        peer.socket.send(request.encode(credentials.key), side.address())
        await asyncio.sleep(0.1)

        assert not peer.seen(Class.SUCCESS) and not peer.seen() and not await side.hears(peer)
