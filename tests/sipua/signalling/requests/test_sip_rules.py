"""Rules of RFC 3261 and RFC 3263 that no ordinary call shows, and what fuzzing has found."""

import asyncio
import threading

import pytest
from websockets.frames import Frame, Opcode

import sdp
from ice.candidate import Candidate
from sipua.diagnose.pasted import Pasted
from sipua.net import system_dns
from sipua.net.locate import MAX_ADDRESSES, Locator, Naptr
from sipua.sip.dialog import Dialog
from sipua.sip.parser import Framer, parse
from sipua.sip.uri import parse_uri
from tests.sim import simulated
from tests.sim.party import Table
from tests.sim.wire import OFFER, Pipe, raw_request


def test_trying_repeats_the_timestamp():
    """§8.2.6.1."""
    assert parse(raw_request(fields="Timestamp: 54\r\n")).response(100).get("timestamp") == "54"


@simulated
async def test_refusal_of_a_malformed_request_has_a_lasting_tag_and_says_where_it_came_from(world):
    """§8.2.6.2, §8.2.7 and §18.2.1."""
    phone, peer = await world.phone(sip__listen="0.0.0.0:5060"), world.peer()
    for _ in range(2):
        peer.send(raw_request(fields="Route with no colon\r\n"), (phone.host.ip, 5060))

    refusal = await peer.expect(400)
    await asyncio.sleep(0.1)

    assert refusal.recipient.tag and len(peer.repeats) == 1
    assert ("received", peer.ip) in refusal.via.parameters


@pytest.mark.parametrize("to", [b";tag", b";tag="])
def test_an_empty_tag_is_replaced_by_ours(to):
    request = parse(raw_request().replace(b"example.org>", b"example.org>" + to))

    assert request.response(200, tag="b").recipient.tag == "b"


def test_request_uri_has_no_method_or_headers():
    """§12.2.1.1, with a strict router."""
    invite = parse(raw_request("INVITE", fields="Record-Route: <sip:p;method=INFO;x?a=b>\r\n"))

    assert str(Dialog.as_server(invite, "b", 1).request("BYE").uri) == "sip:p;x"


def test_stream_and_parser_agree_on_a_length_that_is_folded_before_its_colon():
    data = raw_request(body="hello").replace(b"Length:", b"Length\r\n :")

    assert [parse(frame).body for frame in Framer().feed(data)] == [b"hello"]


def test_reason_phrase_is_one_line():
    data = parse(raw_request()).response(200).encode().replace(b"OK", b"OK\rEvil: \x1b1")

    assert parse(data).reason == "OK Evil:  1"


@pytest.mark.parametrize("opcode", [Opcode.TEXT, Opcode.CLOSE, Opcode.CONT])
@simulated
async def test_frames_behind_a_refused_websocket_handshake_count_for_nothing(world, opcode):
    phone = await world.phone(sip__listen_ws="0.0.0.0:80")
    pipe, data = Pipe(phone.host, port=80), b"" if opcode is Opcode.CLOSE else raw_request("INVITE")

    pipe.on_data(b"GET / HTTP/1.1\r\n\r\n" + Frame(opcode, data).serialize(mask=True))
    await asyncio.sleep(0.1)

    assert pipe.closed and not phone.calls


async def located(world, uri):
    found = asyncio.get_running_loop().create_future()
    Locator(world.environment(world.host()), world.dns).locate(parse_uri(uri), found.set_result)
    return [target[:3] for target in await found]


@simulated
async def test_transport_of_naptr_stands_without_srv(world):
    """RFC 3263 §4.2."""
    world.dns.records["example.org", "NAPTR"] = [Naptr(1, 1, "SIPS+D2T", "_sips._tcp.example.org")]
    world.internet.names["example.org"] = ["192.0.2.1"]

    assert await located(world, "sip:example.org") == [("tls", "192.0.2.1", 5061)]


@simulated
async def test_maddr_is_a_host_and_a_name_gives_only_so_many_addresses(world):
    world.internet.names["example.org"] = [f"192.0.2.{n}" for n in range(1, 99)]

    assert await located(world, "sip:a;maddr=[2001:DB8::1]") == [("udp", "2001:db8::1", 5060)]
    assert await located(world, "sip:a;maddr=b..c") == []
    assert len(await located(world, "sip:example.org:5060")) == MAX_ADDRESSES


async def test_lookups_past_the_limit_wait_for_a_thread(monkeypatch):
    gate, answers = threading.Event(), asyncio.Queue()
    monkeypatch.setattr(system_dns, "_ask", lambda name, _: (gate.wait(10), [name]))
    dns, before = system_dns.SystemDns(), set(threading.enumerate())
    names = [f"{n}.example" for n in range(system_dns.MAX_THREADS + 9)]

    for name in names:
        dns.srv(name, answers.put_nowait)
    started = len(set(threading.enumerate()) - before)
    gate.set()

    assert started == system_dns.MAX_THREADS
    assert {(await answers.get())[0] for _ in names} == set(names)


def test_foundation_that_looks_like_the_start_of_a_line():
    assert Candidate.parse("a=b 1 UDP 1 192.0.2.1 9 typ host").foundation == "a=b"


def test_pasted_sdp_may_stand_far_down_in_a_log():
    pasted = Pasted(b"noise\n" * 5000 + OFFER.encode())

    assert pasted.line_of(pasted.sdp) == 5001


def test_draft_03_checks_no_address_for_which_it_has_no_credentials():
    """Neither a rewritten default destination, nor a candidate that is trickled."""
    with Table() as table:
        ours, theirs = (table.party({"ice.dialect": "draft-03"}) for _ in range(2))
        offer = table.outcome(theirs.make_offer)
        offer.connection, table.world.internet.capture = "192.0.2.1", (sent := [])
        ours.accept_offer(offer)
        theirs.accept_answer(table.outcome(ours.make_answer))
        known = ours.agreed[0].transport.session.remote
        lines = f"a=ice-ufrag:{known.ufrag}\na=ice-pwd:{known.password}\n"
        candidate = "a=candidate:1 1 UDP 9 192.0.2.1 9000 typ host"
        ours.accept_fragment(sdp.parse_fragment(f"{lines}m=audio 9 RTP/AVP 0\n{candidate}"))
        table.wait(2)

        assert ours.agreed[0].connected
        assert "192.0.2.1" not in {datagram.destination[0] for datagram in sent}
