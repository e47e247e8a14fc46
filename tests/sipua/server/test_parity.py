"""All that Python can do with a call, HTTP can."""

import asyncio
import inspect
from base64 import b64encode

import msgspec
import numpy as np
import pytest

from sipua import Call, Conference, Part, UserAgent
from sipua.server.routes.operations import all_routes
from sipua.server.web.schemas import CallState, ConferenceState
from tests.audio import frames_with, listen, tone
from tests.sipua.server import serving

stack, agent, serve = serving.stack, serving.agent, serving.serve

# For each method, the route that does the same. Each argument must be a field of that route.
ROUTES = {
    UserAgent.dial: "POST /calls",
    UserAgent.send_message: "POST /messages",
    UserAgent.ping: "POST /ping",
    Call.answer: "POST /calls/{id}/answer",
    Call.ring: "POST /calls/{id}/ring",
    Call.start_early_media: "POST /calls/{id}/early-media",
    Call.reject: "POST /calls/{id}/reject",
    Call.redirect: "POST /calls/{id}/redirect",
    Call.hangup: "DELETE /calls/{id}",
    Call.hold: "POST /calls/{id}/hold",
    Call.resume: "POST /calls/{id}/resume",
    Call.mute: "POST /calls/{id}/mute",
    Call.unmute: "DELETE /calls/{id}/mute",
    Call.set_codec: "POST /calls/{id}/codec",
    Call.restart_ice: "POST /calls/{id}/restart",
    Call.add_stream: "POST /calls/{id}/streams",
    Call.remove_stream: "DELETE /calls/{id}/streams/{stream}",
    Call.transfer: "POST /calls/{id}/transfer",
    Call.referrals: "POST /calls/{id}/referrals",
    Call.report_referral: "POST /calls/{id}/referrals/report",
    Call.send_message: "POST /calls/{id}/messages",
    Call.send_dtmf: "POST /calls/{id}/dtmf",
    Call.bridge: "POST /calls/{id}/bridge",
    Call.play: "POST /calls/{id}/play",
    Call.interrupt: "DELETE /calls/{id}/play",
    Call.record: "POST /calls/{id}/record",
    Call.audio: "GET /calls/{id}/audio",
    Call.send_audio: "GET /calls/{id}/audio",
    Call.mark: "GET /calls/{id}/audio",
    Call.wait_sent: "GET /calls/{id}/audio",  # by a mark
    Call.stats: "GET /calls/{id}/stats",
    Call.trace: "GET /calls/{id}/trace",
    Conference.add: "POST /conferences/{id}/calls",
    Conference.remove: "DELETE /conferences/{id}/calls/{call}",
    Conference.audio: "GET /conferences/{id}/audio",
    Conference.send_audio: "GET /conferences/{id}/audio",
}
RENAMED = {"path": "file", "other": "call", "name": "codec"}
WITHOUT_A_ROUTE = {
    *(Call.on, Call.off, Call.wait_answered, Call.wait_connected, Call.wait_ended),  # by events
    Call.header,  # The state has `headers`.
    Call.use_devices,  # The server's microphone is not the client's, which sends live audio.
}


@pytest.mark.parametrize(("kind", "state"), [(Call, CallState), (Conference, ConferenceState)])
def test_each_member_has_a_route_or_is_in_the_state(kind, state):
    members = {name: getattr(kind, name) for name in dir(kind) if not name.startswith("_")}

    missing = [
        name
        for name, member in members.items()
        if member not in {*ROUTES, *WITHOUT_A_ROUTE}
        and not (isinstance(member, property) and name in state.__struct_fields__)
    ]

    assert missing == []


def test_each_argument_is_a_field_of_the_route():
    routes = {f"{route.method} {route.path}": route for route in all_routes()}

    for method, line in ROUTES.items():
        hints = routes[line].hints
        inputs = [hints[name] for name in ("body", "query") if name in hints]
        fields = {field.name for kind in inputs for field in msgspec.structs.fields(kind)}
        arguments = inspect.signature(method).parameters if callable(method) else ()
        wanted = {RENAMED.get(name, name) for name in arguments} - {"self", "pcm"}
        assert wanted <= fields | set(hints), line


async def incoming(api, bob, **options):
    far = bob.dial(f"sip:desk@{api.service.agent.listen}", **options)
    return f"/calls/{(await api.event('incoming'))['call']}", far


def queue_of(emitter, event):
    emitter.on(event, (queue := asyncio.Queue()).put_nowait)
    return lambda: asyncio.wait_for(queue.get(), 20)


