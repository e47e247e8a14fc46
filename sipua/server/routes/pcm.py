"""The WebSocket with a call's audio as PCM, and with marks and `clear` as JSON."""

import asyncio
import json
from collections.abc import Awaitable
from contextlib import suppress

import msgspec
from aiohttp import WSMessage, WSMsgType, web

from sipua.server.calls import Entry
from sipua.server.routes.calls import check_stream, in_progress
from sipua.server.service import Service
from sipua.server.web.routing import Routes
from sipua.server.web.schemas import Input, Name, StreamPcm
from sipua.server.web.sockets import WebSocketClient

QUIET = 0.2  # seconds in which a client that ignores a ping shows that it has no backlog

route = Routes()


class _Mark(Input, tag_field="event", tag="mark"):
    name: Name


class _Clear(Input, tag_field="event", tag="clear"):
    pass


_COMMANDS: msgspec.json.Decoder[_Mark | _Clear] = msgspec.json.Decoder(_Mark | _Clear)


@route("GET /calls/{id}/audio", status=101)
async def stream_audio(
    service: Service, request: web.Request, entry: Entry, query: StreamPcm
) -> web.WebSocketResponse:
    """Open a WebSocket with the call's audio in both directions, as 16-bit little-endian mono PCM.

    Text messages are JSON, with the event "mark" and a name, or with the event "clear".
    """
    check_stream(in_progress(entry), query.stream)
    socket = PcmSocket(service, request, entry, query)
    entry.sockets.append(socket)
    try:
        return await socket.run()
    finally:
        entry.sockets.remove(socket)


class PcmSocket:
    """One client of a call's audio."""

    def __init__(
        self, service: Service, request: web.Request, entry: Entry, query: StreamPcm
    ) -> None:
        self.stream = query.stream
        # There is no heartbeat, as a pong could wait behind minutes of audio.
        self._client = WebSocketClient(service, request, None)
        self._service = service
        self._entry = entry
        self._query = query
        self._speaks_json = False  # one that does not may take every message for audio
        self._skipping: asyncio.Event | None = None  # set when the stale audio has all come
        self._skipped = 0  # bytes
        self._pings = 0

    async def run(self) -> web.WebSocketResponse:
        return await self._client.run(self._hear, self._receive)

    def skip_unread(self) -> Awaitable[None]:
        """Drop the audio that the client has sent so far, even what is still on its way.

        That is all before its answer to a ping. A client answers only while it reads, so the
        backlog also counts as over when audio has stopped coming faster than it is spoken.
        """
        self._skipping = over = self._skipping or asyncio.Event()
        self._pings += 1
        return self._wait_for_backlog(over)

    async def _wait_for_backlog(self, over: asyncio.Event) -> None:
        with suppress(TimeoutError, OSError, RuntimeError):  # the last if it is not open yet
            async with asyncio.timeout(self._service.config.http.max_lag):
                await self._client.socket.ping(b"%d" % self._pings)
                while not over.is_set():
                    before = self._skipped
                    with suppress(TimeoutError):
                        await asyncio.wait_for(over.wait(), QUIET)
                    if (self._skipped - before) / 2 / self._query.rate < 2 * QUIET:
                        break
        if self._skipping is over:
            self._skipping = None

    def cleared(self, seconds: float) -> None:
        """Tell the client that the call's audio was dropped, and how much had been played."""
        if self._speaks_json:
            self._tell("cleared", seconds=seconds)

    async def _hear(self) -> None:
        async for frame in self._entry.call.audio(self._query.rate, stream=self.stream):
            self._client.send(frame)

    async def _receive(self, message: WSMessage) -> None:
        """Raises ValueError for a message that we cannot use."""
        playlist = self._entry.playlist_of(self.stream)
        if message.type is WSMsgType.PONG:
            if self._skipping and message.data == b"%d" % self._pings:
                self._skipping.set()
                self._skipping = None
        elif message.type is WSMsgType.TEXT:
            self._obey(message.data)
        elif len(message.data) % 2:
            raise ValueError("send whole 16-bit samples")
        elif self._query.live:
            await self._entry.call.send_audio(
                message.data, self._query.rate, live=True, stream=self.stream
            )
        elif self._skipping:
            self._skipped += len(message.data)
        else:
            playlist.add(message.data, self._query.rate)
        await playlist.wait_for_room()

    def _obey(self, text: str) -> None:
        try:
            command = _COMMANDS.decode(text)
        except (msgspec.DecodeError, RecursionError):
            raise ValueError(
                'send audio as binary, and as text {"event": "mark", "name": ...} '
                'or {"event": "clear"}'
            ) from None
        self._speaks_json = True
        if isinstance(command, _Clear):
            self._service.clear_audio(self._entry, self.stream)
            return
        name, skipped = command.name, bool(self._skipping)
        self._entry.playlist_of(self.stream).mark(
            lambda played: self._tell("mark", name=name, played=played and not skipped)
        )

    def _tell(self, event: str, **fields: object) -> None:
        self._client.send(json.dumps({"event": event, **fields}))
