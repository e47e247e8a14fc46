"""Trickle ICE over SIP, as a scripted peer sees it on the wire (RFC 8838, RFC 8840)."""

import asyncio

import pytest

import sdp
from ice.stun.message import Attribute, Class, Method, StunMessage
from tests.sim.checker import Checker, ice_sdp
from tests.sim.turn_server import turn
from tests.sim.world import simulated

FRAGMENT = "application/trickle-ice-sdpfrag"
TAG = {"Supported": "trickle-ice"}
PASSWORD = "p" * 22
CREDENTIALS = ("a=ice-ufrag:peer", f"a=ice-pwd:{PASSWORD}")
OPTION, END = "a=ice-options:trickle", "a=end-of-candidates"
PSEUDO = "m=audio 9 RTP/AVP 0"


class Scene:
    """Our agent and the peer. Each of our TURN servers is silent until `release` is called."""

    def __init__(self, world, relays):
        self.world, self.peer = world, world.peer()
        self.servers = [world.another_turn().host.ip for _ in range(relays)]
        self.silent = list(self.servers)
        self.phone = self.call = self.dialog = None
        world.internet.capture = []
        world.internet.tamper = lambda d: None if d.destination[0] in self.silent else d.data

    def release(self):
        self.silent.pop(0)

    @property
    def now(self):
        return self.world.loop.time()

    def candidate(self, port, component=1):
        return f"a=candidate:{port} {component} UDP 2130706431 {self.peer.ip} {port} typ host"

    def sdp(self, *lines, option=True, mux=True, **where):
        """With credentials at the session level, and a candidate that answers no check."""
        port = self.peer.rtp.address[1]
        rtcp = "a=rtcp-mux" if mux else self.candidate(port + 1, 2)
        text = self.peer.sdp("0", "a=mid:0", self.candidate(port), rtcp, *lines, **where)
        return text.replace("m=", "\r\n".join([*CREDENTIALS, *[OPTION] * option, "m="]), 1)

    async def dial(self):
        self.call = self.phone.dial(self.peer.uri)
        self.dialog = await self.peer.expect("INVITE")
        return self.dialog

    async def establish(self, body=None, headers=TAG):
        """We call, and the peer answers at once."""
        self.peer.reply(await self.dial(), 200, body or self.sdp(), **headers)
        await self.peer.expect("ACK")

    async def ring(self, body=None, headers=TAG):
        """The peer calls."""
        invite = self.peer.request(
            "INVITE", self.phone, self.sdp() if body is None else body, **headers
        )
        self.call = await self.phone.next_call()
        return invite

    async def answer(self):
        answering = asyncio.ensure_future(self.call.answer())
        self.dialog = await self.peer.expect(200, skip=(100, 180, 183))
        self.peer.request("ACK", self.dialog)
        await answering
        return sdp.parse(self.dialog.body)

    async def trickle(self, *lines):
        body = "\r\n".join([*lines, ""])
        self.peer.request(
            "INFO", self.dialog, body, Content_Type=FRAGMENT, Info_Package="trickle-ice"
        )
        await self.peer.expect(200)

    async def expect(self, method, within=5):
        return await asyncio.wait_for(self.peer.expect(method), within)

    async def info(self, status=200, within=5, **headers):
        """Our next fragment, which the peer answers."""
        info = await self.expect("INFO", within)
        assert (info.get("info-package"), info.get("content-type")) == ("trickle-ice", FRAGMENT)
        self.peer.reply(info, status, **headers)
        return sdp.parse_fragment(info.body)

    async def stays_silent(self, seconds=10):
        await asyncio.sleep(seconds)
        return self.peer.silent

    async def checked_ports(self):
        await asyncio.sleep(1)
        return {
            d.destination[1]
            for d in self.world.internet.capture
            if d.destination[0] == self.peer.ip
        }


async def scene(world, relays=1, **settings):
    s = Scene(world, relays)
    servers = [turn(ip, "?transport=udp") for ip in s.servers]
    s.phone = await world.phone(**{"ice__turn": servers, "ice__gather_timeout": 0.2} | settings)
    return s


def kinds(description):
    return [c.type for c in description.media[0].candidates if c.component == 1]


