"""INVITE's harder flows, against a scripted peer or between our own agents."""

import asyncio
from itertools import pairwise

import pytest

import sdp
from rtp import Packet
from sipua import CallEndedError, CallError, Part, UsageError
from tests.audio import both_hear, share_heard
from tests.sim import simulated


async def calling(world, **settings):
    phone, peer = await world.phone(**settings), world.peer()
    call = phone.dial(peer.uri)
    return phone, peer, call, await peer.expect("INVITE")


async def established(world, **headers):
    """We have called the scripted peer."""
    phone, peer, call, invite = await calling(world)
    peer.reply(invite, 200, peer.sdp(), **headers)
    await peer.expect("ACK")
    await call.wait_answered()
    return phone, peer, call, invite


async def called(world, body=None, settings=None, **headers):
    phone, peer = await world.phone(**(settings or {})), world.peer()
    return (
        phone,
        peer,
        peer.request("INVITE", phone, peer.sdp() if body is None else body, **headers),
    )


def drop_first(world, start, count=1):
    dropped = []

    def tamper(packet):
        if packet.data.startswith(start) and len(dropped) < count:
            dropped.append(packet)
            return None
        return packet.data

    world.internet.tamper = tamper
    return dropped


@pytest.mark.parametrize("lost", [b"INVITE", b"SIP/2.0 200", b"ACK", b"BYE"])
@simulated
async def test_lost_messages_are_repeated(world, lost):
    alice, bob = await world.phone(), await world.phone()
    dropped = drop_first(world, lost, 2)

    calls = await world.connect(alice, bob)
    await asyncio.sleep(40)

    assert await both_hear(*calls)
    await calls[0].hangup()
    assert (await calls[1].wait_ended()).reason == "remote-hangup"
    assert len(dropped) == 2


@simulated
async def test_unanswered_invite_follows_timers_a_and_b(world):
    _, peer, call, _ = await calling(world)

    with pytest.raises(CallError, match=f"no response from {peer.ip}:5060") as failure:
        await call.wait_answered()

    assert [round(at - 0.01, 2) for at, _ in peer.repeats] == [0.5, 1.5, 3.5, 7.5, 15.5, 31.5]
    assert (failure.value.cause, failure.value.status, round(world.loop.time())) == (
        "unreachable",
        408,
        32,
    )


@simulated
async def test_200_is_repeated_and_without_an_ack_the_call_ends(world):
    phone, peer, _ = await called(world)
    await (call := await phone.next_call()).answer()
    await peer.expect(200, skip=[180])

    bye = await peer.expect("BYE")

    gaps = [round(b[0] - a[0], 1) for a, b in pairwise(peer.repeats)]
    assert gaps == [1, 2, 4, 4, 4, 4, 4, 4, 4]
    assert (await call.wait_ended()).reason == "no-ack" and "no-ack" in bye.get("reason")


@simulated
async def test_bye_waits_for_the_ack(world):
    phone, peer, _ = await called(world)
    await (call := await phone.next_call()).answer()
    accepted = await peer.expect(200, skip=[180])

    await call.hangup(q850=16)
    await asyncio.sleep(3)

    assert peer.silent
    peer.request("ACK", accepted)
    assert (await peer.expect("BYE")).get("reason") == "Q.850;cause=16"


@simulated
async def test_cancel_waits_for_a_provisional_response(world):
    _, peer, call, invite = await calling(world)
    await call.hangup()
    await asyncio.sleep(0.3)
    assert peer.silent

    peer.reply(invite, 180)

    cancel = await peer.expect("CANCEL")
    assert (cancel.via.branch, cancel.cseq, cancel.uri) == (
        invite.via.branch,
        (1, "CANCEL"),
        invite.uri,
    )
    peer.reply(cancel, 200)
    peer.reply(invite, 487)
    assert (await peer.expect("ACK")).via.branch == invite.via.branch
    assert (call.ended.reason, call.ended.failed) == ("cancelled", False)