async def test_ring_early_media_and_redirect(serve, agent):
    api, bob, carol = await serve({"sip.auto_ring": False}), await agent(), await agent()
    rung = queue_of(bob, "ringing")
    path, far = await incoming(api, bob)
    assert far.state == "calling"

    await api(f"POST {path}/ring")
    await rung()
    assert (await api(f"POST {path}/early-media"))["state"] == "ringing"
    async with api.socket(f"{path}/audio") as audio, asyncio.timeout(20):
        await audio.send_bytes(tone(440, 20).tobytes())
        while not frames_with(440, await listen(far, 0.1)).all():
            pass
    ended = await api(f"POST {path}/redirect", {"target": f"sip:carol@{carol.listen}"})

    assert ended["ended"]["status"] == 302
    assert (await asyncio.wait_for(anext(carol.incoming()), 20)).callee.startswith("sip:carol@")
    assert await api.refused(f"POST {path}/ring", status=409) == "ended"


async def test_the_state_has_the_peers_fields_but_not_its_credentials(serve, agent):
    api, bob = await serve(), await agent()
    headers = [
        *(("X-Ticket", "1"), ("x-ticket", "2")),
        ("P-Asserted-Identity", "<sip:+15550100@example.org>"),
        ("Diversion", "<sip:boss@example.org>;reason=user-busy"),
        ("Authorization", "Basic c2VjcmV0"),
    ]
    path, _ = await incoming(api, bob, headers=headers, parts=[Part("text/x-note", b"\xff")])

    state = await api(f"GET {path}")

    assert state["headers"]["X-Ticket"] == "1, 2" and "c2VjcmV0" not in str(state)
    assert state["identity"] == "sip:+15550100@example.org"
    assert [diversion["reason"] for diversion in state["diversions"]] == ["user-busy"]
    assert state["parts"] == [{"content_type": "text/x-note", "data": "/w==", "optional": True}]


async def test_a_call_with_parts_and_no_offer_rings_until_its_timeout(serve, agent):
    api, bob = await serve(), await agent()
    part = {"content_type": "text/x-note", "data": b64encode(b"hello").decode()}
    call = {"target": f"sip:bob@{bob.listen}", "parts": [part], "late_offer": True}

    await api("POST /calls", call, status=201)
    far = await anext(bob.incoming())
    await api("POST /calls", call | {"timeout": 0.05}, status=201)

    assert far.parts == [Part("text/x-note", b"hello")] and "sdp" not in far.header("Content-Type")
    ended = await api.event("ended")
    assert (ended["reason"], far.state) == ("no-answer", "ringing")


async def test_messages_and_ping(serve, agent):
    api, bob = await serve(), await agent()
    path, far = await api.call(bob)
    message, target = queue_of(bob, "message"), f"sip:bob@{bob.listen}"

    await api("POST /messages", {"target": target, "text": "grüß"}, status=204)
    await api(f"POST {path}/messages", {"text": "within"}, status=204)

    got = [await message(), await message()]
    assert [(event.text, event.call) for event in got] == [("grüß", None), ("within", far.id)]
    assert await api("POST /ping", {"target": target}) == {"status": 200}


async def test_codec_and_a_second_stream(serve, agent):
    api = await serve()
    path, far = await api.call(await agent())
    assert (await api(f"POST {path}/codec", {"codec": "PCMA"}))["codec"] == "PCMA"
    assert await api(f"POST {path}/streams", status=201) == {"stream": 1}
    assert (await api(f"GET {path}"))["streams"] == [0, 1]

    async with api.socket(f"{path}/audio?stream=1") as audio, asyncio.timeout(20):
        for _ in range(3):
            await audio.send_bytes(tone(440, 10).tobytes())
        await audio.send_json({"event": "mark", "name": "end"})
        while not frames_with(440, await listen(far, 0.1, stream=1)).all():
            pass
        assert np.abs(await listen(far, 0.1)).max() < 100
        await api(f"DELETE {path}/streams/1", status=204)
        async for _ in audio:
            pass

    for line in ("DELETE {}/streams/1", "DELETE {}/streams/x", "GET {}/audio?stream=1"):
        assert await api.refused(line.format(path), status=404) == "no-stream"
    assert await api.refused(f"DELETE {path}/streams/0", status=400) == "usage"


async def test_referrals_are_left_to_the_client_until_it_gives_them_back(serve, agent):
    api, bob, carol = await serve(), await agent(), await agent()
    path, far = await api.call(bob)
    target = f"sip:carol@{carol.listen}"
    for _ in range(2):
        await api(f"POST {path}/referrals", status=204)

    asking = asyncio.create_task(far.transfer(target))
    assert (await api.event("referral"))["target"] == target
    await api(f"POST {path}/referrals/report", {"status": 486}, status=204)
    (failure,) = await asyncio.gather(asking, return_exceptions=True)
    assert failure.status == 486 and not carol.calls

    await api(f"DELETE {path}/referrals", status=204)
    asking = asyncio.create_task(far.transfer(target))
    await (await asyncio.wait_for(anext(carol.incoming()), 20)).answer()
    await asking
