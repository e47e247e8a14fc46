"""At a limit all goes well. Past it comes a refusal that names it, and others are not harmed."""

import asyncio

import pytest
from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.uri import parse_uri as parse_websocket_uri

import sdp
from ice.sessions.session import MAX_REMOTE_CANDIDATES
from sdp.parser import MAX_LINES, MAX_MEDIA
from sipua.negotiation.descriptions.lines import MAX_STREAMS, REUSE_LINES_FROM
from sipua.negotiation.wishes import Wishes
from sipua.net import answered, stack, transports
from sipua.net.flow import IDLE_TIMEOUT, MESSAGE_TIMEOUT
from sipua.sip.body import MAX_PARTS
from sipua.sip.fields import MAX_URI
from sipua.sip.parser import MAX_HEADERS, MAX_ITEMS, MAX_MESSAGE, parse
from tests.sim import simulated
from tests.sim.party import Table
from tests.sim.wire import OFFER, Pipe, raw_request

LISTEN = {"sip__listen": "0.0.0.0:5060", "sip__listen_ws": "0.0.0.0:80"}
HELLO = ClientProtocol(parse_websocket_uri("ws://example.org/"), subprotocols=["sip"]).connect()


def of_size(size):
    return raw_request(body="a" * (size - len(raw_request()) - 4))


def with_parts(count):
    body = f"--b\r\nContent-Type: application/sdp\r\n\r\n{OFFER}\r\n"
    body += "--b\r\nContent-Disposition: render;handling=optional\r\n\r\na\r\n" * (count - 1)
    return raw_request("INVITE", fields="c: multipart/mixed;boundary=b\r\n", body=body + "--b--")


def offering(lines):
    return raw_request("INVITE", body=OFFER + lines)


SIZES = {
    "bytes": (MAX_MESSAGE, of_size, 513),
    "fields": (MAX_HEADERS, lambda n: raw_request(fields="X: a\r\n" * (n - 7)), 400),
    "parameters": (MAX_ITEMS, lambda n: raw_request(fields=f"X: a{';b' * (n - 2)}\r\n"), 400),
    "members": (MAX_ITEMS, lambda n: raw_request(fields=f"X: a{',b' * n}\r\n"), 400),
    "uri": (MAX_URI, lambda n: raw_request(uri=f"sip:{'a' * (n - 6)}@b"), 414),
    "sdp-lines": (MAX_LINES, lambda n: offering("a=x\r\n" * (n - 6)), 400),
    "sdp-media": (MAX_MEDIA, lambda n: offering("m=video 9 RTP/AVP 31\r\n" * (n - 1)), 400),
    "parts": (MAX_PARTS, with_parts, 415),
}


async def reply_to(phone, data, port=1024):
    pipe = Pipe(phone.host, port)
    pipe.on_data(data)
    await asyncio.sleep(0.1)
    return parse(pipe.sent[-1])


@pytest.mark.parametrize("name", SIZES)
@simulated
async def test_request_at_a_limit_and_past_it(world, name):
    phone, (limit, make, status) = await world.phone(**LISTEN), SIZES[name]

    refusal = await reply_to(phone, make(limit + 1).replace(b"Call-ID: 1", b"Call-ID: 2"))
    reply = await reply_to(phone, make(limit), 1025)

    assert (reply.status < 300, refusal.status) == (True, status)
    assert name == "parts" or str(limit) in refusal.get("warning")


@simulated
async def test_header_without_end_is_refused_and_its_connection_closed(world):
    pipe = Pipe((await world.phone(**LISTEN)).host)

    pipe.on_data(raw_request()[:-2] + b"Subject: " + b"a" * MAX_MESSAGE)

    assert parse(pipe.sent[0]).status == 513 and pipe.closed


@simulated
async def test_slow_and_silent_connections_are_closed_and_busy_ones_are_not(world):
    phone, data = await world.phone(**LISTEN), raw_request()
    slow, silent, busy = (Pipe(phone.host, port) for port in (1, 2, 3))
    no_handshake, half_frame, quiet = (Pipe(phone.host, port, 80) for port in (4, 5, 6))
    for pipe in (half_frame, quiet):
        pipe.on_data(HELLO.serialize())
    busy.on_data(data[:9])
    frame = Frame(Opcode.TEXT, data).serialize(mask=True)

    for n in range(int(MESSAGE_TIMEOUT) + 1):
        slow.on_data(data[n : n + 1])
        half_frame.on_data(frame[n : n + 1])
        busy.on_data(data[9:] + data[:9])  # every read ends within a message
        await asyncio.sleep(1)

    assert slow.closed and no_handshake.closed and half_frame.closed
    assert not (silent.closed or busy.closed or quiet.closed)
    await asyncio.sleep(IDLE_TIMEOUT)
    assert silent.closed and quiet.closed


