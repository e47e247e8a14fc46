"""What the API refuses, and that no client harms a call."""

import asyncio
import os
import socket
from base64 import urlsafe_b64encode

import aiohttp
import pytest

from sipua.server import http
from sipua.server.routes.operations import all_routes
from sipua.server.web import routing
from sipua.testing import hears
from tests.audio import tone, write_wav
from tests.sipua.server import serving
from tests.sipua.server.serving import BEARER, TOKEN, raw

stack, agent, serve = serving.stack, serving.agent, serving.serve

HEAD = f"Host: localhost\r\nAuthorization: Bearer {TOKEN}\r\n"
UPGRADE = (
    "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
    f"Sec-WebSocket-Key: {'A' * 22}==\r\n"
)


async def test_every_route_but_five_needs_the_token(serve):
    api = await serve()
    public = [route.path for route in all_routes() if route.public]
    assert public == ["/", "/page/{name}", "/openapi.json", "/healthz", "/readyz"]

    for route in all_routes():
        line = f"{route.method} {route.path}".replace("/page/{name}", "/page/main.js")
        await api(line, headers={}, status=200 if route.public else 401)
    for wrong in (
        "Bearer",
        f"Bearer {TOKEN}x",
        f"Bearer {TOKEN[:-1]}",
        f"Basic {TOKEN}",
        "Bearer ü",
    ):
        await api("GET /calls", headers={"Authorization": wrong}, status=401)
    await api("GET /calls", headers={}, params={"token": TOKEN}, status=401)


async def test_every_route_is_closed_by_token_origin_and_host_before_it_acts(serve, agent):
    """The requests name a real call and conference, and a WebSocket's is a whole handshake."""
    api = await serve()
    call, _ = await api.call(await agent())
    room = await api("POST /conferences", {"calls": [call.rpartition("/")[2]]}, status=201)
    upgrade = dict(line.split(": ") for line in UPGRADE.splitlines())

    for route in all_routes():
        path = route.path.replace("/calls/{id}", call).replace("{id}", room["id"])
        for headers, status, cause in (
            (BEARER | {"Origin": "https://other.example.org"}, 403, "bad-origin"),
            (BEARER | {"Host": "other.example.org"}, 403, "bad-host"),
            *[({"Authorization": "Bearer wrong"}, 401, "unauthorized")] * (not route.public),
        ):
            given = headers | (upgrade if route.is_websocket else {})
            line = f"{route.method} {path}"
            assert await api.refused(line, headers=given, status=status) == cause, line
            assert not {"Sipua-Seq", "Access-Control-Allow-Origin"} & set(api.response.headers)

    state = await api(f"GET {call}")
    assert (state["state"], state["muted"], state["conference"]) == ("answered", False, room["id"])


async def test_the_page_has_a_strict_policy_and_serves_only_its_own_files(serve):
    api = await serve()

    assert "page/main.js" in await api("GET /", headers={})
    policy = api.response.headers["Content-Security-Policy"]
    assert "default-src 'none'" in policy and "trusted-types" in policy and "unsafe" not in policy
    for name, kind in (("worklet.js", "text/javascript"), ("style.css", "text/css")):
        await api(f"GET /page/{name}", headers={})
        assert api.response.content_type == kind
    for name in ("none.js", "index.html", "..%2Fconfig.py", "..%2Fpage%2Fmain.js", "%00.js"):
        assert await api.refused(f"GET /page/{name}", headers={}, status=404) == "no-file"


async def test_browsers_give_the_token_as_a_subprotocol(serve):
    api = await serve()
    bearer = "bearer." + urlsafe_b64encode(TOKEN.encode()).decode().rstrip("=")

    async with api.socket("/events", {}, protocols=["sipua", bearer]) as events:
        assert events.protocol == "sipua"
    for offered, status in ((["sipua", bearer + "A"], 401), (["sipua"], 401), ([bearer], 400)):
        with pytest.raises(aiohttp.WSServerHandshakeError) as refusal:
            await api.socket("/events", {}, protocols=offered)
        assert refusal.value.status == status
    await api("GET /calls", headers={"Sec-WebSocket-Protocol": bearer}, status=401)


async def test_host_and_origin(serve):
    app = "https://app.example.org"
    api = await serve({"http.hosts": "Phone.example.org", "http.origins": app})

    for host in ("localhost:1", "[::1]:80", "phone.example.ORG"):
        await api("GET /calls", headers=BEARER | {"Host": host, "Origin": f"https://{host}"})
    for host in ("other.example.org", "127.0.0.1.example.org", "localhost.example.org:80"):
        assert await api.refused("GET /", headers={"Host": host}, status=403) == "bad-host"
    for origin in ("null", "http://127.0.0.1:1", f"{app}.example.net", ""):
        for line in ("GET /calls", "GET /events", "OPTIONS /calls"):
            headers = BEARER | {"Origin": origin}
            assert await api.refused(line, headers=headers, status=403) == "bad-origin"
            assert "Access-Control-Allow-Origin" not in api.response.headers
    asking = {"Origin": app, "Access-Control-Request-Method": "POST"}
    await api("OPTIONS /calls", headers=asking, status=204)
    assert api.response.headers["Access-Control-Allow-Origin"] == app


