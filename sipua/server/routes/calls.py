"""The routes for calls. Their docstrings are the OpenAPI summaries."""

import asyncio

from aiohttp import web
from msgspec.structs import asdict

from sipua import Call, UsageError, events
from sipua.diagnose.report import POLICY, traced_report
from sipua.server.calls import Entry
from sipua.server.errors import RefusedError
from sipua.server.service import Service
from sipua.server.web import schemas
from sipua.server.web.routing import Routes, entry_of
from sipua.server.web.schemas import CallState

route = Routes()


@route("GET /calls")
async def list_calls(service: Service, query: schemas.Listing) -> list[CallState]:
    """List the calls in progress."""
    ended = service.calls.ended if query.ended else []
    return [CallState.of(entry) for entry in (*ended, *service.calls.live)]


@route("POST /calls", status=201)
async def place_call(service: Service, body: schemas.NewCall) -> CallState:
    """Place a call. Returns at once, and events tell how it goes."""
    if service.state in ("draining", "closed"):
        raise RefusedError(503, "draining", "the server is stopping, and takes no new call")
    entry = service.calls.entry(service.agent.dial(**asdict(body)))
    entry.caller = body.caller or entry.caller
    return CallState.of(entry)


@route("GET /calls/{id}")
async def get_call(entry: Entry) -> CallState:
    """Get one call, which is in progress or has ended recently."""
    return CallState.of(entry)


@route("DELETE /calls/{id}")
async def end_call(entry: Entry, query: schemas.Hangup) -> CallState:
    """End a call, whatever its state."""
    await entry.call.hangup(q850=query.q850)
    return CallState.of(entry)


@route("POST /calls/{id}/answer")
async def answer(entry: Entry, body: schemas.Answer) -> CallState:
    """Answer an incoming call."""
    await _ringing(entry).answer(headers=body.headers)
    return CallState.of(entry)


@route("POST /calls/{id}/reject")
async def reject(entry: Entry, body: schemas.Rejection) -> CallState:
    """Refuse an incoming call."""
    await _ringing(entry).reject(body.status, headers=body.headers, q850=body.q850)
    return CallState.of(entry)


@route("POST /calls/{id}/hold")
async def hold(entry: Entry) -> CallState:
    """Put the peer on hold."""
    await _answered(entry).hold()
    return CallState.of(entry)


@route("POST /calls/{id}/resume")
async def resume(entry: Entry) -> CallState:
    """Take the peer off hold."""
    await _answered(entry).resume()
    return CallState.of(entry)


@route("POST /calls/{id}/transfer")
async def transfer(service: Service, entry: Entry, body: schemas.Transfer) -> CallState:
    """Have the peer call a target, or take our place in another call. Returns when it has."""
    if body.target and not body.call:
        await _answered(entry).transfer(body.target)
    elif body.call and not body.target:
        await _answered(entry).transfer(_answered(entry_of(service, body.call)))
    else:
        raise UsageError("a transfer takes either target or call")
    return CallState.of(entry)


@route("POST /calls/{id}/dtmf", status=204)
async def send_dtmf(entry: Entry, body: schemas.Keys) -> None:
    """Send DTMF digits. A comma is a pause."""
    await _answered(entry).send_dtmf(body.digits)


@route("POST /calls/{id}/restart")
async def restart_ice(entry: Entry) -> CallState:
    """Restart ICE. Returns once the new path is selected."""
    await _answered(entry).restart_ice()
    return CallState.of(entry)


@route("POST /calls/{id}/play")
async def play(service: Service, entry: Entry, body: schemas.Play) -> schemas.Played:
    """Send a sound file, after any that are playing. Returns when it is over."""
    path = await asyncio.to_thread(service.folder.existing, body.file)
    return schemas.Played(await _answered(entry).play(path, loop=body.loop))


@route("DELETE /calls/{id}/play", status=204)
async def stop_playing(service: Service, entry: Entry) -> None:
    """Stop every file, and drop all audio that WebSockets have sent."""
    service.clear_audio(entry)
    await asyncio.gather(*(socket.skip_unread() for socket in entry.sockets))


@route("POST /calls/{id}/record", status=204)
async def record(service: Service, entry: Entry, body: schemas.Record) -> None:
    """Begin to write what is heard to a new WAV file."""
    call = in_progress(entry)
    path = await asyncio.to_thread(service.folder.create, body.file)
    entry.recordings.append(await call.record(path, body.rate, both=body.both))


@route("DELETE /calls/{id}/record", status=204)
async def stop_recording(entry: Entry) -> None:
    """Stop the recordings. Returns once their files are complete."""
    await asyncio.gather(*(recording.stop() for recording in entry.recordings))


@route("POST /calls/{id}/media-stream", status=204)
async def start_media_stream(service: Service, entry: Entry, body: schemas.VoiceAgent) -> None:
    """Hand the call to a voice agent's WebSocket, and answer it if it rings here."""
    in_progress(entry)
    await service.voice_agents.start(entry, body.url, body.parameters, hang_up=body.hang_up)


@route("DELETE /calls/{id}/media-stream", status=204)
async def stop_media_stream(service: Service, entry: Entry) -> None:
    """Take the call back from its voice agent. The call goes on."""
    service.voice_agents.stop(entry)


@route("GET /calls/{id}/stats")
async def get_stats(entry: Entry) -> events.Stats:
    """Get the statistics of the call's audio."""
    return entry.call.ended.stats if entry.call.ended else entry.call.stats


@route("GET /calls/{id}/trace")
async def get_trace(entry: Entry) -> list[schemas.TraceLine]:
    """Get the call's SIP messages, ICE checks and decisions, without secrets."""
    return [schemas.TraceLine(e.time, e.layer, e.text, e.detail) for e in entry.call.trace]


@route("GET /calls/{id}/report", media_type="text/html")
async def get_report(entry: Entry) -> web.Response:
    """Get the call's report, as one HTML file."""
    call = entry.call
    title = f"{entry.caller or 'sipua'} → {entry.callee}"
    facts = call.trace, await get_stats(entry), entry.path, call.ended
    text = await asyncio.to_thread(traced_report, call.id, title, *facts)
    headers = {"Content-Security-Policy": f"{POLICY}; frame-ancestors 'none'"}
    return web.Response(text=text, content_type="text/html", headers=headers)


def in_progress(entry: Entry) -> Call:
    if entry.call.state == "ended":
        raise RefusedError(409, "ended", "the call has ended")
    return entry.call


def _answered(entry: Entry) -> Call:
    if in_progress(entry).state != "answered":
        raise RefusedError(409, "not-answered", "the call has not been answered yet")
    return entry.call


def _ringing(entry: Entry) -> Call:
    if in_progress(entry).state != "ringing" or entry.call.direction != "incoming":
        raise RefusedError(409, "not-ringing", "this is not an incoming call that rings")
    return entry.call