@simulated
async def test_cancel_that_crosses_the_200(world):
    _, peer, call, invite = await calling(world)
    peer.reply(invite, 180)
    await asyncio.sleep(1)
    await call.hangup()
    cancel = await peer.expect("CANCEL")

    peer.reply(invite, 200, peer.sdp())
    peer.reply(cancel, 200)

    assert (await peer.expect("ACK")).cseq == (1, "ACK")
    peer.reply(await peer.expect("BYE"), 200)
    assert not peer.media


@simulated
async def test_cancel_of_an_incoming_call(world):
    phone, peer, invite = await called(world)
    call = await phone.next_call()
    ringing = await peer.expect(180)
    cancel = invite.companion("CANCEL", invite.get("to"))
    cancel.add("Reason", 'SIP;cause=200;text="Call completed elsewhere"')

    peer.send(cancel)

    await peer.expect(200)
    assert (await peer.expect(487)).recipient.tag == ringing.recipient.tag
    assert "completed elsewhere" in (await call.wait_ended()).explanation
    with pytest.raises(CallEndedError):
        await call.answer()


@pytest.mark.parametrize(
    ("status", "cause"),
    [
        (486, "busy"),
        (404, "not-found"),
        (603, "declined"),
        (480, "no-answer"),
        (488, "incompatible"),
        (500, "refused"),
    ],
)
@simulated
async def test_refusal_has_a_cause(world, status, cause):
    _, peer, call, invite = await calling(world)
    peer.reply(invite, status, Reason="Q.850;cause=17")

    with pytest.raises(CallError) as failure:
        await call.wait_answered()

    assert (failure.value.cause, failure.value.status, call.ended.q850) == (cause, status, 17)
    await peer.expect("ACK")


@simulated
async def test_route_set_replaces_the_preloaded_route(world):
    peer = world.peer()
    phone = await world.phone(
        account__uri="sip:me@example.org", account__proxy=peer.ip, account__register=False
    )
    call = phone.dial("bob")
    invite = await peer.expect("INVITE")
    near, far = f"<sip:{peer.ip};lr;n=1>", "<sip:far.example.org;lr>"

    peer.reply(invite, 200, peer.sdp(), Record_Route=f"{far}, {near}", Contact="<sip:bob@10.1.1.1>")
    ack = await peer.expect("ACK")
    await call.hangup()

    assert (str(invite.uri), invite.items("route")) == (
        "sip:bob@example.org",
        [f"<sip:{peer.ip};lr>"],
    )
    for request in (ack, await peer.expect("BYE")):
        assert (str(request.uri), request.items("route")) == ("sip:bob@10.1.1.1", [near, far])


@simulated
async def test_strict_router(world):
    _, peer, _, invite = await calling(world)
    peer.reply(
        invite, 200, peer.sdp(), Record_Route=f"<sip:{peer.ip}>", Contact="<sip:bob@192.0.2.1>"
    )

    ack = await peer.expect("ACK")

    assert (str(ack.uri), ack.items("route")) == (f"sip:{peer.ip}", ["<sip:bob@192.0.2.1>"])


@simulated
async def test_redirects_are_followed_in_order_and_loops_end(world):
    _, first, call, invite = await calling(world)
    busy, free = world.peer(), world.peer()

    first.reply(invite, 302, Contact=f"<{free.uri}>;q=0.5, <{first.uri}>;q=0.9, <{busy.uri}>")
    busy.reply(await busy.expect("INVITE"), 486)
    redirected = await free.expect("INVITE")
    free.reply(redirected, 200, free.sdp())

    await call.wait_answered()
    assert (redirected.call_id, redirected.cseq[0]) == (invite.call_id, 3)


@simulated
async def test_redirect_between_our_agents(world):
    alice, bob = await world.pair()
    carol = await world.phone("carol")
    call = alice.dial("bob")

    await (await bob.next_call()).redirect("carol")
    await (answered := await carol.next_call()).answer()

    assert await both_hear(call, answered)


