"""The programs in examples/, each called as a person would."""

import asyncio
import runpy

import pytest

from tests.audio import both_hear, frames_with, listen, seconds_of, tone, write_wav
from tests.lab.process import CHECKOUT
from tests.sim import simulated


async def call_example(world, name, *arguments):
    alice, service = await world.pair()
    serve = runpy.run_path(CHECKOUT / f"examples/{name}.py")["serve"]
    world.serving = asyncio.create_task(serve(service, *arguments))
    return await alice.call("bob")


@simulated
async def test_answering_machine(world, tmp_path):
    (folder := tmp_path / "messages").mkdir()
    call = await call_example(
        world, "answering_machine", write_wav(tmp_path / "g.wav", tone(700, 2)), folder
    )

    assert frames_with(700, await listen(call, 2.5)).sum() >= 99
    await call.send_audio(tone(440, 3))
    await asyncio.sleep(1)
    await call.hangup()
    await asyncio.sleep(1)

    (message,) = folder.iterdir()
    assert seconds_of(440, message) == pytest.approx(3, abs=0.05)


@simulated
async def test_dtmf_menu(world, tmp_path):
    support = await world.phone("support")
    call = await call_example(
        world, "dtmf_menu", write_wav(tmp_path / "p.wav", tone(700, 20)), "sales", "support"
    )
    assert frames_with(700, await listen(call, 1))[10:].all()

    await call.send_dtmf("9,2")

    await (answered := await support.next_call()).answer()
    assert world.loop.time() < 4
    await asyncio.sleep(1)
    assert await both_hear(call, answered)


@simulated
async def test_voice_bot_can_be_interrupted(world):
    call = await call_example(world, "voice_bot")
    await call.send_audio(tone(440, 6))
    assert frames_with(440, await listen(call, 2))[-40:].all(), "it has begun to repeat it"

    await call.send_audio(tone(700, 0.2))

    heard = await listen(call, 3)
    assert not frames_with(440, heard)[10:].any()
    assert frames_with(700, heard).sum() >= 8
