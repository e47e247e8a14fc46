"""Serving a WebSocket. A slow client never holds a call up."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from aiohttp import WSCloseCode, WSMessage, WSMsgType, web

from sipua.server.audio.limits import CLOSE_PATIENCE, MAX_MESSAGE, MAX_UNSENT, keep_buffer_small
from sipua.server.errors import RefusedError
from sipua.server.service import Service
from sipua.server.web.guard import SUBPROTOCOL, check_host, check_origin, check_token, subprotocols

Outgoing = str | bytes | dict[str, Any] | None
Consumer = Callable[[WSMessage], Awaitable[None]]


class WebSocketClient:
    """One WebSocket. It is cut off when a message has waited for it longer than `http.max_lag`."""

    def __init__(self, service: Service, request: web.Request, heartbeat: float | None) -> None:
        offered = subprotocols(request)
        if offered and SUBPROTOCOL not in offered:  # aiohttp would log them, with the token
            raise RefusedError(400, "usage", f"offer the subprotocol {SUBPROTOCOL} too")
        self.socket = web.WebSocketResponse(
            protocols=[SUBPROTOCOL],
            compress=False,
            autoping=False,  # which would hide pongs from us
            max_msg_size=MAX_MESSAGE,
            heartbeat=heartbeat,
            timeout=CLOSE_PATIENCE,
        )
        if not self.socket.can_prepare(request):
            raise RefusedError(400, "usage", "this route is a WebSocket")
        self._service = service
        self._request = request
        self._loop = asyncio.get_running_loop()
        self._outbox: asyncio.Queue[tuple[float, Outgoing]] = asyncio.Queue()

    def send(self, message: Outgoing) -> None:
        """A dict goes as JSON. None closes the socket, after what was sent before."""
        if not self.socket.closed:
            deadline = self._loop.time() + self._service.config.http.max_lag
            self._outbox.put_nowait((deadline, message))

    async def run(
        self,
        produce: Callable[[], Awaitable[object]],
        consume: Consumer | None = None,
    ) -> web.WebSocketResponse:
        """Serve the socket until `produce` returns, the client leaves or a reload locks it out.

        `produce` calls `send`. `consume` is given each message and pong from the client, and its
        ValueError closes the socket with that reason.
        """

        async def produce_and_close() -> None:
            try:
                await produce()
            finally:
                self.send(None)

        transport = self._request.transport
        await self.socket.prepare(self._request)
        assert transport
        keep_buffer_small(transport)
        producing = asyncio.create_task(produce_and_close())
        endings = (
            asyncio.create_task(self._write(transport)),
            asyncio.create_task(self._read(consume)),
            asyncio.create_task(self._until_refused()),
        )
        try:
            done, _ = await asyncio.wait(endings, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in (producing, *endings):
                task.cancel()
        code, why = done.pop().result()
        try:
            async with asyncio.timeout(CLOSE_PATIENCE):
                await self.socket.close(code=code, message=why.encode())
        except TimeoutError:
            transport.abort()
        if transport.get_write_buffer_size():
            transport.abort()
        return self.socket

    async def _until_refused(self) -> tuple[int, str]:
        while True:
            config = self._service.config.http
            try:
                check_host(self._request, config)
                check_origin(self._request, config)
                check_token(self._request, config.token, websocket=True)
            except RefusedError as error:
                return WSCloseCode.POLICY_VIOLATION, error.cause
            await self._service.reconfigured.wait()

    async def _write(self, transport: asyncio.Transport) -> tuple[int, str]:
        try:
            while True:
                deadline, message = await self._outbox.get()
                if message is None:
                    break
                async with asyncio.timeout_at(deadline):
                    if isinstance(message, dict):
                        await self.socket.send_str(json.dumps(message))
                    elif isinstance(message, str):
                        await self.socket.send_str(message)
                    else:
                        await self.socket.send_bytes(message)
                self._outbox.task_done()
        except TimeoutError:
            transport.abort()
            self._service.metrics.slow_clients.inc()
            words = f"{self._request.remote} read {self._request.path} too slowly, and was cut off"
            self._service.tell("error", cause="slow-client", message=words)
        except OSError:
            pass
        return WSCloseCode.OK, ""

    async def _read(self, consume: Consumer | None) -> tuple[int, str]:
        with suppress(OSError):
            async for message in self.socket:
                if message.type is WSMsgType.PING:
                    await self.socket.pong(message.data)
                elif consume and message.type is not WSMsgType.ERROR:
                    try:
                        await consume(message)
                    except ValueError as error:
                        return WSCloseCode.UNSUPPORTED_DATA, str(error)
                    if self._outbox.qsize() > MAX_UNSENT:
                        await self._outbox.join()
        return WSCloseCode.OK, ""