@pytest.mark.parametrize("reliable", [True, False], ids=["PRACK", "repeated"])
@simulated
async def test_checks_run_while_it_rings(world, reliable):
    alice, bob = await world.pair("symmetric", "port-restricted", turn=True, ice__early="on")
    if not reliable:
        world.proxy.rewrite = lambda message: message.set("Supported")
    dropped = drop_first(world, b"SIP/2.0 180")

    outgoing = alice.dial(bob.uri)
    incoming = await bob.next_call()
    await alice.event("ice.selected")
    await asyncio.sleep(20)

    provisional = [m for m in world.proxy.seen if getattr(m, "status", 0) == 180]
    assert dropped and len(provisional) == 1, "the lost one was repeated, and then no more"
    assert bool(world.proxy.requests("PRACK")) == bool(world.proxy.requests("UPDATE")) == reliable
    assert outgoing.state == "ringing" and not outgoing.stats.packets_received
    await incoming.answer()
    assert await both_hear(outgoing, incoming)
    assert len(world.proxy.requests("UPDATE")) == len(alice.events("ice.selected")) == 1


@simulated
async def test_early_media(world):
    alice, bob = await world.pair("port-restricted", "port-restricted", stun=True)
    outgoing = alice.dial(bob.uri)
    incoming = await bob.next_call()

    await incoming.start_early_media()

    assert (await alice.event("early_media")).codec == "PCMU"
    assert await share_heard(incoming, outgoing) == 1
    await outgoing.send_dtmf("7")
    assert (await bob.event("dtmf")).digit == "7"
    await incoming.reject(480)
    assert (await outgoing.wait_ended()).status == 480


@pytest.mark.parametrize("late_offer", [False, True], ids=["offer in INVITE", "offer in 183"])
@pytest.mark.parametrize("path", [True, False], ids=["path", "no path"])
@simulated
async def test_no_ringing_before_connectivity(world, path, late_offer):
    alice = await world.phone("alice", "symmetric", stun=True, turn=path)
    bob = await world.phone("bob", "symmetric", stun=True, ice__early="required")

    outgoing = alice.dial(bob.uri, late_offer=late_offer)

    if path:
        incoming = await bob.next_call()
        assert any(entry.text.startswith("valid") for entry in incoming.trace)
        await incoming.answer()
        assert await both_hear(outgoing, incoming)
    else:
        assert (await outgoing.wait_ended()).status == 580
        assert not bob.events("incoming") and not alice.events("ringing")


@pytest.mark.parametrize("mode", ["full", "lite"])
@simulated
async def test_connectivity_precondition(world, mode):
    alice = await world.phone("alice", "port-restricted", stun=True, ice__precondition=True)
    bob = await world.phone("bob", ice__mode=mode)

    calls = await world.connect(alice, bob)

    assert await both_hear(*calls)
    invite = world.proxy.requests("INVITE")[0]
    statuses = [
        m.status for m in world.proxy.seen if hasattr(m, "status") and m.cseq[1] == "INVITE"
    ]
    answer = sdp.parse(
        next(m for m in world.proxy.seen if getattr(m, "status", 0) == 183).body
    ).media[0]
    assert invite.get("require") == "precondition"
    assert (
        sdp.parse(invite.body).media[0].attribute("des")
        == answer.attribute("des")
        == "conn mandatory e2e sendrecv"
    )
    assert statuses[0] == 183 and statuses[-1] == 200
    assert (answer.attribute("conf") is not None) == (mode == "lite")
    if mode == "lite":
        assert b"a=curr:conn e2e sendrecv" in world.proxy.requests("UPDATE")[0].body


@pytest.mark.parametrize(
    "line", ["a=des:qos mandatory local sendrecv", "a=des:conn mandatory e2e sendrecv"]
)
@simulated
async def test_precondition_that_cannot_be_met(world, line):
    phone, peer = await world.phone(), world.peer()

    peer.request("INVITE", phone, peer.sdp("0", line), Require="precondition", Supported="100rel")

    await peer.expect(580)


@simulated
async def test_ice_option_tag(world):
    alice, bob = (
        await world.phone("alice", ice__required=True),
        await world.phone("bob", ice__mode="off"),
    )

    with pytest.raises(CallError) as refused:
        await alice.call("bob")
    with pytest.raises(CallError) as refusing:
        await bob.call("alice")

    assert (refused.value.status, refusing.value.status) == (420, 421)
    assert await both_hear(*await world.connect(alice, await world.phone("carol")))