@simulated
async def test_mid_stands_right_before_the_candidates(world):
    s = await scene(world)
    await s.establish()

    s.release()

    lines = str(await s.info()).splitlines()
    names = [line.partition(":")[0] for line in lines]
    assert names == [PSEUDO, "a=ice-ufrag", "a=ice-pwd", "a=mid", *["a=candidate"] * 3, END]


@simulated
async def test_each_fragment_repeats_what_was_told_and_appends_to_it(world):
    """Also RTCP's candidate, which we have let go as the peer multiplexes."""
    s = await scene(world, relays=2)
    await s.establish()
    told = sdp.parse(s.dialog.body).media[0].candidates
    assert [c.component for c in told] == [1, 2]

    for last in (False, True):
        s.release()
        media = (await s.info()).media[0]

        assert media.candidates[:-1] == told and media.candidates[-1].type == "relay"
        assert media.end_of_candidates == last
        told = media.candidates
    assert await s.stays_silent()


@simulated
async def test_nothing_is_trickled_after_a_nomination(world):
    """The session is still running then, as RTCP has no pair."""
    s = await scene(world)
    await s.establish(s.sdp(mux=False))
    nominated = False

    while not nominated:
        await asyncio.sleep(0.05)
        while s.peer.media:
            data, source = s.peer.media.pop(0)
            if data[0] < 4 and (check := StunMessage.decode(data)).kind is Class.REQUEST:
                nominated |= (
                    check.method == Method.BINDING and Attribute.USE_CANDIDATE in check.attributes
                )
                reply = check.success().set_address(Attribute.XOR_MAPPED_ADDRESS, source)
                s.peer.rtp.send(reply.encode(PASSWORD.encode()), source)
    s.release()

    assert await s.stays_silent(4)
    assert s.phone.events("ice.selected") and world.turn_servers[0].allocations


@simulated
async def test_nothing_is_trickled_after_our_end_of_candidates(world):
    """A refused restart has set off gathering again, and we answer an offer while that runs."""
    s = await scene(world)
    world.turn_servers[0].password = "another"
    s.release()
    await s.establish()
    assert sdp.parse(s.dialog.body).media[0].end_of_candidates
    world.turn_servers[0].password, s.silent = "turn-password", list(s.servers)

    restarting = asyncio.ensure_future(s.call.restart_ice())
    s.peer.reply(await s.expect("INVITE"), 488)
    await s.expect("ACK")
    await asyncio.gather(restarting, return_exceptions=True)
    s.peer.request("INVITE", s.dialog, s.sdp("a=sendonly", version=2), **TAG)
    s.peer.request("ACK", await s.expect(200))
    s.release()

    restart = await s.expect("INVITE")
    assert kinds(sdp.parse(restart.body)) == ["host", "relay"]
    s.peer.reply(restart, 200, s.sdp(version=3).replace(":peer", ":anew"), **TAG)


@pytest.mark.parametrize(("ours", "option"), [("half", False), ("off", True)])
@simulated
async def test_without_the_option_on_both_sides_a_restart_brings_late_candidates(
    world, ours, option
):
    s = await scene(world, ice__trickle=ours)
    await s.establish(s.sdp(option=option))

    s.release()

    assert kinds(sdp.parse((await s.expect("INVITE")).body)) == ["host", "relay"]


@simulated
async def test_the_option_alone_gets_fragments_but_is_not_depended_on(world):
    """A browser has the option, and its SIP stack may answer 200 to any INFO."""
    s = await scene(world)
    await s.establish(headers={})

    s.release()

    assert kinds(await s.info()) == ["host", "relay"]
    assert kinds(sdp.parse((await s.expect("INVITE")).body)) == ["host", "relay"]


@pytest.mark.parametrize(
    ("option", "headers", "waits"), [(True, TAG, False), (False, TAG, True), (True, {}, True)]
)
@simulated
async def test_our_answer_waits_for_gathering_unless_the_caller_trickles(
    world, option, headers, waits
):
    s = await scene(world, ice__trickle="full")
    s.release()
    await s.ring(s.sdp(option=option), headers)

    answer = await s.answer()

    assert ("relay" in kinds(answer)) == waits
    assert "trickle" in answer.ice_options


