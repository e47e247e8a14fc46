"""Real threads, loops and sockets."""

import asyncio
import json
import signal
import sys
import threading
import time
from subprocess import PIPE

import numpy as np
import pytest

from sipua import Conference, Config, NetworkError, UsageError, UserAgent
from tests.audio import both_hear, numbered, numbers_in, write_wav
from tests.lab.process import CHECKOUT
from tests.sipua.boundary.caller import SETTINGS

both_modes = pytest.mark.parametrize("thread", [False, True], ids=["loop", "thread"])


def agent(thread, **settings):
    return UserAgent(Config.load(overrides=SETTINGS | settings), thread=thread)


async def connect(alice, bob):
    call = alice.dial(f"sip:bob@{bob.listen}")
    far = await anext(bob.incoming())
    await far.answer()
    await call.wait_answered()
    await asyncio.gather(call.wait_connected(), far.wait_connected())
    return call, far


def python(*arguments):
    return asyncio.create_subprocess_exec(
        sys.executable, *arguments, cwd=CHECKOUT, stdout=PIPE, stderr=PIPE
    )


def our_threads():
    return [thread for thread in threading.enumerate() if thread.name == "sipua"]


def longest_gap(numbers):
    return max(np.diff(numbers)) - 1


@both_modes
async def test_a_loop_that_sleeps_a_second_at_a_time(thread, tmp_path):
    async with asyncio.timeout(60), agent(thread) as bob:
        caller = await python("-m", "tests.sipua.boundary.caller", f"sip:b@{bob.listen}", "150")
        call = await anext(bob.incoming())

        async def listen():
            return b"".join([frame async for frame in call.audio()])

        listening = asyncio.create_task(listen())
        playing = asyncio.create_task(call.play(write_wav(tmp_path / "a.wav", numbered(400))))
        await call.answer()
        await call.wait_connected()
        await asyncio.sleep(0.3)
        while call.state != "ended":
            time.sleep(1)
            await asyncio.sleep(0)
        ours, theirs = numbers_in(await listening), json.loads((await caller.communicate())[0])
        assert not await playing

    # On a busy machine the caller is itself late now and then, and a frame is smoothed over that.
    assert ours == sorted(ours) and len(ours) >= 145 and ours[-1] == 149
    assert (call.stats.packets_lost, call.stats.packets_late) == (0, 0)
    if thread:
        assert len(theirs) >= 130 and longest_gap(theirs) <= 3
    else:
        assert len(theirs) < 100
        assert "loop-stalled" in [finding.code for finding in call.ended.findings]


async def test_a_greeting_that_comes_with_the_answer_while_the_caller_is_held_up():
    async with agent(False, **{"ice.mode": "off"}) as alice, agent(True) as bob:
        call = alice.dial(f"sip:bob@{bob.listen}")
        far = await anext(bob.incoming())

        async def listen():
            return b"".join([frame async for frame in call.audio()])

        listening = asyncio.create_task(listen())
        speaking = asyncio.create_task(far.send_audio(numbered(40)))
        await asyncio.sleep(0.05)
        await far.answer()
        time.sleep(1)
        await speaking
        await far.hangup()

        assert len(numbers_in(await listening)) >= 37


@pytest.mark.parametrize("kind", ["asyncio", "uvloop"])
def test_no_loop_is_touched_from_the_wrong_side(tmp_path, caplog, monkeypatch, kind):
    """In debug mode, a loop raises an error when it is used from another thread."""
    listeners, hooks = set(), set()
    pytest.importorskip(kind)
    if kind == "asyncio":
        monkeypatch.setitem(sys.modules, "uvloop", None)

    async def main():
        async with agent(True) as alice, agent(True) as bob:
            assert type(alice._loop).__module__.startswith(kind)
            alice._loop.set_debug(True)
            alice.on("*", lambda _: listeners.add(threading.current_thread()))
            alice.intercept(lambda _: hooks.add(threading.current_thread().name))
            (call, far), (second, _) = await connect(alice, bob), await connect(alice, bob)
            recording = await far.record(tmp_path / "a.wav")
            conference = Conference()
            conference.add(call)
            conference.add(second)

            async def chunks():
                listeners.add(threading.current_thread())
                yield bytes(640)
                raise KeyError("the source's own")

            with pytest.raises(KeyError, match="own"):
                await call.send_audio(chunks())
            assert await call.mark()
            assert await both_hear(call, far, 0.5, seconds=0.2)
            await call.send_dtmf("1")
            await call.hold()
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(call.bridge(second), 0.05)
            await recording.stop()
            assert len(our_threads()) == 1
        assert (await far.wait_ended()).reason and conference.calls == []
        assert call.state == "ended" and not await call.send_audio(bytes(320))

    asyncio.run(main(), debug=True)

    assert listeners == {threading.main_thread()} and hooks == {"sipua"}
    assert not our_threads()
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