@pytest.mark.parametrize("pieces", [1, 2])
@simulated
async def test_websocket_message_past_the_limit_closes_with_1009(world, pieces):
    pipe = Pipe((await world.phone(**LISTEN)).host, port=80)
    pipe.on_data(HELLO.serialize())

    for opcode in (Opcode.BINARY, Opcode.CONT)[:pieces]:
        frame = Frame(opcode, bytes((MAX_MESSAGE + 1) // pieces), fin=False)
        pipe.on_data(frame.serialize(mask=True))

    assert pipe.closed and pipe.sent[-1][2:4] == (1009).to_bytes(2)


@simulated
async def test_strangers_connections_make_room_and_those_of_calls_do_not(world, monkeypatch):
    monkeypatch.setattr(transports, "MAX_INBOUND_CONNECTIONS", 3)
    phone = await world.phone(**LISTEN)
    pipes = [Pipe(phone.host, port) for port in range(1, 4)]
    pipes[0].on_data(raw_request("INVITE", body=OFFER))

    for port in range(4, 8):
        pipes.append(Pipe(phone.host, port))
        if port >= 5 and not pipes[-1].closed:
            pipes[-1].on_data(raw_request("INVITE", port, body=OFFER))

    assert [pipe.remote[1] for pipe in pipes if not pipe.closed] == [1, 5, 6]


@pytest.mark.parametrize(("name", "limit"), [("MAX_ANSWERED", 50), ("MAX_ANSWERED_BYTES", 20_000)])
@simulated
async def test_flood_of_requests_is_forgotten_and_blocks_no_call(world, monkeypatch, name, limit):
    monkeypatch.setattr(answered, name, limit)
    phone, peer = await world.phone(**LISTEN), world.peer()
    peer.request("INVITE", phone, peer.sdp())
    answering = asyncio.ensure_future((await phone.next_call()).answer())
    ok = await peer.expect(200, skip=(100, 180))

    for number in range(200):
        phone.host.deliver(("192.0.2.1", 5060), (phone.host.ip, 5060), raw_request(number=number))
    assert len(phone._core.stack._servers) <= 50
    await asyncio.sleep(1)

    assert [message.status for _, message in peer.repeats] == [200]
    peer.request("ACK", ok)
    await answering
    peer.request("BYE", ok)
    await peer.expect(200)


@simulated
async def test_too_many_unanswered_requests_refuse_a_call_but_not_a_cancel(world, monkeypatch):
    monkeypatch.setattr(stack, "MAX_UNANSWERED", 1)
    phone, peer = await world.phone(), world.peer()
    invite = peer.request("INVITE", phone, peer.sdp())
    await peer.expect(180)

    peer.request("INVITE", phone, peer.sdp())
    assert (await peer.expect(503)).get("retry-after")
    peer.send(invite.companion("CANCEL", invite.get("to")))
    await peer.expect(200)


@simulated
async def test_calls_from_one_address_are_refused_only_past_max_calls(world):
    phone = await world.phone(sip__max_calls=300, **LISTEN)
    proxy = Pipe(phone.host)

    proxy.on_data(b"".join(raw_request("INVITE", number) for number in range(301)))
    await asyncio.sleep(0.1)

    statuses = [data[8:11] for data in proxy.sent]
    assert (statuses.count(b"180"), statuses.count(b"503")) == (300, 1)
    await phone.close()


def test_candidates_past_the_limit_are_left_out():
    lines = (f"a=candidate:{n} 1 UDP 9 192.0.2.1 {4000 + n} typ host\r\n" for n in range(1000))
    offer = sdp.parse(f"{OFFER}a=ice-ufrag:abcd\r\na=ice-pwd:{'p' * 22}\r\n{''.join(lines)}")
    with Table() as table:
        party, table.world.internet.capture = table.party(), (sent := [])
        party.accept_offer(offer)
        table.outcome(party.make_answer)
        table.wait(20)

        assert len(party.agreed[0].transport.session.remote_candidates) == MAX_REMOTE_CANDIDATES
        assert 0 < len({datagram.destination for datagram in sent}) <= 100


def test_streams_that_come_and_go_do_not_grow_the_sdp_for_ever():
    with Table() as table:
        ours, theirs = table.party(), table.party()
        for _ in range(24):
            added = {stream.index for stream in ours.agreed[1:]}
            ours.wish(Wishes(remove=added) if added else Wishes(add=9))
            theirs.accept_offer(offer := table.outcome(ours.make_offer))
            ours.accept_answer(table.outcome(theirs.make_answer))
        table.wait(1)

        assert len(offer.media) == len({media.mid for media in offer.media}) == REUSE_LINES_FROM
        assert [stream.connected for stream in theirs.agreed] == [True] * MAX_STREAMS