@simulated
async def test_answer_has_each_mid_and_fragments_go_by_it(world):
    """The credentials are those of the whole session, so only the mid tells the streams apart."""
    s = await scene(world, relays=0)
    await s.ring(s.sdp("m=video 7000 RTP/AVP 31", "a=mid:v"))
    assert [media.mid for media in (await s.answer()).media] == ["0", "v"]

    video = PSEUDO, "a=mid:v", s.candidate(7001), END
    await s.trickle(*CREDENTIALS, *video, PSEUDO, "a=mid:0", s.candidate(7002))

    assert await s.checked_ports() & {7001, 7002} == {7002}


@pytest.mark.parametrize("early", [False, True], ids=["answered", "ringing"])
@pytest.mark.parametrize(
    "ending",
    [
        (PSEUDO, *CREDENTIALS, "a=mid:0", END),
        (*CREDENTIALS, END, PSEUDO, "a=mid:0"),
        (*CREDENTIALS, END),
    ],
    ids=["media", "session", "no-media"],
)
@simulated
async def test_candidates_after_the_peers_end_are_ignored(world, ending, early):
    s = await scene(world, relays=0)
    await s.ring()
    s.dialog = await s.peer.expect(180)
    if not early:
        await s.answer()

    await s.trickle("a=ice-ufrag:past", CREDENTIALS[1], END, PSEUDO, "a=mid:0", s.candidate(7000))
    await s.trickle(*CREDENTIALS, PSEUDO, "a=mid:0", s.candidate(7001))
    await s.trickle(*ending)
    await s.trickle(*CREDENTIALS, PSEUDO, "a=mid:0", s.candidate(7002))
    if early:
        await s.answer()

    assert await s.checked_ports() & {7000, 7001, 7002} == {7001}


@simulated
async def test_attributes_of_a_fragment_may_be_in_any_case(world):
    s = await scene(world, relays=0)
    await s.establish()

    candidate = s.candidate(7001).replace("candidate", "Candidate")
    await s.trickle("a=ICE-UFRAG:peer", f"a=Ice-Pwd:{PASSWORD}", PSEUDO, "a=MID:0", candidate)

    assert 7001 in await s.checked_ports()


@simulated
async def test_a_peer_that_trickles_whole_sdps_gets_ours_again_in_that_form(world):
    s = await scene(world)
    await s.establish()
    s.release()
    first = await s.info()

    await s.trickle("v=0", "o=- 1 1 IN IP4 0.0.0.0", "s=-", "t=0 0", PSEUDO, *CREDENTIALS)

    second = sdp.parse(str(await s.info()))
    assert not first.lines and second.origin and second.connection
    assert second.media == first.media


@pytest.mark.parametrize("we_call", [True, False])
@simulated
async def test_a_restart_follows_when_all_is_trickled_and_there_is_no_path(world, we_call):
    s = await scene(world)
    if we_call:
        await s.establish()
    else:
        await s.ring()
        await s.answer()
    s.release()
    await s.info()
    assert await s.stays_silent()  # the peer may have more to come

    await s.trickle(*CREDENTIALS, END)

    assert await s.stays_silent(2.5 if we_call else 5.5)
    restart = await s.expect("INVITE", within=1)
    assert kinds(sdp.parse(restart.body)) == ["host", "relay"]
    s.peer.reply(restart, 200, s.sdp(END, version=2).replace(":peer", ":anew"), **TAG)
    await s.expect("ACK")
    assert await s.stays_silent(20)


@pytest.mark.parametrize(
    ("status", "headers", "delay"),
    [(500, {}, 0.5), (503, {}, 0.5), (408, {}, 0.5), (500, {"Retry_After": "7 (busy)"}, 7)],
)
@simulated
async def test_fragment_is_sent_again_after_a_passing_failure(world, status, headers, delay):
    s = await scene(world)
    await s.establish()
    s.release()
    first, failed_at = await s.info(status, **headers), s.now

    assert await s.info(within=10) == first

    assert s.now - failed_at == pytest.approx(delay, abs=0.1)
    assert await s.stays_silent()