async def test_files_stay_within_the_folder(serve, agent, tmp_path):
    folder, bob = tmp_path / "sounds", await agent()
    folder.mkdir()
    outside = write_wav(tmp_path / "sounds.wav", tone(440, 1))
    (folder / "link.wav").symlink_to(outside)
    (folder / "dangling.wav").symlink_to(tmp_path / "new.wav")
    (folder / "up").symlink_to(tmp_path)
    (folder / "loop").symlink_to("loop")
    os.mkfifo(folder / "pipe")
    api, closed = await serve({"http.files": str(folder)}), await serve()
    (path, _), (other, _) = await api.call(bob), await closed.call(bob)

    leading_out = "../sounds.wav", str(outside), "link.wav", "dangling.wav", "up/new.wav", "..\\a"
    for verb, statuses in (("play", (404, 404, 404, 400)), ("record", (409, 409, 400, 400))):
        for name in (*leading_out, "."):
            cause = await api.refused(f"POST {path}/{verb}", {"file": name}, status=403)
            assert cause == "outside-folder"
        for name, status in zip(("pipe", "loop", "n" * 999, "a\0"), statuses, strict=True):
            await api(f"POST {path}/{verb}", {"file": name}, status=status)
        cause = await closed.refused(f"POST {other}/{verb}", {"file": "a.wav"}, status=403)
        assert cause == "no-folder"
    assert sorted(tmp_path.iterdir()) == [folder, outside]


async def test_bad_input_is_named(serve, agent):
    api, bob = await serve(), await agent()
    path, _ = await api.call(bob)
    target = f"sip:bob@{bob.listen}"

    for line, body, words in (
        ("POST /calls", {}, "target"),
        ("POST /calls", [], "object"),
        ("POST /calls", {"target": 5}, "target"),
        ("POST /calls", {"target": "bob"}, "bob"),
        ("POST /calls", {"target": target, "colour": 1}, "colour"),
        ("POST /calls", {"target": target, "codec": "G729"}, "G729"),
        ("POST /calls", {"target": target, "account": "nobody"}, "nobody"),
        ("POST /calls", {"target": target, "headers": {"X-A": "1\r\nVia: 2"}}, "X-A"),
        ("POST /accounts", {"uri": "alice"}, "no user"),
        (f"POST {path}/reject", {"status": 200}, "status"),
        (f"DELETE {path}?q850=many", None, "q850"),
        (f"GET {path}/audio?rate=47999", None, "rate"),
        (f"GET {path}/audio", None, "WebSocket"),
    ):
        assert words in (await api(line, body, status=400))["message"]
    for data in (b"{", b'{"target": "\xff"}', b'{"target": "\\ud800"}', b"[" * 60_000):
        assert await api.refused("POST /calls", data=data, status=400) == "usage"
    assert await api.refused("POST /calls", data=b" " * 70_000, status=413) == "too-large"
    assert await api.refused("PUT /calls", status=405) == "bad-method"
    for message in ("text", b"odd"):
        async with api.socket(f"{path}/audio") as audio:
            await (audio.send_str if message == "text" else audio.send_bytes)(message)
            async for _ in audio:
                pass
        assert audio.close_code == aiohttp.WSCloseCode.UNSUPPORTED_DATA
    assert [call["state"] for call in await api("GET /calls")] == ["answered"]


async def test_malformed_http_is_not_logged(serve, stack):
    api = await serve()
    chunked = f"POST /calls HTTP/1.1\r\n{HEAD}Transfer-Encoding: chunked\r\n\r\nzz\r\n"

    for request in (f"GET /calls HTTP/1.1\r\n{HEAD}\0\r\n\r\n", "GET / HTTP/1.0\r\n\r\n", chunked):
        reader = await raw(stack, api, request.encode())
        assert b" 400 " in await reader.readline()


async def test_connections_are_bounded_in_number_and_time(serve, stack, monkeypatch):
    api = await serve({"http.max_connections": 2})
    async with api.socket("/events"):
        assert await api.refused("GET /healthz", status=503) == "full"

    api = await serve()
    monkeypatch.setattr(http, "PATIENCE", 0.05)
    silent = await raw(stack, api, b"GET / HT")
    assert await silent.read() == b""
    monkeypatch.undo()
    monkeypatch.setattr(routing, "PATIENCE", 0.05)
    slow = await raw(
        stack, api, f"POST /calls HTTP/1.1\r\n{HEAD}Content-Length: 9\r\n\r\n".encode()
    )
    assert b" 408 " in await slow.readline()


@pytest.mark.parametrize("route", ["/events", "{call}/audio?rate=96000"])
async def test_slow_client_is_cut_off_and_the_call_goes_on(serve, agent, route):
    api, loop = await serve({"http.max_lag": 0.1}), asyncio.get_running_loop()
    path, far = await api.call(await agent())
    await api.events.close()
    told = asyncio.Queue()
    api.service.listeners.append(lambda e: e["event"] == "error" and told.put_nowait(e))

    with socket.socket() as deaf:
        deaf.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        deaf.connect(("127.0.0.1", int(api.url.rpartition(":")[2])))
        deaf.sendall(f"GET {route.format(call=path)} HTTP/1.1\r\n{HEAD}{UPGRADE}\r\n".encode())
        deaf.setblocking(False)
        async with asyncio.timeout(20):
            assert b" 101 " in await loop.sock_recv(deaf, 20)
            for _ in range(1000):
                api.service.tell("message", text="x" * 1000)
            assert (await told.get())["cause"] == "slow-client"
            while await loop.sock_recv(deaf, 1 << 16):
                pass

    assert await hears(far, api.service.calls.live[0].call)
    assert "sipua_slow_clients_total 1.0" in await api("GET /metrics")
