"""The calls of all the service's agents: those in progress, and the latest to have ended."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Protocol

from sipua import Call, Recording, UserAgent, events
from sipua.gateway.party import Passage, TransferNote
from sipua.server.audio.playlist import Playlist
from sipua.upkeep import Upkeep


class AudioSocket(Protocol):
    """A WebSocket that sends audio for a call."""

    stream: int

    def skip_unread(self) -> Awaitable[None]:
        """Begin to drop the audio that is not read yet. Await the result for the end."""

    def cleared(self, seconds: float) -> None:
        """Note that the call's audio was dropped, that far into an utterance."""


@dataclass(eq=False)
class Entry:
    """A call, with the facts that the service keeps about it and a `Call` does not."""

    call: Call
    caller: str | None
    callee: str | None
    started: float
    answered: float | None = None
    path: events.IceSelected | None = None
    recordings: list[Recording] = field(default_factory=list)
    passage: Passage | None = None
    transfers: list[TransferNote] = field(default_factory=list)
    sockets: list[AudioSocket] = field(default_factory=list)
    conference: str | None = None
    bridge: "Entry | None" = None
    referrals: "asyncio.Task[None] | None" = None  # tells the peer's REFERs as events
    _playlists: dict[int, Playlist] = field(default_factory=dict)

    @property
    def playlist(self) -> Playlist:
        """That of the main stream."""
        return self.playlist_of(0)

    def playlist_of(self, stream: int) -> Playlist:
        if stream not in self._playlists:
            self._playlists[stream] = Playlist(self.call, stream)
        return self._playlists[stream]

    def note(self, event: events.Event) -> None:
        if isinstance(event, events.Answered):
            self.answered = event.time
        elif isinstance(event, events.IceSelected) and event.component == 1:
            main = self.path is None or event.stream <= self.path.stream
            self.path = event if main else self.path

    @property
    def duration(self) -> float:
        """Seconds since the answer."""
        end = self.call.ended.time if self.call.ended else time.time()
        return round(max(0.0, end - self.answered), 3) if self.answered else 0.0


class CallRegistry:
    """Keeps an `Entry` for each call of the agents, whoever placed it, by following events."""

    def __init__(self, agents: Sequence[UserAgent], keep_ended: int) -> None:
        self.on_started: list[Callable[[Entry], None]] = []
        self.on_ended: list[Callable[[Entry], None]] = []
        self.on_answered: list[Callable[[Entry], None]] = []
        self._agents = agents
        self._keep_ended = keep_ended
        self._live: dict[str, Entry] = {}
        self._ended: dict[str, Entry] = {}
        for agent in agents:
            agent.on("*", partial(self._note, agent))
            Upkeep(agent).watch_calls(self.entry)

    @property
    def live(self) -> list[Entry]:
        return [self.entry(call) for agent in self._agents for call in agent.calls.values()]

    @property
    def ended(self) -> list[Entry]:
        return list(self._ended.values())

    def find(self, call_id: str) -> Entry | None:
        known = self._live.get(call_id) or self._ended.get(call_id)
        return known or next((e for e in self.live if e.call.id == call_id), None)

    def entry(self, call: Call) -> Entry:
        """The entry of a call, which is made on first use."""
        if known := self._live.get(call.id) or self._ended.get(call.id):
            return known
        caller = call.peer if call.direction == "incoming" else call.account
        started = next((first.time for first in call.trace), time.time())
        entry = Entry(call, caller, call.callee, started)
        if not call.ended:
            self._live[call.id] = entry
            for listener in self.on_started:
                listener(entry)
        return entry

    def _note(self, agent: UserAgent, event: events.Event) -> None:
        if event.call is None:
            return
        entry = self._live.get(event.call)
        if entry is None:
            if (call := agent.calls.get(event.call)) is None:
                return
            entry = self.entry(call)
        entry.note(event)
        if isinstance(event, events.Answered):
            for listener in self.on_answered:
                listener(entry)
        elif isinstance(event, events.Ended):
            self._live.pop(event.call, None)
            self._ended[event.call] = entry
            entry.started = min(entry.started, event.time)
            if len(self._ended) > self._keep_ended:
                del self._ended[next(iter(self._ended))]
            for listener in self.on_ended:
                listener(entry)