@simulated
async def test_news_waits_for_retry_after_and_keys_do_not(world):
    s = await scene(world, relays=2, media__dtmf="info")
    await s.establish()
    s.release()
    await s.info(500, Retry_After="10")
    failed_at = s.now

    s.release()
    pressing = asyncio.ensure_future(s.call.send_dtmf("1"))
    s.peer.reply(key := await s.expect("INFO", within=1), 200)
    await pressing

    assert key.body.startswith(b"Signal=1")
    assert kinds(await s.info(within=11)) == ["host", "relay", "relay"]
    assert s.now - failed_at >= 10


@pytest.mark.parametrize(
    ("status", "headers", "tries"),
    [(500, {}, 5), (503, {"Retry_After": "3600"}, 1), (469, {}, 1), (501, {}, 1)],
)
@simulated
async def test_a_restart_brings_candidates_that_are_refused_for_good(world, status, headers, tries):
    s = await scene(world)
    await s.establish()
    s.release()

    for _ in range(tries):
        await s.info(status, **headers)

    restart = await s.expect("INVITE", within=2)
    assert kinds(sdp.parse(restart.body)) == ["host", "relay"]
    s.peer.reply(restart, 200, s.sdp(version=2).replace(":peer", ":anew"), **TAG)
    await s.expect("ACK")
    assert s.phone.events("ice.restarted")[0].reason == "late-candidates"
    assert await s.stays_silent()


@simulated
async def test_a_restart_brings_candidates_whose_info_gets_no_response(world):
    s = await scene(world)
    await s.establish()
    s.release()

    await s.expect("INFO")

    assert kinds(sdp.parse((await s.expect("INVITE", within=33)).body)) == ["host", "relay"]


@pytest.mark.parametrize("headers", [TAG, {}], ids=["tag", "no-tag"])
@simulated
async def test_unreliable_answer_gets_one_info_with_the_candidates_of_our_offer(world, headers):
    """pjsua's 18x has no Supported."""
    s = await scene(world, relays=0)
    invite = await s.dial()

    s.peer.reply(invite, 183, s.sdp(), **headers)

    offered, media = sdp.parse(invite.body).media[0], (await s.info(within=0.1)).media[0]
    assert (media.candidates, media.ice_pwd) == (offered.candidates, offered.ice_pwd)
    assert media.end_of_candidates
    s.peer.reply(invite, 183, s.sdp(), **headers)
    assert await s.stays_silent()


@simulated
async def test_each_fork_gets_its_info(world):
    s = await scene(world, relays=0)
    invite = await s.dial()

    for tag in ("one", "two"):
        s.peer.reply(invite, 183, s.sdp().replace(":peer", f":{tag}x"), tag=tag, **TAG)

    assert {(await s.expect("INFO")).recipient.tag for _ in range(2)} == {"one", "two"}


@pytest.mark.parametrize("case", ["reliable", "no-option", "off", "ringing", "no-tag"])
@simulated
async def test_other_provisional_responses_get_no_info(world, case):
    s = await scene(world, relays=0, ice__trickle="off" if case == "off" else "half")
    invite = await s.dial()

    if case == "reliable":
        s.peer.reply(invite, 183, s.sdp(), Require="100rel", RSeq="1", **TAG)
        s.peer.reply(await s.expect("PRACK"), 200)
    elif case == "ringing":
        s.peer.reply(invite, 180, **TAG)
    elif case == "no-tag":
        s.peer.reply(invite, 183)
    else:
        s.peer.reply(invite, 183, s.sdp(option=case == "off"), **TAG)

    assert await s.stays_silent()


@pytest.mark.parametrize("statuses", [(183, 183), (180, 180, 180)])
@simulated
async def test_a_dialog_that_is_made_for_trickling_is_confirmed_once(world, statuses):
    s = await scene(world, relays=0)
    invite = await s.dial()

    for status in statuses:
        s.peer.reply(invite, status, **TAG)
        await asyncio.sleep(0.1)

    assert kinds(await s.info()) == ["host"]
    assert await s.stays_silent()