@simulated
async def test_reliable_provisionals_are_acknowledged_once_and_in_order(world):
    _, peer, _, invite = await calling(world)

    for number in ("7", "7", "9", "8"):
        peer.reply(invite, 180, Require="100rel", RSeq=number)
    await asyncio.sleep(0.1)

    assert [(await peer.expect("PRACK")).get("rack") for _ in range(2)] == [
        "7 1 INVITE",
        "8 1 INVITE",
    ]
    assert peer.silent
    peer.reply(invite, 486)


@simulated
async def test_without_prack_the_invite_is_refused(world):
    phone, peer, _ = await called(world, Require="100rel")

    assert (await peer.expect(180)).get("require") == "100rel"
    await peer.expect(500)

    assert len(peer.repeats) == 6
    assert (await phone.event("ended")).reason == "no-ack"


@simulated
async def test_fork_with_early_media_from_both(world):
    alice = await world.phone("alice", "port-restricted", turn=True)
    desk = await world.phone("bob", "symmetric", turn=True)
    mobile = await world.phone("bob", "full-cone", stun=True, media__rtcp_mux=False)
    outgoing = alice.dial("bob")
    at_desk, on_mobile = await desk.next_call(), await mobile.next_call()

    for count, incoming in enumerate((at_desk, on_mobile), 1):
        await incoming.start_early_media()
        await alice.event("early_media", count)
        assert await share_heard(incoming, outgoing) == 1
    await at_desk.answer()

    assert await both_hear(outgoing, at_desk)
    assert (await on_mobile.wait_ended()).reason == "cancelled"
    await asyncio.sleep(5)
    assert len(mobile.host.udp) == 1
    assert await share_heard(at_desk, outgoing) == 1


@simulated
async def test_second_fork_answers_with_another_codec_and_address(world):
    _, peer, call, invite = await calling(world, media__codecs=["PCMU", "PCMA"])
    other = world.peer()

    peer.reply(invite, 183, peer.sdp("0"), tag="A")
    await asyncio.sleep(1)
    peer.reply(invite, 200, other.sdp("8"), tag="B")
    assert (await peer.expect("ACK")).recipient.tag == "B"
    peer.reply(invite, 200, peer.sdp("0"), tag="A")

    assert [(await peer.expect(method)).recipient.tag for method in ("ACK", "BYE")] == ["A", "A"]
    peer.media.clear()
    await asyncio.sleep(1)
    assert (call.state, call.codec) == ("answered", "PCMA")
    assert {Packet.decode(data).payload_type for data, _ in other.media} == {8}
    assert not peer.media


@simulated
async def test_answer_that_changes_between_183_and_200(world):
    _, peer, _, invite = await calling(world)
    other = world.peer()

    peer.reply(invite, 183, peer.sdp())
    await asyncio.sleep(1)
    peer.reply(invite, 200, other.sdp(version=2))
    await asyncio.sleep(1)

    assert peer.media and len(other.media) >= 45


@pytest.mark.parametrize(
    ("body", "cause"), [("", "bad-sdp"), ("hello", "bad-sdp"), ("18", "no-common-codec")]
)
@simulated
async def test_200_with_an_unusable_answer_is_acknowledged_and_ended(world, body, cause):
    _, peer, call, invite = await calling(world)

    peer.reply(invite, 200, peer.sdp(body) if body.isdigit() else body)

    await peer.expect("ACK")
    await peer.expect("BYE")
    with pytest.raises(CallError) as failure:
        await call.wait_answered()
    assert failure.value.cause == cause


@pytest.mark.parametrize("we_called", [True, False])
@simulated
async def test_glare(world, we_called):
    if we_called:
        _, peer, call, dialog = await established(world)
    else:
        phone, peer, _ = await called(world)
        await (call := await phone.next_call()).answer()
        peer.request("ACK", dialog := await peer.expect(200, skip=[180]))
    holding = asyncio.create_task(call.hold())
    ours = await peer.expect("INVITE")

    theirs = peer.request("INVITE", dialog, peer.sdp(version=2))
    peer.acknowledge_failure(theirs, await peer.expect(491))
    peer.reply(ours, 491)
    refused_at = world.loop.time()

    again = await peer.expect("INVITE", skip=["ACK"])
    waited = world.loop.time() - refused_at
    assert 2.1 <= waited <= 4.1 if we_called else waited <= 2.1
    assert sdp.parse(again.body).media[0].direction is sdp.Direction.SENDONLY
    peer.reply(again, 200, peer.sdp("0", "a=recvonly", version=3))
    await holding
    assert call.on_hold