@both_modes
async def test_use_from_another_thread(thread):
    async with agent(thread) as alice, agent(thread) as bob:
        call, _ = await connect(alice, bob)
        loop = asyncio.get_running_loop()

        for misuse in (
            call.interrupt,
            lambda: call.on("dtmf", print),
            lambda: alice.dial("sip:x@127.0.0.1"),
            lambda: Conference().add(call),
            lambda: asyncio.run(call.hold()),
            lambda: asyncio.run(alice.close()),
            lambda: asyncio.run(read(call.audio())),
            lambda: asyncio.run(read(alice.incoming())),
        ):
            with pytest.raises(UsageError, match="run_coroutine_threadsafe"):
                await asyncio.to_thread(misuse)
        assert await asyncio.to_thread(lambda: call.state) == "answered"
        await asyncio.to_thread(
            lambda: asyncio.run_coroutine_threadsafe(call.hangup(), loop).result()
        )


async def read(iterator):
    await anext(iterator)


@both_modes
def test_use_from_a_second_run(thread):
    async def main():
        async with agent(thread) as alice, agent(thread) as bob:
            return (await connect(alice, bob))[0]

    call = asyncio.run(main())

    with pytest.raises(UsageError, match=r"hold\(\) was used .* within one asyncio.run"):
        asyncio.run(call.hold())
    assert call.state == "ended" and call.trace and call.header("to")


async def test_calls_on_different_threads_are_not_joined():
    async with agent(True) as alice, agent(False) as bob:
        call, far = await connect(alice, bob)
        conference = Conference()
        conference.add(call)

        with pytest.raises(UsageError, match="to both or to neither"):
            conference.add(far)
        for joining in (call.bridge, call.transfer):
            with pytest.raises(UsageError, match="to both or to neither"):
                await joining(far)


async def test_a_call_can_be_logged_while_the_thread_waits_for_the_log():
    async with agent(True) as alice, agent(True) as bob:
        call, released = (await connect(alice, bob))[0], threading.Event()
        outcome = []
        alice._loop.call_soon_threadsafe(lambda: outcome.append(released.wait(5)))

        assert "answered" in repr(call)
        released.set()

    assert outcome == [True]


async def test_the_thread_outlives_a_hook_that_exits(caplog):
    async with agent(True) as alice:
        alice._loop.call_soon_threadsafe(sys.exit)

        assert alice.listen and alice.calls == {}
    assert "cannot end the program" in caplog.text


async def test_a_failed_start_leaves_no_thread():
    async with agent(False) as first:
        with pytest.raises(NetworkError):
            await agent(True, **{"sip.listen": first.listen}).start()

    assert not our_threads()


def test_a_close_that_the_end_of_the_run_cancels_leaves_no_thread():
    async def main():
        await (alice := agent(True)).start()
        return asyncio.create_task(alice.close())

    asyncio.run(main())

    assert not our_threads()


def test_a_listener_that_is_busy_with_the_cores_at_the_end_of_the_run_leaves_no_thread():
    async def main():
        await (alice := agent(True)).start()
        call, _ = await connect(alice, alice)
        call.on("ended", lambda _: alice._sides.cross(lambda: asyncio.sleep(0.2)))

    asyncio.run(main())

    assert not our_threads()


PROGRAM = """
import asyncio, sys, time
from sipua import Config, UserAgent

async def main():
    agent = UserAgent(Config.load(overrides={"sip.listen": "127.0.0.1:0"}), thread=True)
    await agent.start()
    await agent.call(sys.argv[1])
    print(flush=True)
    if sys.argv[2] == "Ctrl-C":
        async with asyncio.timeout(60):
            await agent.drain()

asyncio.run(main())
"""


@pytest.mark.parametrize("end", ["return", "Ctrl-C"])
async def test_a_program_that_ends_without_closing_its_agent_says_bye(end):
    async with asyncio.timeout(60), agent(False) as bob:
        program = await python("-c", PROGRAM, f"sip:bob@{bob.listen}", end)
        call = await anext(bob.incoming())
        await call.answer()
        await program.stdout.readline()
        if end == "Ctrl-C":
            program.send_signal(signal.SIGINT)
        _, errors = await program.communicate()

        assert not (await call.wait_ended()).failed
    assert errors.endswith(b"KeyboardInterrupt\n") if end == "Ctrl-C" else not errors