@simulated
async def test_both_sides_trickle_before_the_answer(world):
    s = await scene(world)
    s.peer.reply(invite := await s.dial(), 180, **TAG)

    s.release()

    while not (fragment := await s.info()).media[0].end_of_candidates:
        assert kinds(fragment)[0] == "host"
    assert kinds(fragment) == ["host", "relay"]
    await s.trickle(*CREDENTIALS, PSEUDO, "a=mid:0", s.candidate(7001))
    s.peer.reply(invite, 200, s.sdp(), **TAG)
    await s.expect("ACK")
    assert 7001 in await s.checked_ports()
    assert await s.stays_silent()


@simulated
async def test_candidates_that_are_refused_before_the_answer_follow_it(world):
    s = await scene(world)
    s.peer.reply(invite := await s.dial(), 180, **TAG)
    s.release()
    await s.info(481)
    assert await s.stays_silent(1)

    s.peer.reply(invite, 200, s.sdp(), **TAG)

    await s.expect("ACK")
    assert kinds(await s.info()) == ["host", "relay"]


@pytest.mark.parametrize("method", ["INFO", "OPTIONS"])
@simulated
async def test_our_unreliable_answer_is_repeated_until_a_request_and_then_we_trickle(world, method):
    s = await scene(world, ice__trickle="full", sip__auto_ring=False)
    s.release()
    await s.ring()
    await s.call.start_early_media()
    s.dialog = await s.peer.expect(183)
    assert await s.stays_silent(2)
    assert [response.status for _, response in s.peer.repeats] == [183, 183]

    if method == "INFO":
        await s.trickle(*CREDENTIALS, PSEUDO, "a=mid:0")
    else:
        s.peer.request(method, s.dialog)
        await s.expect(200)

    assert kinds(await s.info()) == ["host", "relay"]
    assert await s.stays_silent() and len(s.peer.repeats) == 2
    early = s.dialog.body
    assert str(await s.answer()).encode() == early


@simulated
async def test_a_request_from_before_our_unreliable_answer_stops_no_repeats(world):
    s = await scene(world, relays=0)
    await s.ring()
    s.dialog = await s.peer.expect(180)
    await s.trickle(*CREDENTIALS, PSEUDO, "a=mid:0")

    await s.call.start_early_media()

    await s.expect(183)
    await asyncio.sleep(2)
    assert [response.status for _, response in s.peer.repeats] == [183, 183]


@pytest.mark.parametrize("refusal", [{"Unsupported": "trickle-ice"}, {}], ids=["named", "bare"])
@simulated
async def test_full_trickle_is_required_and_falls_back_to_half(world, refusal):
    s = await scene(world, ice__trickle="full", ice__gather_timeout=1)
    s.release()
    first = await s.dial()
    assert first.tokens("require") == {"trickle-ice"} and kinds(sdp.parse(first.body)) == ["host"]

    s.peer.reply(first, 420, **refusal)

    await s.expect("ACK")
    second = await s.expect("INVITE")
    assert second.get("require") is None and "trickle-ice" in second.tokens("supported")
    assert (second.call_id, second.cseq[0]) == (first.call_id, first.cseq[0] + 1)
    offer = sdp.parse(second.body)
    assert kinds(offer) == ["host", "relay"] and offer.media[0].end_of_candidates
    s.peer.reply(second, 200, s.peer.sdp())
    await s.call.wait_answered()


@pytest.mark.parametrize(("unsupported", "invites"), [("trickle-ice", 2), ("other", 1)])
@simulated
async def test_any_other_420_ends_the_call(world, unsupported, invites):
    s = await scene(world, relays=0, ice__trickle="full")
    call = s.phone.dial(s.peer.uri)

    for _ in range(invites):
        s.peer.reply(await s.expect("INVITE"), 420, Unsupported=unsupported)
        await s.expect("ACK")

    await call.wait_ended()
    assert (await s.phone.event("ended")).status == 420 and await s.stays_silent()


@pytest.mark.parametrize(
    ("settings", "options"),
    [
        ({"ice__trickle": "half"}, {}),
        ({"ice__mode": "off"}, {}),
        ({"ice__dialect": "ms-ice2"}, {}),
        ({}, {"late_offer": True}),
    ],
)
@simulated
async def test_trickle_is_not_required_where_it_is_not_assumed(world, settings, options):
    s = await scene(world, relays=0, **{"ice__trickle": "full"} | settings)

    s.phone.dial(s.peer.uri, **options)

    assert (await s.expect("INVITE")).get("require") is None


