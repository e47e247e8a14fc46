"""The WebSocket for events."""

import time
from typing import Any

from aiohttp import web

from sipua.server.errors import RefusedError
from sipua.server.journal import Journal
from sipua.server.service import Service
from sipua.server.web.routing import Routes
from sipua.server.web.schemas import Replay
from sipua.server.web.sockets import WebSocketClient

HEARTBEAT = 30.0

route = Routes()


@route("GET /events", status=101)
async def stream_events(
    service: Service, request: web.Request, query: Replay
) -> web.WebSocketResponse:
    """Open a WebSocket that sends each event after `since`, or from now on, as a JSON object.

    If some are no longer kept, it begins with an `error` whose cause is `too-old` or `restarted`.
    """
    client = WebSocketClient(service, request, HEARTBEAT)
    # Nothing is awaited between the replay and the listening, so no event can fall between them.
    for event in () if query.since is None else _replay(service.journal, query.since):
        client.send(event)
    service.listeners.append(client.send)
    try:
        return await client.run(service.closed.wait)
    finally:
        service.listeners.remove(client.send)


def _replay(journal: Journal, since: int) -> list[dict[str, Any]]:
    """The events that were missed, or one that says why not. A browser cannot read a refusal."""
    try:
        return journal.since(since)
    except RefusedError as error:
        fields = {"cause": error.cause, "message": str(error), "seq": journal.seq}
        return [{"event": "error", "time": time.time(), **fields}]