@simulated
async def test_hold_and_resume_in_every_order(world):
    phones = await world.pair()
    alice, bob = calls = await world.connect(*phones)

    await alice.hold()
    assert await share_heard(alice, bob) == await share_heard(bob, alice) == 0
    await bob.hold()
    await alice.resume()
    assert await share_heard(alice, bob) == await share_heard(bob, alice) == 0
    await bob.resume()

    assert await both_hear(*calls)
    seen = [[(e.event, e.by) for e in p.log if e.event in ("held", "resumed")] for p in phones]
    assert seen[0] == [
        ("held", "local"),
        ("held", "remote"),
        ("resumed", "local"),
        ("resumed", "remote"),
    ]
    assert seen[1] == [
        ("held", "remote"),
        ("held", "local"),
        ("resumed", "remote"),
        ("resumed", "local"),
    ]


@simulated
async def test_hold_by_a_zero_address(world):
    phone, peer, _, invite = await established(world)

    peer.request("INVITE", invite, peer.sdp(address="0.0.0.0", version=2))
    peer.request("ACK", await peer.expect(200))

    await phone.event("held")
    peer.media.clear()
    await asyncio.sleep(1)
    assert not peer.media


@simulated
async def test_sdp_version_rises_only_with_a_change(world):
    _, peer, _, invite = await established(world)
    versions = []
    for lines in ([], [], ["a=sendonly"]):
        peer.request("UPDATE", invite, peer.sdp("0", *lines))
        versions.append(sdp.parse((await peer.expect(200)).body).origin.version)

    assert versions == [2, 2, 3]


@pytest.mark.parametrize("attended", [False, True], ids=["blind", "attended"])
@simulated
async def test_transfer(world, attended):
    alice, bob = await world.pair("port-restricted", "symmetric", turn=True)
    carol = await world.phone("carol", "port-restricted", stun=True)
    ours, bobs = await world.connect(alice, bob)

    if attended:
        await ours.hold()
        consultation, carols = await world.connect(alice, carol)
        await ours.transfer(consultation)
        await consultation.wait_ended()
    else:
        transferring = asyncio.create_task(ours.transfer("carol"))
        await (carols := await carol.next_call()).answer()
        await transferring
        assert carols.header("Referred-By") == f"<{alice.uri}>"

    assert await both_hear(bobs, carols)
    assert (ours.ended.reason, bobs.peer, carols.peer) == ("transferred", carol.uri, bob.uri)
    assert not alice.calls


@pytest.mark.parametrize("accepts", [True, False])
@simulated
async def test_failed_transfer_leaves_the_call_as_it_was(world, accepts):
    calls = await world.connect(*await world.pair(sip__accept_transfer=accepts))

    with pytest.raises(CallError) as failure:
        await calls[0].transfer("nobody")

    assert failure.value.status == (404 if accepts else 603)
    assert await both_hear(*calls)


@simulated
async def test_transferor_hangs_up_at_once(world):
    phone, peer, call, invite = await established(world)
    carol = await world.phone()

    peer.request("REFER", invite, Refer_To=f"<{carol.uri}>")
    await peer.expect(202)
    assert (await peer.expect("NOTIFY")).body == b"SIP/2.0 100 Trying\r\n"
    peer.request("BYE", invite)
    await (carols := await carol.next_call()).answer()

    await phone.event("transferred")
    assert await both_hear(call, carols)


@simulated
async def test_refer_cannot_smuggle_a_header(world):
    _, peer, _, invite = await established(world)

    peer.request("REFER", invite, Refer_To=f"<{peer.uri}?Replaces=x%0d%0aEvil:%20yes>")

    await peer.expect(400)


