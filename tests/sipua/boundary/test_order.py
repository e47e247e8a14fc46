"""What an application with `thread=True` finds when it has blocked its loop."""

import asyncio

import numpy as np
import pytest

from tests.audio import numbered, numbers_in
from tests.sim import simulated
from tests.sim.world import Mode


@pytest.fixture(autouse=True)
def on_a_thread(mode):
    Mode.thread = True


@simulated
async def test_a_listener_that_is_added_after_an_await_misses_nothing(world):
    alice, bob = await world.pair()
    keys, call = [], alice.dial(bob.uri)
    far = await bob.next_call()

    async def wait_and_listen():
        await call.wait_answered()
        assert alice.events("answered")
        call.on("dtmf", lambda event: keys.append(event.digit))

    waiting = asyncio.create_task(wait_and_listen())
    await far.start_early_media()
    await far.wait_connected()
    await far.answer()
    pressing = asyncio.create_task(far.send_dtmf(",12"))
    await asyncio.sleep(0)
    world.application.block(2)
    await asyncio.gather(waiting, pressing)

    assert keys == ["1", "2"]


@simulated
async def test_a_call_that_came_and_went_is_known_to_its_listeners(world):
    alice, bob = await world.pair()
    seen = []
    bob.on("*", lambda event: seen.append((event.event, bob.calls[event.call].state)))
    call = alice.dial(bob.uri)
    world.application.block(1)
    world.loop.call_soon(call._session.hang_up)
    world.application.block(1)
    await call.wait_ended()
    await bob.drain()

    assert (seen[0], seen[-1]) == (("incoming", "ended"), ("ended", "ended"))
    assert bob.calls == {}


@simulated
async def test_frames_that_have_piled_up_are_read_without_a_turn_of_the_loop(world):
    call, far = await world.connect(*await world.pair())
    await asyncio.sleep(1)
    frames, turns = call.audio(), []
    await anext(frames)
    speaking = asyncio.create_task(far.send_audio(numbered(550)))
    await asyncio.sleep(0)

    world.application.block(12)
    await speaking
    await asyncio.sleep(0.01)
    world.application.call_soon(turns.append, "a turn")
    heard = b"".join([await anext(frames) for _ in range(590)])

    assert numbers_in(heard) == list(range(550)) and not turns


@simulated
async def test_an_iterator_is_read_far_enough_ahead_for_a_block_of_two_seconds(world):
    call, far = await world.connect(*await world.pair())
    await asyncio.sleep(1)

    async def chunks():
        for number, chunk in enumerate(np.split(numbered(400), 80)):
            if number in (30, 60):
                world.application.block(2)
            yield chunk

    async def listen():
        return b"".join([frame async for frame in far.audio()])

    listening, began = asyncio.create_task(listen()), world.loop.time()
    assert await call.send_audio(chunks())

    assert world.loop.time() - began == pytest.approx(8, abs=0.05)
    await call.hangup()
    assert numbers_in(await listening) == list(range(400))
