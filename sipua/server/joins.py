"""The bridges and conferences that the API has made. A call is in at most one of them."""

import asyncio
import secrets
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from sipua import Conference
from sipua.conference import MAX_MEMBERS
from sipua.server.calls import Entry
from sipua.server.errors import RefusedError

MAX_CONFERENCES = 1000


@dataclass(eq=False)
class Room:
    """A conference, with the facts that the service keeps about it."""

    id: str
    conference: Conference = field(default_factory=Conference)
    members: list[Entry] = field(default_factory=list)
    waited: asyncio.Event = field(default_factory=asyncio.Event)  # set by a first call, or the end


class Joins:
    """Joins calls to each other and parts them, and tells each change as an event."""

    def __init__(self, tell: Callable[..., None]) -> None:
        self.rooms: dict[str, Room] = {}
        self._tell = tell
        self._bridges: dict[Entry, asyncio.Task[None]] = {}

    def bridge(self, entry: Entry, other: Entry) -> None:
        """Let two peers hear each other, or one itself. Raises RefusedError."""
        if entry.bridge is other:
            return
        _check_free([entry, other])
        # An outgoing call with a passage was placed over HTTP, and the gateway joins it to none.
        if any(each.passage and each.call.direction == "incoming" for each in (entry, other)):
            raise RefusedError(409, "joined", "the gateway has joined that call to another")
        task = asyncio.create_task(entry.call.bridge(other.call))
        for one, partner in {entry: other, other: entry}.items():
            self._bridges[one], one.bridge = task, partner
            self._tell("bridged", call=one.call.id, other=partner.call.id)

    def unbridge(self, entry: Entry) -> None:
        """Part a call from the one that it is bridged with, if there is one. Both go on."""
        if other := entry.bridge:
            for one, partner in {entry: other, other: entry}.items():
                self._bridges.pop(one).cancel()
                one.bridge = None
                self._tell("unbridged", call=one.call.id, other=partner.call.id)

    def start(self, entries: Sequence[Entry]) -> Room:
        """Make a conference of all these calls. Raises RefusedError, and then joins none."""
        entries = list(dict.fromkeys(entries))
        _check_free(entries)
        _check_size(len(entries))
        if len(self.rooms) >= MAX_CONFERENCES:
            raise RefusedError(503, "full", f"there are {MAX_CONFERENCES} conferences already")
        room = Room(secrets.token_hex(8))
        self.rooms[room.id] = room
        self._tell("conference.started", conference=room.id)
        for entry in entries:
            self.join(room, entry)
        return room

    def join(self, room: Room, entry: Entry) -> None:
        """Add a call to a conference, unless it is there already. Raises RefusedError."""
        if entry in room.members:
            return
        _check_free([entry])
        _check_size(len(room.members) + 1)
        room.conference.add(entry.call)
        room.members.append(entry)
        room.waited.set()
        entry.conference = room.id
        self._tell("conference.joined", conference=room.id, call=entry.call.id)

    def leave(self, room: Room, entry: Entry) -> None:
        """Take a call out of its conference, which ends if that was its last."""
        room.conference.remove(entry.call)
        room.members.remove(entry)
        entry.conference = None
        self._tell("conference.left", conference=room.id, call=entry.call.id)
        if not room.members:
            self._forget(room)

    def end(self, room: Room) -> None:
        """End a conference. Its calls go on."""
        if not room.members:
            self._forget(room)
        for entry in list(room.members):
            self.leave(room, entry)

    def call_ended(self, entry: Entry) -> None:
        self.unbridge(entry)
        if entry.conference:
            self.leave(self.rooms[entry.conference], entry)

    def _forget(self, room: Room) -> None:
        del self.rooms[room.id]
        room.waited.set()
        self._tell("conference.ended", conference=room.id)


def _check_free(entries: Sequence[Entry]) -> None:
    for entry in entries:
        if entry.call.state == "ended":
            raise RefusedError(409, "ended", f"the call {entry.call.id} has ended")
        if entry.conference or entry.bridge:
            where = "in a conference" if entry.conference else "bridged"
            raise RefusedError(409, "joined", f"the call {entry.call.id} is {where} already")


def _check_size(members: int) -> None:
    if members > MAX_MEMBERS:
        raise RefusedError(409, "conference-full", f"a conference has at most {MAX_MEMBERS} calls")
