"""Requirements of the specifications that ordinary calls seldom touch."""

import asyncio

import pytest

from ice import Candidate, Description, TurnServer
from ice.sessions.session import SessionState
from ice.stun.message import Attribute, Class, Method, StunMessage
from tests.ice.test_agent import PEER, Prober, Side
from tests.sim import simulated


def relayed(world, user="u"):
    uri = f"turn:{world.turn.host.ip}?transport=udp"
    return Side(world, turn=(TurnServer(uri, user, "turn-password"),), relay_only=True)


def silent(count):
    return tuple(
        Candidate(str(n), 1, "udp", 1000 + n, "192.0.2.1", 1024 + n, "host") for n in range(count)
    )


@simulated
async def test_check_from_a_new_address_finds_room_in_a_full_checklist(world):
    """RFC 8445 §7.3.1.4."""
    side = Side(world, max_pairs=10)
    prober = Prober(world, await side.gather())
    side.start(Description(PEER, silent(20)), initiating=True)
    await asyncio.sleep(1)

    await prober.check()
    await prober.answer_checks()

    assert side.stream.in_use[1].path[1] == prober.socket.address
    assert len(side.stream.session.checklist) == 10
    side.agent.close()


@simulated
async def test_consent_counts_from_the_last_response_on_that_pair(world):
    """RFC 7675 §5.1: when the pair in use expires, one that is as old cannot take over."""
    side = Side(world)
    local = await side.gather()
    probers = Prober(world, local), Prober(world, local)
    candidates = probers[0].candidate(20), probers[1].candidate(10)
    side.start(Description(PEER, candidates), initiating=False)
    await asyncio.sleep(0.1)
    for prober in probers:
        await prober.answer_checks()

    await asyncio.sleep(29)
    assert side.stream.in_use
    await asyncio.sleep(1.1)
    assert not side.stream.in_use
    side.agent.close()


@simulated
async def test_a_call_with_many_candidates_survives_many_restarts(world):
    """The allowance for checks runs out here, which may slow a restart but not fail it."""
    sides = Side(world), Side(world)
    descriptions = [await side.gather() for side in sides]
    for _ in range(15):
        for side, remote in zip(sides, descriptions[::-1], strict=True):
            padded = Description(remote.credentials, silent(99) + remote.candidates)
            side.start(padded, initiating=side is sides[0])
        await asyncio.sleep(2)
        assert [side.stream.state for side in sides] == [SessionState.COMPLETED] * 2
        for side in sides:
            side.stream.propose()
        descriptions = [side.agent.describe(side.stream) for side in sides]
    for side in sides:
        side.agent.close()


@simulated
async def test_unsigned_check_gets_400_whatever_its_username(world):
    """RFC 5389 §10.1.2."""
    side = Side(world)
    prober = Prober(world, await side.gather())
    request = StunMessage(Method.BINDING, Class.REQUEST, bytes(12), {Attribute.USERNAME: b"a:b"})

    prober.socket.send(request.encode(), prober.target.candidates[0].transport_address)
    await asyncio.sleep(0.1)

    assert [response.error_code for response in prober.received] == [400]
    side.agent.close()


@simulated
async def test_437_to_any_request_ends_the_allocation(world):
    """RFC 5766 §4."""
    side = relayed(world)
    await side.gather()
    world.turn.restart()

    side.start(Description(PEER, silent(3)), initiating=True)
    await asyncio.sleep(1)

    assert not side.stream.gatherer.candidates
    assert "437" in side.stream.session.explain().explanation
    side.agent.close()


@simulated
async def test_allocation_without_a_usable_address_is_released(world):
    """RFC 5766 §6.3."""
    side, serve = relayed(world), world.turn._serve

    def in_another_family(*arguments):
        response = serve(*arguments)
        response.attributes[Attribute.XOR_RELAYED_ADDRESS] = b"\0\3" + bytes(6)
        return response

    world.turn._serve = in_another_family

    await side.gather()
    await asyncio.sleep(1)

    assert not world.turn.allocations
    assert "no usable address" in side.stream.gatherer.problems[0][1]
    side.agent.close()


@simulated
async def test_oversized_nonce_is_not_repeated(world):
    """RFC 5389 §15.8."""
    side, challenge = relayed(world), world.turn._challenge

    def oversized(*arguments):
        response = challenge(*arguments)
        response.attributes[Attribute.NONCE] = b"0" * 65_480
        return response

    world.turn._challenge = oversized

    assert not (await side.gather()).candidates
    assert world.turn.answers["ALLOCATE", 401] == 1
    side.agent.close()


@simulated
async def test_turn_user_name_is_normalised(world):
    """RFC 5389 §15.3."""
    side = relayed(world, "Zoe\N{COMBINING DIAERESIS}")
    world.internet.capture = packets = []

    assert (await side.gather()).candidates

    names = {StunMessage.decode(p.data).attributes.get(Attribute.USERNAME) for p in packets}
    assert names == {None, "Zo\N{LATIN SMALL LETTER E WITH DIAERESIS}".encode()}
    side.agent.close()


def test_turn_user_name_must_fit_its_attribute():
    with pytest.raises(ValueError, match="longer than 500 bytes"):
        TurnServer("turn:example.org", "u" * 513)
