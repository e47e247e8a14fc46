"""Mute, our own seat in a conference, and the ring timeout."""

import asyncio

import numpy as np
import pytest

from sipua import CallEndedError, CallError, Conference, UsageError
from tests.audio import listen, share_heard, tone
from tests.sim import simulated

PITCHES = 400, 700, 1000


async def pitches_heard(listener, rate=8000):
    """Those that are there, unbroken, for the second second."""
    spectrum = np.abs(np.fft.rfft((await listen(listener, 2, rate))[-rate:])) / (rate / 2)
    assert not any(100 < spectrum[pitch] < 7000 for pitch in PITCHES)
    return {pitch for pitch in PITCHES if spectrum[pitch] >= 7000}


async def stop(*tasks):
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


@simulated
async def test_mute_silences_every_stream_and_lets_keys_pass(world):
    alice, bob = await world.pair()
    one, other = await world.connect(alice, bob)
    one.mute()
    one.mute()
    added = await one.add_stream()

    assert one.muted and one.streams == [0, added]
    assert await share_heard(one, other) == await share_heard(one, other, stream=added) == 0
    assert await share_heard(other, one) == 1
    await one.send_dtmf("5")
    assert (await bob.event("dtmf")).digit == "5"
    one.unmute()
    assert await share_heard(one, other) == await share_heard(one, other, stream=added) == 1
    assert (len(alice.events("muted")), len(alice.events("unmuted"))) == (1, 1)
    await one.hangup()
    assert one.ended.findings == (await other.wait_ended()).findings == ()
    with pytest.raises(CallEndedError):
        one.mute()


@simulated
async def test_what_was_said_while_muted_is_never_sent(world):
    one, other = await world.connect(*await world.pair())
    await one.wait_connected()
    one.mute()
    hearing = asyncio.create_task(listen(other, 2))

    await one.send_audio(tone(440, 0.5), live=True)
    await one.send_audio(tone(700, 1))
    await one.wait_sent()
    one.unmute()

    assert np.abs(await hearing).max() < 100


@simulated
async def test_a_muted_call_still_hears_the_call_that_it_is_bridged_with(world):
    hub = await world.phone("hub")
    bob, to_bob = await world.connect(await world.phone("bob"), hub)
    carol, to_carol = await world.connect(await world.phone("carol"), hub)
    to_bob.mute()
    jobs = to_bob.bridge(to_carol), to_bob.send_audio(tone(400, 9)), carol.send_audio(tone(700, 9))
    tasks = [asyncio.create_task(job) for job in jobs]

    assert await pitches_heard(bob) == {700}
    await stop(*tasks)


@pytest.mark.parametrize("rate", [8000, 11025, 48000])
@simulated
async def test_we_take_part_in_a_conference(world, rate):
    hub, conference = await world.phone("hub", media__codecs=["PCMU", "G722"]), Conference()
    bob, to_bob = await world.connect(await world.phone("bob"), hub)
    carol, to_carol = await world.connect(await world.phone("carol", media__codecs="G722"), hub)
    assert [frame async for frame in conference.audio()] == []
    conference.add(to_bob)
    conference.add(to_carol)
    jobs = [bob.send_audio(tone(400, 20)), carol.send_audio(tone(700, 20))]
    jobs.append(conference.send_audio(tone(1000, 20, rate), rate))
    tasks = [asyncio.create_task(job) for job in jobs]

    heard = await asyncio.gather(pitches_heard(conference, rate), *map(pitches_heard, (bob, carol)))
    assert heard == [{400, 700}, {700, 1000}, {400, 1000}]
    conference.remove(to_bob)
    assert await pitches_heard(conference, rate) == {700}
    listening = asyncio.create_task(listen(conference, 100))
    await asyncio.sleep(1)
    await carol.hangup()
    assert len(await listening) < 2 * 8000
    await stop(*tasks)


@simulated
async def test_a_call_rings_no_longer_than_its_timeout(world):
    alice, bob = await world.pair()
    answered, _ = await world.connect(alice, bob, timeout=3)
    start = world.loop.time()

    with pytest.raises(CallError, match="nobody answered within 7 s") as failure:
        await alice.call(bob.uri, timeout=7)

    assert (failure.value.cause, world.loop.time() - start) == ("no-answer", pytest.approx(7, 0.01))
    assert (await bob.event("ended")).reason == "cancelled"
    assert answered.state == "answered"
    for wrong in (0, -1, float("nan"), float("inf"), "7"):
        with pytest.raises(UsageError, match="timeout"):
            alice.dial(bob.uri, timeout=wrong)
