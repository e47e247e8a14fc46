"""The routes that join calls to each other: bridges and conferences."""

from aiohttp import WSMessage, WSMsgType, web

from sipua.server.calls import Entry
from sipua.server.errors import RefusedError
from sipua.server.joins import Room
from sipua.server.service import Service
from sipua.server.web import schemas
from sipua.server.web.routing import Routes, entry_of
from sipua.server.web.schemas import CallState, ConferenceState
from sipua.server.web.sockets import WebSocketClient

route = Routes()


@route("POST /calls/{id}/bridge")
async def bridge(service: Service, entry: Entry, body: schemas.OtherCall) -> CallState:
    """Let the peers of two calls hear each other, until one ends. With itself, a call echoes."""
    service.joins.bridge(entry, entry_of(service, body.call))
    return CallState.of(entry)


@route("DELETE /calls/{id}/bridge")
async def unbridge(service: Service, entry: Entry) -> CallState:
    """Part two bridged calls. Both go on."""
    service.joins.unbridge(entry)
    return CallState.of(entry)


@route("GET /conferences")
async def list_conferences(service: Service) -> list[ConferenceState]:
    """List the conferences."""
    return [ConferenceState.of(room) for room in service.joins.rooms.values()]


@route("POST /conferences", status=201)
async def start_conference(service: Service, body: schemas.NewConference) -> ConferenceState:
    """Make a conference, in which each call hears the others. It ends when its last call leaves."""
    return ConferenceState.of(service.joins.start([entry_of(service, call) for call in body.calls]))


@route("GET /conferences/{id}")
async def get_conference(service: Service, id: str) -> ConferenceState:
    """Get one conference."""
    return ConferenceState.of(_room_of(service, id))


@route("DELETE /conferences/{id}", status=204)
async def end_conference(service: Service, id: str) -> None:
    """End a conference. Its calls go on."""
    service.joins.end(_room_of(service, id))


@route("POST /conferences/{id}/calls")
async def join_conference(service: Service, id: str, body: schemas.OtherCall) -> ConferenceState:
    """Add a call to a conference."""
    room = _room_of(service, id)
    service.joins.join(room, entry_of(service, body.call))
    return ConferenceState.of(room)


@route("DELETE /conferences/{id}/calls/{call}")
async def leave_conference(service: Service, id: str, call: str) -> ConferenceState:
    """Take a call out of a conference. The call goes on."""
    room, entry = _room_of(service, id), entry_of(service, call)
    if entry not in room.members:
        raise RefusedError(404, "no-call", f"the call {call} is not in this conference")
    service.joins.leave(room, entry)
    return ConferenceState.of(room)


@route("GET /conferences/{id}/audio", status=101)
async def stream_conference_audio(
    service: Service, request: web.Request, id: str, query: schemas.Pcm
) -> web.WebSocketResponse:
    """Open a WebSocket that hears all the peers and is heard by them, as 16-bit mono PCM."""
    room = _room_of(service, id)
    client = WebSocketClient(service, request, None)

    async def hear() -> None:
        await room.waited.wait()
        async for frame in room.conference.audio(query.rate):
            client.send(frame)

    async def speak(message: WSMessage) -> None:
        if message.type is WSMsgType.PONG:
            return
        if message.type is WSMsgType.TEXT or len(message.data) % 2:
            raise ValueError("send whole 16-bit samples, as binary")
        await room.conference.send_audio(message.data, query.rate, live=query.live)

    return await client.run(hear, speak)


def _room_of(service: Service, conference_id: str) -> Room:
    if room := service.joins.rooms.get(conference_id):
        return room
    raise RefusedError(404, "no-conference", f"there is no conference {conference_id!r}")
