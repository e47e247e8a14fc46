"""An exception in a listener, in a hook or in one call's own code harms no other call."""

import asyncio
import itertools

import pytest

from ice.base import Base
from ice.clock import Timer
from ice.gathering.gatherer import Gatherer
from sipua import CallError, UsageError
from sipua.media.audio_stream import AudioStream
from sipua.media.reporter import Reporter
from sipua.negotiation.negotiation import Negotiation
from sipua.signalling.dialog.guard import Guard
from sipua.signalling.dialog.leg import Leg
from sipua.signalling.dialog.reinvite_update import LaterOffers
from sipua.signalling.invite.incoming import IncomingInvite
from sipua.signalling.invite.outgoing import OutgoingInvite
from tests.audio import both_hear
from tests.sim.world import simulated


class InjectedError(Exception):
    pass


def fail(*_):
    raise InjectedError


def forgive(world):
    """How many of our own faults were logged. Any other still fails the test."""
    others = [fault for fault in world.faults if "InjectedError" not in fault.splitlines()[-1]]
    count, world.faults[:] = len(world.faults) - len(others), others
    return count


async def stage(world):
    """Two agents that share a TCP connection to the proxy among their calls, and one call."""
    alice, bob = await world.pair("port-restricted", "symmetric", stun=True, turn=True, tcp=True)
    calls = await world.connect(alice, bob)
    await asyncio.sleep(0.5)
    return alice, bob, calls


async def converse(alice, bob, seconds=0):
    """A call with a hold, which must come to an end whatever happens to it."""

    async def answer():
        calls.append(await bob.next_call())
        await calls[1].answer()

    calls = [alice.dial(bob.uri)]
    answering = asyncio.create_task(answer())
    async with asyncio.timeout(120):
        try:
            await calls[0].wait_answered()
            await calls[0].wait_connected()
            await asyncio.sleep(seconds)
            await calls[0].hold()
        except CallError:
            await asyncio.sleep(0.2)
        await calls[0].hangup()
        for call in [*calls, *bob.calls.values()]:
            if call.state == "ringing" or call in calls:
                await call.wait_ended()
    answering.cancel()
    await asyncio.gather(answering, return_exceptions=True)
    return {call.ended.reason for call in calls}


@pytest.mark.parametrize("kind", ["plain", "coroutine", "hangs up", "adds", "removes"])
@simulated
async def test_a_listener_that_fails(world, kind):
    alice, bob, others = await stage(world)
    call, seen = alice.dial(bob.uri), []

    async def later(_):
        await (call.hangup() if kind == "hangs up" else asyncio.sleep(0))
        fail()

    def listener(_):
        if kind == "adds":
            call.on("*", lambda _: fail())
        if kind == "removes":
            call.off("*", listener)
            alice.off("*", listener)
        fail()

    for emitter in (call, alice):
        emitter.on("*", later if kind in ("coroutine", "hangs up") else listener)
    call.on("*", lambda event: seen.append(event.event))
    far = await bob.next_call()
    if kind != "hangs up":
        await far.answer()
        assert await both_hear(call, far)
        await far.hangup()
    await call.wait_ended()

    assert await both_hear(*others)
    assert seen == [event.event for event in alice.log if event.call == call.id]
    for emitter in (call, alice):
        emitter.off("*", later)
        emitter.off("*", listener)
    assert forgive(world)


@pytest.mark.parametrize("event", ["ringing", "answered", "ice.selected", "ended"])
@simulated
async def test_a_listener_that_closes_its_agent_and_fails(world, event):
    _, bob, others = await stage(world)
    carol = await world.phone("carol", stun=True, turn=True)

    async def close(_):
        await carol.close()
        fail()

    carol.on(event, close)
    await converse(carol, bob, 2)

    assert await both_hear(*others)
    assert not carol.host.sockets and forgive(world)


@pytest.mark.parametrize("error", [InjectedError, asyncio.CancelledError, None])
@simulated
async def test_a_hook_that_fails_changes_nothing(world, error, caplog):
    alice, bob, others = await stage(world)

    def hook(_):
        if error:
            raise error
        return 5

    alice.intercept(hook)

    assert await converse(alice, bob) == {"hangup", "remote-hangup"}
    assert await both_hear(*others) and "intercept() failed" in caplog.text
    with pytest.raises(UsageError, match="plain function"):
        alice.intercept(converse)


PLACES = [
    (OutgoingInvite, "_located"),
    (OutgoingInvite, "_send"),
    (OutgoingInvite, "_receive_success"),
    (IncomingInvite, "start"),
    (IncomingInvite, "_accept"),
    (Leg, "receive"),
    (Leg, "_receive_bye"),
    (LaterOffers, "poll"),
    (Negotiation, "accept_answer"),
    (AudioStream, "tick"),
    (Negotiation, "accept_offer"),
    (Negotiation, "call_answered"),
]


def injector(monkeypatch, owner, name, spared):
    """Gives a list. While that has a number, so many calls pass and the next one fails."""
    original, countdown = getattr(owner, name), []

    def method(self, *arguments, **options):
        if countdown and not spared(self):
            countdown[0] -= 1
            if countdown[0] < 0:
                countdown.clear()
                fail()
        return original(self, *arguments, **options)

    monkeypatch.setattr(owner, name, method)
    return countdown


@pytest.mark.parametrize(("owner", "name"), PLACES)
@simulated
async def test_a_fault_in_one_call_ends_that_call(world, monkeypatch, owner, name):
    spared = set()
    countdown = injector(monkeypatch, owner, name, spared.__contains__)
    alice, bob, others = await stage(world)
    for leg in (call._session.leg for call in others):
        spared |= {leg, leg.offers, leg.negotiation, leg.audio.main}

    countdown.append(0)
    await converse(alice, bob)

    assert forgive(world) == 1 and await both_hear(*others)
    assert "internal-error" in [e.reason for e in alice.events("ended") + bob.events("ended")]
    assert len(alice._core.calls.sessions) == len(bob._core.calls.sessions) == 1


@pytest.mark.parametrize(
    ("owner", "name"), [(Leg, "_conclude"), (Reporter, "_r_factor"), (Gatherer, "_finish")]
)
@simulated
async def test_a_fault_in_gathering_or_parting_leaves_nobody_waiting(
    world, monkeypatch, owner, name
):
    alice, bob = await world.pair(stun=True, turn=True)
    injector(monkeypatch, owner, name, lambda _: False).append(0)

    assert await converse(alice, bob, 0.3) == {"hangup", "remote-hangup"}
    assert forgive(world) == 1


@pytest.mark.parametrize("place", [(Timer, "_fire"), (Base, "receive")], ids=["timer", "packet"])
@simulated(limit=10_000)
async def test_a_fault_in_any_timer_or_packet(world, monkeypatch, place):
    """Each of a call's first timers and packets in turn, and then ever fewer of them."""
    spared = set()

    def is_spared(subject):
        clock = subject._clock if isinstance(subject, Timer) else subject.transactions.clock
        return clock in spared or not isinstance(clock, Guard)

    countdown = injector(monkeypatch, *place, is_spared)
    alice, bob, others = await stage(world)
    spared |= {call._session.context.guard for call in others}

    for number in itertools.count():
        countdown[:] = [number + number**2 // 4]
        await converse(alice, bob)
        if countdown:
            break
        assert forgive(world) == 1

    countdown.clear()
    assert number > 3 and await both_hear(*others)
