"""The user hears of each request that we turn away, and a scanner cannot prevent that."""

import asyncio

import pytest

from sipua.cli.output import Output
from sipua.net import transports
from sipua.signalling.refusals import MAX_FIRST_REPORTS, MAX_REPEATED_REPORTS, PERIOD
from tests.sim import simulated
from tests.sim.scripted import called
from tests.sim.wire import OFFER, Pipe, raw_request
from tests.sipua.signalling.accounts.test_accounts import registered

USERS = [{"name": "ann", "password": "secret"}]


@pytest.mark.parametrize(
    ("settings", "headers", "status", "cause", "key"),
    [
        ({"sip__accept_from": "192.0.2.1"}, {}, 403, "unknown-source", "sip.accept_from"),
        ({"users": USERS}, {}, 401, "unknown-source", "sip.accept_from"),
        ({"media__codecs": "PCMA"}, {}, 488, "no-common-codec", "media.codecs"),
        ({"media__srtp": "sdes"}, {}, 488, "srtp-mismatch", "media.srtp"),
        ({"ice__required": True}, {}, 421, "ice-required", "ice.required"),
        ({"sip__max_calls": 0}, {}, 503, "full", "sip.max_calls"),
        ({"ice__trickle": "off"}, {"Require": "trickle-ice"}, 420, "unsupported", "ice.trickle"),
        ({}, {"Require": "unheard-of"}, 420, "unsupported", None),
        ({}, {"Content_Encoding": "gzip"}, 415, "unsupported", None),
        ({}, {"Content_Type": "text/plain"}, 415, "bad-sdp", None),
        ({}, {"CSeq": "1 BYE"}, 400, "malformed", None),
    ],
)
@simulated
async def test_refused_call_is_reported(world, settings, headers, status, cause, key):
    phone, peer, _ = await called(world, settings=settings, **headers)

    await peer.expect(status)
    await asyncio.sleep(40)

    (error,) = phone.events("error")
    assert (error.cause, error.key, error.status, error.method) == (cause, key, status, "INVITE")
    assert (error.source, error.sender, error.call) == (f"{peer.ip}:5060", peer.uri, None)


@simulated
async def test_refusals_within_a_call_name_the_call(world):
    phone, peer, _ = await called(world, settings={"sip__accept_transfer": False})
    await (call := await phone.next_call()).answer()
    peer.request("ACK", accepted := await peer.expect(200, skip=[100, 180]))

    peer.request("UPDATE", accepted, peer.sdp("18", version=2))
    peer.request("REFER", accepted, Refer_To="<sip:other@example.org>")
    peer.request("INFO", accepted, "?", Content_Type="application/unheard-of")
    await phone.event("error", 3)

    assert [(e.call, e.status, e.key) for e in phone.events("error")] == [
        (call.id, 488, "media.codecs"),
        (call.id, 603, "sip.accept_transfer"),
        (call.id, 415, None),
    ]
    assert call.state == "answered"


@simulated
async def test_routine_challenges_and_the_applications_own_refusals_are_no_errors(world):
    ours, peer, _ = await called(world, settings={"users": USERS}, From="<sip:ann@a.example>;tag=1")
    await peer.expect(401)
    other, _, _ = await called(world)
    await (await other.next_call()).reject(415)

    assert ours.events("error") == other.events("error") == []


@pytest.mark.parametrize(("scanners", "user"), [(1, "me"), (30, "100")])
@simulated
async def test_scanners_do_not_hide_the_providers_call(world, scanners, user, capsys):
    phone, _ = await registered(world)
    for scanner in [world.peer() for _ in range(scanners)]:
        for _ in range(60 // scanners):
            scanner.request("OPTIONS", phone, user=user)
    provider = world.peer()
    provider.request("INVITE", phone, provider.sdp(), user="me")
    await asyncio.sleep(PERIOD + 1)

    *others, refused, summary = phone.events("error")
    Output(as_json=False).event(refused.to_dict())

    assert len(others) == min(scanners, MAX_FIRST_REPORTS) + MAX_REPEATED_REPORTS
    assert (summary.cause, summary.left_out) == ("more-refused", 60 - len(others))
    printed = capsys.readouterr().err
    assert f"at {provider.ip}:5060" in printed and "account.accept_from" in printed


@simulated
async def test_connections_that_find_no_room_are_reported_at_a_bounded_rate(world, monkeypatch):
    monkeypatch.setattr(transports, "MAX_INBOUND_CONNECTIONS", 1)
    phone = await world.phone(sip__listen="0.0.0.0:5060")
    Pipe(phone.host, 1).on_data(raw_request("INVITE", body=OFFER))

    assert all(Pipe(phone.host, port).closed for port in range(2, 52))
    await asyncio.sleep(PERIOD + 1)

    first, *others, summary = phone.events("error")
    assert first.message.startswith("refused a connection from 192.0.2.1:2: there are 1 conn")
    assert (first.cause, first.method, first.status) == ("overloaded", None, None)
    assert (len(others), summary.left_out) == (MAX_REPEATED_REPORTS, 49 - MAX_REPEATED_REPORTS)


@pytest.mark.parametrize(
    ("method", "good", "bad"),
    [("INVITE", b"Via:", b"X:"), ("INVITE", b"/UDP ", b""), ("ACK", b"1 ACK", b"one")],
)
@simulated
async def test_a_request_that_cannot_be_answered_is_reported(world, method, good, bad):
    phone, peer = await world.phone(sip__listen="0.0.0.0:5060"), world.peer()

    peer.send(raw_request(method).replace(good, bad), (phone.host.ip, 5060))
    await asyncio.sleep(1)

    (error,) = phone.events("error")
    assert (error.cause, error.method, error.status) == ("malformed", method, None)
    assert peer.silent
