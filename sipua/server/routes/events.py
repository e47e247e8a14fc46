"""The WebSocket for events."""

import json
from typing import Any

from aiohttp import web

from sipua.server.service import Service
from sipua.server.web.routing import Routes
from sipua.server.web.sockets import WebSocketClient

HEARTBEAT = 30.0

route = Routes()


@route("GET /events", status=101)
async def stream_events(service: Service, request: web.Request) -> web.WebSocketResponse:
    """Open a WebSocket that sends each event from now on, as one JSON object a message."""
    client = WebSocketClient(service, request, HEARTBEAT)

    def listener(fields: dict[str, Any]) -> None:
        client.send(json.dumps(fields))

    service.listeners.append(listener)  # before the handshake ends, so that none is missed
    try:
        return await client.run(service.closed.wait)
    finally:
        service.listeners.remove(listener)
