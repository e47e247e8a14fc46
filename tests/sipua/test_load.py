"""The load generator, on the made-up clock."""

import asyncio
import itertools
from contextlib import asynccontextmanager, suppress

import pytest

from rtp import Kind, classify
from sipua import CallEndedError, UsageError
from sipua.cli.commands.load_runner import in_words
from sipua.load import Load, Percentiles, _percentiles
from tests.audio import frames_with, listen, tone
from tests.sim import Conditions, simulated


@asynccontextmanager
async def serving(phone, *behaviours):
    """Each call that rings gets the next of `behaviours`."""

    async def behave(behaviour, call):
        with suppress(CallEndedError):
            await behaviour(call)

    async def serve():
        turns = itertools.cycle(behaviours)
        async for call in phone.incoming():
            group.create_task(behave(next(turns), call))

    async with asyncio.TaskGroup() as group:
        task = group.create_task(serve())
        yield
        task.cancel()


async def answer(call):
    await call.answer()


async def ignore(call):
    pass


def answer_after(seconds):
    async def behaviour(call):
        await asyncio.sleep(seconds)
        await call.answer()

    return behaviour


def causes(figures):
    return [(failure.cause, failure.count) for failure in figures.failures]


def test_percentiles_are_by_nearest_rank():
    assert _percentiles(range(200, 0, -1)) == Percentiles(100, 180, 198, 200)
    assert _percentiles([7]) == Percentiles(7, 7, 7, 7)
    assert _percentiles([]) is None


@pytest.mark.parametrize("name", ["calls", "rate", "duration", "timeout"])
@pytest.mark.parametrize("value", [0, float("nan"), float("inf")])
def test_numbers_must_be_positive(name, value):
    with pytest.raises(UsageError, match=name):
        Load("sip:bob@192.0.2.1", **{"calls": 1, "rate": 1, "duration": 1, name: value})


@simulated
async def test_slow_answers_are_measured_and_do_not_slow_the_rate(world):
    alice, bob = await world.pair("port-restricted", "port-restricted", stun=True)
    starts = []
    load = Load(
        bob.uri, calls=5, rate=4, duration=1, on_call=lambda _: starts.append(world.loop.time())
    )

    async with serving(bob, *[answer_after(1)] * 4, answer_after(3)):
        figures = await load.run(alice)

    assert [start - starts[0] for start in starts] == pytest.approx([0, 0.25, 0.5, 0.75, 1])
    assert (figures.succeeded, figures.achieved_rate, figures.most_at_once) == (5, 4, 5)
    assert 1000 < figures.setup_ms.p50 < 1500 and 3000 < figures.setup_ms.max < 3500
    assert 0 < figures.first_audio_ms.p50 - figures.setup_ms.p50 < 500
    assert figures.packets_sent == pytest.approx(5 * 50, abs=10)
    assert (figures.loss_percent, alice.calls) == (0, {})
    assert "fell behind" not in "".join(in_words(figures))


@simulated
async def test_a_generator_that_falls_behind_says_so(world, monkeypatch):
    alice, bob = await world.pair()
    sleep = asyncio.sleep

    async with serving(bob, answer):
        with monkeypatch.context() as patch:
            patch.setattr(asyncio, "sleep", lambda seconds: sleep(max(seconds, 0.5)))
            figures = await Load(bob.uri, calls=3, rate=10, duration=0.5).run(alice)

    assert (figures.rate, figures.achieved_rate) == (10, 2)
    assert "fell behind" in "".join(in_words(figures))


@simulated
async def test_the_peer_hears_a_tone_and_may_hang_up_first(world):
    alice, bob = await world.pair()
    heard = []

    async def listen_and_leave(call):
        await call.answer()
        heard.extend(frames_with(440, await listen(call, 3)))
        await call.hangup()

    async with serving(bob, listen_and_leave):
        figures = await Load(bob.uri, calls=1, rate=1, duration=60).run(alice)

    assert all(heard[50:]) and len(heard) == 150
    assert (figures.succeeded, figures.ended_by_peer, figures.achieved_rate) == (1, 1, None)


@simulated
async def test_failures_are_grouped_with_the_commonest_first(world):
    alice, bob = await world.pair()

    async with serving(bob, lambda call: call.reject(486), ignore, answer, ignore):
        figures = await Load(bob.uri, calls=4, rate=1, duration=1, timeout=5).run(alice)

    assert causes(figures) == [("answer-timeout", 2), ("busy", 1)]
    assert (figures.succeeded, figures.failed, figures.interrupted) == (1, 3, 0)
    assert "486" in figures.failures[1].explanation


