"""Decides which calls go to a voice agent, and at which URLs, and keeps those connections."""

import asyncio
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

from sipua import UserAgent
from sipua.server.audio.media_streams import MediaStreamsClient
from sipua.server.calls import CallRegistry, Entry
from sipua.server.config import ServerConfig
from sipua.server.errors import RefusedError


class VoiceAgents:
    """The Media Streams of a service. A call has at most one."""

    def __init__(
        self, config: ServerConfig, tell: Callable[..., None], clear_audio: Callable[[Entry], None]
    ) -> None:
        self._config = config
        self._tell = tell
        self._clear_audio = clear_audio
        self._clients: dict[Entry, MediaStreamsClient] = {}
        self._tasks: set[asyncio.Task[None]] = set()

    def reconfigure(self, config: ServerConfig) -> None:
        self._config = config

    def take_calls(self, agent: UserAgent, calls: CallRegistry) -> None:
        """From now on hand each incoming call to `media_streams.url`, if that is set."""

        async def take() -> None:
            async for call in agent.incoming():
                self._spawn(self._answer(calls.entry(call)))

        if self._config.media_streams.url:
            self._spawn(take())

    async def start(
        self, entry: Entry, url: str | None, parameters: Mapping[str, str], *, hang_up: bool
    ) -> None:
        """Hand a call over, and return once the WebSocket is open. Raises RefusedError."""
        config = self._config.media_streams
        url = url or config.url
        if url is None:
            raise RefusedError(400, "usage", "give a url, as media_streams.url is not set")
        if not config.allows(url):
            raise RefusedError(403, "bad-url", "that URL is not among media_streams.allow")
        if entry in self._clients:
            raise RefusedError(409, "exists", "the call has a media stream already")
        lag = self._config.http.max_lag
        client = MediaStreamsClient(entry, url, lag, self._tell, self._clear_audio)
        self._clients[entry] = client
        try:
            await client.connect()
        except BaseException:
            self._forget(entry, client)
            raise
        running = self._spawn(client.run(parameters, hang_up=hang_up))
        running.add_done_callback(lambda _: self._forget(entry, client))

    def stop(self, entry: Entry) -> None:
        """Take a call back from its agent, if it has one, and drop what that has left to play."""
        if client := self._clients.pop(entry, None):
            client.stop()

    async def wait_closed(self) -> None:
        """Wait until each agent has been told that its call has ended."""
        while self._tasks:
            await asyncio.wait(self._tasks)

    async def _answer(self, entry: Entry) -> None:
        try:
            await self.start(entry, None, {}, hang_up=True)
        except RefusedError as error:
            self._tell("error", call=entry.call.id, cause=error.cause, message=str(error))
            if entry.call.state == "ringing" and entry not in self._clients:
                await entry.call.reject(503)

    def _forget(self, entry: Entry, client: MediaStreamsClient) -> None:
        if self._clients.get(entry) is client:
            del self._clients[entry]

    def _spawn(self, job: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        task = asyncio.create_task(job)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task
