"""A service on loopback in the test's own process, and a client for it."""

import asyncio
import re
from contextlib import AsyncExitStack
from functools import cache

import aiohttp
import pytest
from jsonschema import Draft202012Validator

from sipua import Config, UserAgent
from sipua.server.config import ServerConfig
from sipua.server.http import HttpServer
from sipua.server.routes.operations import all_routes
from sipua.server.service import Service
from sipua.server.web.openapi import document

TOKEN = "sesame/+="
BEARER = {"Authorization": f"Bearer {TOKEN}"}
LOOPBACK = {"sip.listen": "127.0.0.1:0"}


@cache
def openapi():
    return document(all_routes())


def check_schema(value, content):
    schema = content["application/json"]["schema"] | {"components": openapi()["components"]}
    Draft202012Validator(schema).validate(value)


def check_documented(response, body, result):
    """Hold a response, and the body of a request that has worked, to the OpenAPI document."""
    for template, operations in openapi()["paths"].items():
        operation = operations.get(response.method.lower())
        if operation and re.fullmatch(re.sub(r"{\w+}", "[^/]+", template), response.url.raw_path):
            break
    else:
        return
    responses = operation["responses"]
    assert str(response.status) in responses or response.status >= 400
    promised = responses.get(str(response.status), responses["default"])
    if "$ref" in promised:
        promised = openapi()["components"]["responses"][promised["$ref"].rpartition("/")[2]]
    assert all(name in response.headers for name in promised.get("headers", ()))
    if "content" in promised:
        assert {response.content_type, response.content_type.split("/")[0] + "/*"} & {
            *promised["content"]
        }
    if response.content_type == "application/json":
        check_schema(result, promised["content"])
    if response.ok and body is not None:
        check_schema(body, operation["requestBody"]["content"])


class Client:
    """Makes requests, and checks each exchange against the OpenAPI document."""

    def __init__(self, session, url):
        self.session, self.url = session, url
        self.service = self.events = self.response = None

    async def __call__(self, line, body=None, *, status=200, headers=BEARER, **options):
        method, path = line.split()
        async with self.session.request(
            method, self.url + path, json=body, headers=headers, **options
        ) as response:
            is_json = response.content_type == "application/json"
            result = await (response.json() if is_json else response.text())
        self.response = response
        assert response.status == status, result
        check_documented(response, body, result)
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