@simulated
async def test_replaces_for_no_dialog(world):
    _, peer, _ = await called(world, Replaces="nothing;to-tag=a;from-tag=b")

    await peer.expect(481)


@simulated
async def test_callee_refreshes_for_a_caller_without_timers(world):
    phone, peer, _ = await called(world, Session_Expires="120")
    await (call := await phone.next_call()).answer()
    accepted = await peer.expect(200, skip=[180])
    peer.request("ACK", accepted)
    assert (accepted.get("session-expires"), accepted.get("require")) == ("120;refresher=uas", None)

    for due in (60, 120, 180):
        refresh = await peer.expect("INVITE", skip=["ACK"])
        assert world.loop.time() == pytest.approx(due, abs=1)
        peer.reply(refresh, 200, peer.sdp())

    assert call.state == "answered"


@simulated
async def test_update_resets_the_session_timer_and_silence_ends_the_call(world):
    timer = {"Session_Expires": "90;refresher=uas", "Supported": "timer"}
    _, peer, call, invite = await established(world, **timer)
    for _ in range(3):
        await asyncio.sleep(45)
        peer.request("UPDATE", invite, Session_Expires="90;refresher=uac", Supported="timer")
        await peer.expect(200)

    await peer.expect("BYE")

    assert world.loop.time() == pytest.approx(135 + 60, abs=1)
    assert (await call.wait_ended()).reason == "session-expired"


@simulated
async def test_session_timer_between_our_agents(world):
    calls = await world.connect(*await world.pair(sip__session_timer=90))

    await asyncio.sleep(200)

    assert len(world.proxy.requests("UPDATE")) == 4
    assert await both_hear(*calls)


@simulated
async def test_422_in_both_directions(world):
    _, peer, _, invite = await calling(world, sip__session_timer=90)
    peer.reply(invite, 422, Min_SE="1800")
    again = await peer.expect("INVITE", skip=["ACK"])
    assert (again.get("session-expires"), again.get("min-se")) == ("1800", "1800")
    peer.reply(again, 486)

    _, peer, _ = await called(world, Session_Expires="30", Supported="timer")
    assert (await peer.expect(422)).get("min-se") == "90"


@simulated
async def test_media_timeout_spares_a_held_call(world):
    calls = await world.connect(*await world.pair(media__timeout=8, ice__mode="off"))
    await calls[1].hold()
    await calls[0].hold()
    await asyncio.sleep(30)
    await calls[1].resume()
    await calls[0].resume()
    assert await both_hear(*calls)
    start = world.loop.time()

    world.internet.tamper = lambda packet: packet.data if packet.data[0] < 128 else None

    endings = [await call.wait_ended() for call in calls]
    assert "media-timeout" in [ended.reason for ended in endings]
    assert 8 <= world.loop.time() - start <= 10.1


@simulated
async def test_headers_bodies_and_identity(world):
    alice, bob = await world.pair()
    world.proxy.rewrite = lambda m: m.set("P-Asserted-Identity", *m.get_all("p-preferred-identity"))
    isup = Part("application/isup;version=itu-t92+", bytes(range(256)))

    outgoing = alice.dial("bob", headers={"X-Ticket": "42; über"}, parts=[isup], anonymous=True)
    incoming = await bob.next_call()
    await incoming.answer(headers=[("X-Agent", "7")])
    await outgoing.wait_answered()

    assert (incoming.header("x-ticket"), outgoing.header("X-Agent")) == ("42; über", "7")
    assert incoming.parts == [isup]
    assert (incoming.peer, incoming.header("Privacy")) == ("sip:anonymous@anonymous.invalid", "id")
    assert incoming.identity == alice.uri and "alice" not in incoming.header("Contact")
    assert await both_hear(outgoing, incoming)


@pytest.mark.parametrize(
    "headers", [{"X": "a\r\nEvil: 1"}, {"X Y": "a"}, {"Via": "a"}, {"X": 1}, {"X": "a\u2028b"}]
)
@simulated
async def test_text_cannot_leave_its_header(world, headers):
    phone = await world.phone()

    with pytest.raises(UsageError):
        phone.dial("sip:a@192.0.2.1", headers=headers)


