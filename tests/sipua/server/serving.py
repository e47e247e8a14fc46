"""A service on loopback in the test's own process, and a client for it."""

import asyncio
from contextlib import AsyncExitStack

import aiohttp
import pytest

from sipua import Config, UserAgent
from sipua.server.config import ServerConfig
from sipua.server.http import HttpServer
from sipua.server.service import Service

TOKEN = "sesame/+="
BEARER = {"Authorization": f"Bearer {TOKEN}"}
LOOPBACK = {"sip.listen": "127.0.0.1:0"}


class Client:
    def __init__(self, session, url):
        self.session, self.url = session, url
        self.service = self.events = self.response = None

    async def __call__(self, line, body=None, *, status=200, headers=BEARER, **options):
        method, path = line.split()
        async with self.session.request(
            method, self.url + path, json=body, headers=headers, **options
        ) as self.response:
            is_json = self.response.content_type == "application/json"
            result = await (self.response.json() if is_json else self.response.text())
        assert self.response.status == status, result
        return result

    async def refused(self, line, body=None, *, status, **options):
        failure = await self(line, body, status=status, **options)
        assert failure["message"]
        return failure["cause"]

    def socket(self, path, headers=BEARER, **options):
        return self.session.ws_connect(self.url + path, headers=headers, **options)

    async def event(self, name):
        while (event := await self.events.receive_json(timeout=20))["event"] != name:
            pass
        return event

    async def call(self, peer):
        """An answered call: its path in the API, and its other end."""
        placed = await self("POST /calls", {"target": f"sip:bob@{peer.listen}"}, status=201)
        far = await anext(peer.incoming())
        await far.answer()
        await self.service.calls.find(placed["id"]).call.wait_answered()
        await self.service.calls.find(placed["id"]).call.wait_connected()
        return f"/calls/{placed['id']}", far


@pytest.fixture
async def stack():
    async with AsyncExitStack() as stack:
        yield stack


@pytest.fixture
def agent(stack):
    def start(settings=None):
        config = Config.load(overrides=LOOPBACK | (settings or {}))
        return stack.enter_async_context(UserAgent(config))

    return start


@pytest.fixture
def serve(stack, caplog):
    async def start(settings=None, agents=1, thread=False):
        def load():  # A reload finds what the test has changed in `settings`.
            ours = {"http.listen": "127.0.0.1:0", "http.token": TOKEN}
            return ServerConfig.load(overrides=LOOPBACK | ours | (settings or {}))

        config, told = load(), []
        sides = [UserAgent(side, thread=thread) for side in config.sides() * agents]
        service = Service(config, sides, load)
        service.listeners.append(told.append)
        http = HttpServer(service)
        stack.push_async_callback(http.close)
        stack.push_async_callback(service.close)
        url = await http.start()
        await service.start(url)
        api = Client(await stack.enter_async_context(aiohttp.ClientSession()), url)
        api.service, api.told = service, told
        api.events = await stack.enter_async_context(api.socket("/events"))
        return api

    yield start
    assert [r.getMessage() for r in caplog.get_records("call") if r.levelname != "INFO"] == []


async def raw(stack, api, data=b""):
    host, port = api.url.removeprefix("http://").split(":")
    reader, writer = await asyncio.open_connection(host, port)
    stack.callback(writer.close)
    writer.write(data)
    return reader