@pytest.mark.parametrize(
    ("srtp", "lost", "cause"),
    [("off", Kind.RTP, "no-audio-received"), ("dtls", Kind.DTLS, "media-path-timeout")],
)
@simulated
async def test_an_answered_call_without_audio_has_failed(world, srtp, lost, cause):
    alice, bob = await world.pair(media__srtp=srtp)
    deliver = alice.host.deliver

    def deliver_the_rest(source, destination, data):
        if classify(data) is not lost:
            deliver(source, destination, data)

    alice.host.deliver = deliver_the_rest
    async with serving(bob, answer):
        figures = await Load(bob.uri, calls=2, rate=1, duration=1, timeout=3).run(alice)

    assert causes(figures) == [(cause, 2)]
    assert figures.setup_ms and figures.first_audio_ms is figures.loss_percent is None


@pytest.mark.parametrize("timeout", [2, 60])
@simulated
async def test_an_ice_failure_is_counted_under_its_own_cause(world, timeout):
    alice, bob = await world.pair("symmetric", "symmetric", stun=True)

    async with serving(bob, answer):
        figures = await Load(bob.uri, calls=1, rate=1, duration=1, timeout=timeout).run(alice)

    assert causes(figures) == [("symmetric-nats", 1)]


@simulated
async def test_loss_is_counted(world):
    alice, bob = await world.pair()
    world.internet.conditions = Conditions(loss=0.1)

    async with serving(bob, answer):
        figures = await Load(bob.uri, calls=2, rate=1, duration=10).run(alice)

    assert 6 < figures.loss_percent < 14


async def echo(call):
    await call.answer()
    await call.bridge(call)


@pytest.mark.parametrize("delay", [0.01, 0.2])
@simulated
async def test_an_echo_is_heard_whole_and_timed(world, delay):
    alice, bob = await world.pair()
    world.internet.conditions = Conditions(delay=delay)

    async with serving(bob, echo):
        figures = await Load(bob.uri, calls=2, rate=5, duration=4).run(alice)

    assert (figures.succeeded, figures.echoed, figures.heard_percent) == (2, 2, 100)
    assert 0 <= figures.echo_delay_ms.p50 - 2000 * delay <= 140  # with two jitter buffers
    assert "came back on 2, with 100%" in "".join(in_words(figures))


@pytest.mark.parametrize("expected", [False, True])
@simulated
async def test_an_echo_with_holes_is_measured_and_fails_only_where_one_is_expected(world, expected):
    alice, bob = await world.pair()

    def blank(datagram):
        data = datagram.data
        in_a_hole = len(data) == 172 and int.from_bytes(data[2:4]) % 20 < 6
        return (
            data[:12] + b"\xff" * 160 if in_a_hole and datagram.source[0] == bob.host.ip else data
        )

    world.internet.tamper = blank
    async with serving(bob, echo):
        figures = await Load(bob.uri, calls=1, rate=1, duration=4, echo=expected).run(alice)

    assert causes(figures) == [("echo-damaged", 1)] * expected
    assert figures.packets_lost == 0 and 60 < figures.heard_percent < 90


@pytest.mark.parametrize(("expected", "failures"), [(False, []), (True, [("no-echo", 1)])])
@simulated
async def test_silence_fails_only_where_an_echo_is_expected(world, expected, failures):
    alice, bob = await world.pair()

    async with serving(bob, answer):
        figures = await Load(bob.uri, calls=1, rate=1, duration=3, echo=expected).run(alice)

    assert (causes(figures), figures.echoed, figures.heard_percent) == (failures, 0, None)


@simulated
async def test_a_peer_with_a_tone_like_ours_is_no_echo(world):
    alice, bob = await world.pair()

    async def hum(call):
        await call.answer()
        await call.send_audio(tone(440, 6))

    async with serving(bob, hum):
        figures = await Load(bob.uri, calls=1, rate=1, duration=5).run(alice)

    assert (figures.succeeded, figures.echoed) == (1, 0)


def test_an_echo_cannot_be_judged_without_the_tone():
    with pytest.raises(UsageError, match="echo"):
        Load("sip:bob@192.0.2.1", calls=1, rate=1, duration=1, tone=False, echo=True)


@pytest.mark.parametrize("calls", [3, 30])
@simulated
async def test_cancelling_hangs_up_and_keeps_the_figures(world, calls):
    alice, bob = await world.pair()
    load = Load(bob.uri, calls=calls, rate=1, duration=1.5)

    async with serving(bob, answer, ignore):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(load.run(alice), 2.8)

    figures = load.figures
    assert (figures.started, figures.succeeded, figures.interrupted) == (3, 1, 2)
    assert (figures.failures, alice.calls) == ([], {})


@simulated
async def test_calls_cancelled_at_any_stage_of_set_up_have_not_failed(world):
    alice, bob = await world.pair("port-restricted", "port-restricted", stun=True)
    load = Load(bob.uri, calls=30, rate=40, duration=5)

    async with serving(bob, answer):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(load.run(alice), 0.51)

    assert (load.figures.interrupted, load.figures.failures) == (21, [])
    assert load.figures.setup_ms