@simulated
async def test_keys_by_info(world):
    alice, bob = await world.pair(media__dtmf="info")
    calls = await world.connect(alice, bob)

    await calls[0].send_dtmf("1*#d")

    assert "".join(event.digit for event in bob.events("dtmf")) == "1*#D"
    assert len(world.proxy.requests("INFO")) == 4


@simulated
async def test_messages_in_and_outside_a_call(world):
    alice, bob = await world.pair()
    await alice.send_message("bob", "Grüße\r\n✓")
    calls = await world.connect(alice, bob)
    await calls[0].send_message("in the call")

    assert [(e.sender, e.text, e.call) for e in bob.events("message")] == [
        (alice.uri, "Grüße\r\n✓", None),
        (alice.uri, "in the call", calls[1].id),
    ]
    with pytest.raises(CallError, match="404"):
        await alice.send_message("nobody", "hello")


@pytest.mark.parametrize(
    ("method", "headers", "status", "field"),
    [
        ("OPTIONS", {}, 200, "allow"),
        ("REGISTER", {}, 405, "allow"),
        ("DANCE", {}, 501, "allow"),
        ("OPTIONS", {"Require": "timer, tango"}, 420, "unsupported"),
        ("BYE", {}, 481, "via"),
        ("NOTIFY", {"Event": "presence"}, 489, "via"),
    ],
)
@simulated
async def test_requests_outside_a_dialog(world, method, headers, status, field):
    phone, peer = await world.phone(), world.peer()

    peer.request(method, phone, **headers)

    response = await peer.expect(status)
    assert response.get(field) and response.get("unsupported") in (None, "tango")


@simulated
async def test_request_out_of_order(world):
    _, peer, call, invite = await established(world)
    peer.request("OPTIONS", invite, cseq=10)
    await peer.expect(200)

    peer.request("BYE", invite, cseq=9)

    await peer.expect(500)
    assert call.state == "answered"


@simulated
async def test_same_invite_by_another_way(world):
    _, peer, invite = await called(world)
    await peer.expect(180)

    invite.set("Via", invite.get("via") + "twin")
    peer.send(invite)

    await peer.expect(482)


@simulated
async def test_offer_without_a_common_codec_is_refused_with_the_reason(world):
    phone, peer = await world.phone(), world.peer()

    peer.request("INVITE", phone, peer.sdp("18"))

    assert "the peer has G729; we have PCMU" in (await peer.expect(488)).get("warning")
    assert (await phone.event("error")).cause == "no-common-codec"


@simulated
async def test_calls_beyond_the_limit_get_503(world):
    alice, bob = await world.pair(sip__max_calls=1)
    calls = await world.connect(alice, bob)

    with pytest.raises(CallError, match="503"):
        await (await world.phone("carol")).call("bob")
    with pytest.raises(CallError, match="max_calls"):
        await alice.call("carol")

    assert await both_hear(*calls)


@simulated
async def test_a_listeners_exception_harms_nothing(world):
    alice, bob = await world.pair()
    seen = []

    async def later(_):
        raise RuntimeError("later")

    alice.on("answered", lambda _: 1 / 0)
    alice.on("answered", later)
    alice.on("answered", seen.append)
    calls = await world.connect(alice, bob)

    assert await both_hear(*calls) and len(seen) == 1
    assert len(world.faults) == 2
    world.faults.clear()


@simulated
async def test_cancelling_a_call_at_any_moment_leaves_nothing(world):
    alice, bob = await world.pair("symmetric", "symmetric", turn=True)

    async def answer_all():
        async for call in bob.incoming():
            await asyncio.gather(call.answer(), return_exceptions=True)

    async def talk():
        async with await alice.call("bob") as call:
            await call.restart_ice()
            await call.hold()

    answering = asyncio.create_task(answer_all())
    for milliseconds in range(0, 500, 7):
        talking = asyncio.create_task(talk())
        await asyncio.sleep(milliseconds / 1000)
        talking.cancel()
        await asyncio.sleep(2)
        assert not alice.calls and not bob.calls, milliseconds
    answering.cancel()
