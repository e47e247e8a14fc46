"""During a call: glare, hold, transfer and session timers."""

import asyncio

import pytest

import sdp
from sipua import CallError
from tests.audio import both_hear, share_heard
from tests.sim import simulated
from tests.sim.scripted import answered, called, calling, established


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
async def test_later_offer_keeps_the_only_events_that_the_peer_has(world):
    """Firefox has them at 8000 Hz, also beside Opus."""
    lines = "a=rtpmap:109 opus/48000/2", "a=rtpmap:101 telephone-event/8000"
    peer, call, _, _ = await answered(world, "109 101", *lines, media__codecs="opus")

    holding = asyncio.create_task(call.hold())
    offer = await peer.expect("INVITE")
    peer.reply(offer, 200, peer.sdp("109 101", *lines))
    await holding

    assert b"a=rtpmap:101 telephone-event/8000" in offer.body
