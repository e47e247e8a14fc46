"""`ice.aio` leaves nothing behind, wherever it is cancelled, on asyncio's loop and on uvloop."""

import asyncio
import gc
import itertools
import os
from types import SimpleNamespace

import pytest

from ice import IceConfig, TurnServer
from ice.aio import Transport
from ice.aio.network import SystemNetwork
from ice.environment import Tls
from tests.sim import turn_server

HERE = "127.0.0.1"

pytestmark = pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs /proc")


@pytest.fixture(params=["asyncio", "uvloop"])
def run(request):
    """Runs a coroutine, and fails on anything that the loop had to log."""
    factory = pytest.importorskip("uvloop").new_event_loop if request.param == "uvloop" else None
    faults = []
    with asyncio.Runner(loop_factory=factory) as runner:
        runner.get_loop().set_exception_handler(lambda _, context: faults.append(context))
        yield runner.run
        gc.collect()
    assert not faults


def descriptors():
    """Of sockets. libuv opens a spare file when it likes."""
    with os.scandir("/proc/self/fd") as entries:
        return sum(os.readlink(entry.path).startswith("socket:") for entry in entries)


async def turns(count):
    for _ in range(count):
        await asyncio.sleep(0)


def start_turn_server(network):
    """The simulator's server on loopback, at a free port."""

    def bind(address, receive):
        return network.bind((HERE, 0), receive)

    loop = SimpleNamespace(loop=asyncio.get_running_loop())
    host = SimpleNamespace(ip=HERE, internet=loop, bind=bind, listen=lambda *_: None)
    server = turn_server.TurnServer(host)
    uri = f"turn:{HERE}:{server._udp.address[1]}?transport=udp"
    return server, TurnServer(uri, "u", server.password)


async def exchange(config):
    async with (
        Transport(config, initiating=True, towards=HERE) as one,
        Transport(config, initiating=False, towards=HERE) as other,
    ):
        offer, answer = await one.gather(), await other.gather()
        async with asyncio.TaskGroup() as group:
            group.create_task(one.connect(answer))
            group.create_task(other.connect(offer))
        one.send(b"hello")
        assert await other.receive() == b"hello"


class Cancelled:
    """Cancels a coroutine at its nth await that suspends."""

    def __init__(self, coroutine, nth):
        self._coroutine, self._nth = coroutine, nth

    def __await__(self):
        resume, value = self._coroutine.send, None
        for count in itertools.count():
            try:
                future = resume(value)
            except StopIteration:
                return
            if count == self._nth:
                asyncio.current_task().cancel()
            try:
                resume, value = self._coroutine.send, (yield future)
            except asyncio.CancelledError as error:
                resume, value = self._coroutine.throw, error


async def cancelled_at(nth, coroutine):
    """Whether it got that far."""

    async def body():
        await Cancelled(coroutine, nth)

    task = asyncio.create_task(body())
    await asyncio.wait([task])
    return task.cancelled() or task.result()


@pytest.mark.parametrize("path", ["udp", "tcp", "relay"])
def test_cancelling_at_each_await(run, path):
    async def main():
        network = SystemNetwork()
        server, turn = start_turn_server(network)
        config = {
            "udp": IceConfig(),
            "tcp": IceConfig(udp=False),
            "relay": IceConfig(turn=(turn,), relay_only=True),
        }[path]
        await exchange(config)
        before = descriptors(), asyncio.all_tasks()
        for nth in itertools.count():
            if not await cancelled_at(nth, exchange(config)):
                break
            assert not server.allocations, nth
            assert (descriptors(), asyncio.all_tasks()) == before, nth
        assert nth >= 4
        server._udp.close()

    run(main())


def test_cancelling_close_while_an_allocation_is_being_made(run):
    async def main():
        network = SystemNetwork()
        server, turn = start_turn_server(network)
        before, allocated, serve = descriptors(), asyncio.Event(), server._receive

        def receive(data, client, reply):
            serve(data, client, lambda d: asyncio.get_running_loop().call_later(0.02, reply, d))
            if server.allocations:
                allocated.set()

        server._receive = receive
        config = IceConfig(turn=(turn,), relay_only=True)
        transport = Transport(config, initiating=True, towards=HERE)
        gathering = asyncio.create_task(transport.gather())
        await allocated.wait()
        gathering.cancel()

        assert await cancelled_at(0, transport.close())

        assert not server.allocations and descriptors() == before
        server._udp.close()

    run(main())


@pytest.mark.parametrize("tls", [None, Tls("localhost")], ids=["tcp", "tls"])
def test_closing_a_connection_at_each_turn_of_the_loop(run, tls, monkeypatch):
    async def without_a_thread(function, *arguments):
        return function(*arguments)

    monkeypatch.setattr(asyncio, "to_thread", without_a_thread)  # so that the turns are the same

    async def main():
        gc.collect()
        before = descriptors(), asyncio.all_tasks()
        for count in range(12):
            network, connections = SystemNetwork(), []
            listener = network.listen((HERE, 0), connections.append)
            connections.append(network.connect(HERE, listener.address, tls))
            await turns(count)
            for item in (listener, *connections):
                item.close()
            async with asyncio.timeout(10):  # each must end by itself, not by the deadline
                await network._registry.empty.wait()
            assert (descriptors(), asyncio.all_tasks()) == before, count

    run(main())