@pytest.mark.parametrize(("headers", "waits"), [(TAG, False), ({}, True)])
@simulated
async def test_our_offer_in_a_200_assumes_only_what_the_invite_supports(world, headers, waits):
    s = await scene(world, ice__trickle="full")
    s.release()
    await s.ring("", headers)

    answering = asyncio.ensure_future(s.call.answer())

    accepted = await s.peer.expect(200, skip=(100, 180))
    assert ("relay" in kinds(sdp.parse(accepted.body))) == waits
    s.peer.request("ACK", accepted, s.sdp())
    await answering


@pytest.mark.parametrize("trickles", [True, False])
@simulated
async def test_candidates_in_the_repeated_answer_of_a_trickling_peer_are_ignored(world, trickles):
    s = await scene(world, relays=0)
    s.peer.reply(invite := await s.dial(), 183, s.sdp(option=trickles), **TAG)
    if trickles:
        await s.info()

    s.peer.reply(invite, 200, s.sdp(s.candidate(7001), option=trickles, version=2), **TAG)

    await s.call.wait_answered()
    assert (7001 in await s.checked_ports()) != trickles


@pytest.mark.parametrize("mode", ["half", "off"])
@simulated
async def test_every_response_to_an_invite_says_whether_we_trickle(world, mode):
    s = await scene(world, relays=0, ice__trickle=mode)
    responses = []

    async def refused(invite, status):
        responses.append(await s.peer.expect(status, skip=()))
        s.peer.acknowledge_failure(invite, responses[-1])

    await refused(s.peer.request("INVITE", s.phone, s.sdp(), Require="other"), 420)
    await refused(s.peer.request("INVITE", s.phone, s.peer.sdp("18")), 488)
    invite = await s.ring()
    responses.append(await s.peer.expect(180))
    await s.call.reject(486)
    await refused(invite, 486)
    await s.ring()
    await s.answer()
    responses.append(s.dialog)
    s.peer.request("INVITE", s.dialog, s.sdp())
    responses += [await s.peer.expect(100), await s.peer.expect(200)]
    s.peer.request("ACK", responses[-1])

    for response in responses:
        assert len(response.get_all("supported")) == 1 and "timer" in response.tokens("supported")
        assert ("trickle-ice" in response.tokens("supported")) == (mode != "off")


@pytest.mark.parametrize("we_call", [True, False])
@simulated
async def test_port_9_at_a_real_address_is_no_mismatch(world, we_call):
    s = await scene(world, relays=0, ice__mismatch="plain")
    body = s.peer.sdp("0", "a=mid:0", OPTION, *CREDENTIALS, port=9)
    if we_call:
        await s.establish(body)
    else:
        await s.ring(body)
        assert not (await s.answer()).media[0].ice_mismatch

    await s.trickle(PSEUDO, *CREDENTIALS, "a=mid:0", s.candidate(7001))

    assert await s.checked_ports() & {9, 10, 7001} == {7001}
    assert not s.phone.events("ice.mismatch")


@simulated
async def test_a_refused_restart_for_late_candidates_is_not_repeated(world):
    s = await scene(world)
    await s.establish(s.sdp(option=False))
    s.release()

    s.peer.reply(await s.expect("INVITE"), 488)

    await s.expect("ACK")
    assert await s.stays_silent()


@simulated
async def test_candidates_that_come_before_a_late_ack_are_trickled_after_it(world):
    phone = await world.phone(turn=True, ice__trickle="full")
    peer, checker = world.peer(), Checker(world)
    checker.answers = False
    offer = ice_sdp(peer, [checker], "a=mid:0", "a=ice-options:trickle")
    peer.request("INVITE", phone, offer, Supported="trickle-ice")
    await (await phone.next_call()).answer()
    accepted = await peer.expect(200, skip=[100, 180])
    await asyncio.sleep(2)

    peer.request("ACK", accepted)

    async with asyncio.timeout(0.1):
        assert b"typ relay" in (await peer.expect("INFO")).body
