"""Peers whose audio does not follow their ICE state, as linphone's and baresip's do not."""

import asyncio

import pytest

import sdp
from ice.stun.message import Class
from tests.audio import frames_with, listen
from tests.sim import simulated
from tests.sim.checker import Checker, ice_sdp


class Scene:
    """We have called a peer with a host and a relayed candidate, and the direct pair works."""

    @classmethod
    async def made(cls, world, nat="port-restricted", *, relay_answers=False, **settings):
        self = cls()
        self.phone, self.peer = await world.phone(nat=nat, turn=True, **settings), world.peer()
        self.host, self.relay = Checker(world), Checker(world, "relay")
        self.relay.answers = relay_answers
        self.call = self.phone.dial(self.peer.uri)
        self.invite = await self.peer.expect("INVITE")
        self.ours = description_in(self.invite)
        self.at = {c.type: c.transport_address for c in self.ours.candidates if c.component == 1}
        self.answer = ice_sdp(self.peer, [self.host, self.relay])
        self.peer.reply(self.invite, 200, self.answer, Allow="INVITE, UPDATE")
        await self.peer.expect("ACK")
        return self

    async def selected(self):
        self.host.check(self.ours, self.host.seen()[0].source)
        local = (await self.phone.event("ice.selected")).local
        return local.address, local.port

    async def heard(self, checker, address, seconds):
        """The share of the last second in which we hear what is sent that way."""
        talking = asyncio.create_task(checker.talk(address, seconds))
        await asyncio.sleep(seconds - 1)
        samples = await listen(self.call, 1)
        await talking
        return frames_with(700, samples).mean()


def description_in(message):
    description = sdp.parse(message.body)
    return description.ice_of(description.media[0])


@pytest.mark.parametrize("nat", ["none", "port-restricted", "symmetric"])
@simulated
async def test_audio_from_its_relay_to_ours_is_heard_to_the_end(world, nat):
    scene = await Scene.made(world, nat)
    await asyncio.sleep(0.05)
    await scene.selected()

    assert await scene.heard(scene.relay, scene.at["relay"], 45) == 1
    assert scene.peer.silent, "a final offer would have it send where our NAT lets nothing in"
    assert "does not follow the selected pair" in str(scene.call.trace)


@simulated
async def test_audio_that_begins_late_still_finds_our_relay(world):
    scene = await Scene.made(world, "symmetric", ice__final_offer="never")
    await asyncio.sleep(7)

    assert await scene.heard(scene.host, scene.at["relay"], 5) == 1


@simulated
async def test_our_nat_is_held_open_for_its_relay(world):
    scene = await Scene.made(world, ice__final_offer="never", ice__pacing=1000)
    await asyncio.sleep(4)
    assert not [s for s in scene.relay.seen() if s.source == scene.at["srflx"]], (
        "no check opened it"
    )

    assert await scene.heard(scene.relay, scene.at["srflx"], 70) == 1


@simulated
async def test_a_stranger_is_not_heard(world):
    scene = await Scene.made(world, "none", ice__final_offer="never")

    assert await scene.heard(Checker(world), scene.at["host"], 3) == 0
    assert await scene.heard(scene.relay, scene.at["host"], 3) == 1


@simulated
async def test_relay_is_freed_and_final_offer_made_once_audio_comes_over(world):
    scene = await Scene.made(world)
    await scene.relay.talk(scene.at["relay"], 6)
    assert world.turn.allocations and scene.peer.silent

    await scene.host.talk(scene.at["srflx"], 2)

    assert sdp.parse((await scene.peer.expect("UPDATE")).body).media[0].remote_candidates
    assert not world.turn.allocations
    indications = len(scene.relay.seen(Class.INDICATION))
    await scene.host.talk(scene.at["srflx"], 20)
    assert len(scene.relay.seen(Class.INDICATION)) == indications > 0


@simulated
async def test_hold_and_resume_leave_it_the_address_that_it_sends_to(world):
    scene = await Scene.made(world, "symmetric")
    await scene.relay.talk(scene.at["relay"], 3)

    for change in (scene.call.hold, scene.call.resume):
        changing = asyncio.create_task(change())
        offer = await scene.peer.expect("INVITE")
        scene.peer.reply(offer, 200, scene.answer)
        await asyncio.gather(changing, scene.peer.expect("ACK"), asyncio.sleep(5))

        description = sdp.parse(offer.body)
        assert description.destination_of(description.media[0]) == scene.at["relay"]
        assert not description.media[0].remote_candidates
    assert await scene.heard(scene.relay, scene.at["relay"], 2) == 1


@simulated
async def test_selected_pair_that_the_peer_has_given_up_is_noticed_in_seconds(world):
    scene = await Scene.made(world, relay_answers=True)
    await asyncio.sleep(0.05)
    await scene.selected()
    scene.host.answers = False

    await scene.relay.talk(scene.at["relay"], 5)

    assert not scene.peer.silent
    assert description_in(await scene.peer.expect("INVITE")).credentials != scene.ours.credentials


@simulated
async def test_silence_brings_one_restart(world):
    scene = await Scene.made(world, ice__final_offer="never")

    offer = await scene.peer.expect("INVITE")
    scene.peer.reply(offer, 200, scene.answer)
    await scene.peer.expect("ACK")

    assert 8 <= world.loop.time() < 10
    assert (await scene.phone.event("ice.restarted")).reason == "silence"
    await asyncio.sleep(25)
    assert scene.peer.silent


@simulated
async def test_silence_while_it_rings_or_on_hold_brings_none(world):
    alice, bob = await world.pair(ice__early="on")
    outgoing = alice.dial(bob.uri)
    incoming = await bob.next_call()
    await asyncio.sleep(20)
    await incoming.answer()
    await asyncio.sleep(2)
    await outgoing.hold()
    await asyncio.sleep(30)

    assert not alice.events("ice.restarted") + bob.events("ice.restarted")


@pytest.mark.parametrize("checks_after", [0.2, None])
@simulated
async def test_nomination_waits_a_while_for_the_peers_own_check(world, checks_after):
    scene = await Scene.made(world, "none")
    await asyncio.sleep(checks_after or 1)
    if checks_after:
        assert not scene.host.nominations
        await scene.selected()

    waited = scene.host.nominations[0].time - scene.host.seen()[0].time
    assert waited == pytest.approx(checks_after or 0.55, abs=0.06)


@simulated
async def test_final_offer_gives_a_peer_of_rfc_5245_a_second_to_finish(world):
    scene = await Scene.made(world)
    await scene.phone.event("ice.selected")
    selected_at = world.loop.time()

    await scene.peer.expect("UPDATE")

    assert world.loop.time() - selected_at == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("reply", [None, (481,), (200,), (200, "v=0\r\n")], ids=str)
@pytest.mark.parametrize("audio", [True, False], ids=["audio", "silence"])
@simulated
async def test_failed_final_offer_ends_only_a_call_without_audio(world, reply, audio):
    scene = await Scene.made(world)
    talking = asyncio.create_task(scene.host.talk(scene.at["srflx"], 40 * audio))
    update = await scene.peer.expect("UPDATE")
    if reply:
        scene.peer.reply(update, *reply)

    await asyncio.gather(talking, asyncio.sleep(38))

    assert bool(scene.call.ended) != audio


@simulated
async def test_unanswered_hold_still_ends_the_call(world):
    scene = await Scene.made(world, ice__final_offer="never")
    holding = asyncio.gather(scene.call.hold(), return_exceptions=True)

    await asyncio.gather(scene.host.talk(scene.at["srflx"], 34), holding)

    assert (await scene.call.wait_ended()).reason == "peer-lost"


@simulated
async def test_answer_to_a_final_offer_that_names_every_pair_waits_for_the_nominated_one(world):
    phone, peer, host = await world.phone(turn=True), world.peer(), Checker(world)
    host.answers = False
    peer.request("INVITE", phone, ice_sdp(peer, [host]))
    await (await phone.next_call()).answer()
    peer.request("ACK", accepted := await peer.expect(200, skip=[100, 180]))
    ours = description_in(accepted)
    host.check(ours, ours.candidates[0].transport_address, nominate=True)
    every = " ".join(f"1 {c.address} {c.port}" for c in ours.candidates)

    peer.request("UPDATE", accepted, ice_sdp(peer, [host], f"a=remote-candidates:{every}"))
    await asyncio.sleep(0.2)
    host.answers = True

    assert description_in(await peer.expect(200)).candidates == ours.candidates[:1]


@simulated
async def test_audio_that_stops_is_a_finding(world):
    scene = await Scene.made(world, ice__final_offer="never")
    await scene.host.talk(scene.at["srflx"], 5)
    await asyncio.sleep(9)

    await scene.call.hangup()

    (finding,) = (await scene.call.wait_ended()).findings
    assert finding.code == "one-way-audio" and "last 9 s" in finding.message


@simulated
async def test_handshake_that_never_ends_is_a_finding(world):
    alice, bob = await world.pair(media__srtp="dtls")
    world.internet.tamper = lambda packet: None if 20 <= packet.data[0] < 64 else packet.data
    calls = await world.connect(alice, bob)
    await asyncio.sleep(5)

    await calls[0].hangup()

    findings = (await calls[0].wait_ended()).findings
    assert [(f.severity, f.code) for f in findings] == [("error", "dtls-failed")]


@simulated
async def test_silence_counts_from_the_last_packet_of_a_detour(world):
    scene = await Scene.made(world, ice__final_offer="never")
    await scene.relay.talk(scene.at["relay"], 20)

    await scene.peer.expect("INVITE")

    assert 28 <= world.loop.time() < 30


class NominatedTwice:
    """A caller that nominates aggressively, as pjsua does, and has itself taken the lesser pair."""

    @classmethod
    async def made(cls, world, lesser_first):
        self = cls()
        self.phone, self.peer = await world.phone(), world.peer()
        self.better, self.lesser = Checker(world), Checker(world, "relay")
        self.lesser.answers = False
        self.peer.request("INVITE", self.phone, ice_sdp(self.peer, [self.better, self.lesser]))
        answering = asyncio.create_task((await self.phone.next_call()).answer())
        self.answer = await self.peer.expect(200, skip=(100, 180))
        self.peer.request("ACK", self.answer)
        await answering
        ours = description_in(self.answer)
        self.at = ours.candidates[0].transport_address
        for checker in [self.better, self.lesser][:: -1 if lesser_first else 1]:
            checker.check(ours, self.at, nominate=True)
            await asyncio.sleep(0.1)
        assert await self.sends_to() == [self.better]
        self.lesser.answers = True
        return self

    async def sends_to(self):
        await asyncio.sleep(0.1)
        before = {checker: len(checker.data) for checker in (self.better, self.lesser)}
        await asyncio.sleep(0.1)
        return [checker for checker, count in before.items() if len(checker.data) > count]


@pytest.mark.parametrize("lesser_first", [True, False])
@simulated
async def test_a_final_offer_may_name_the_lesser_of_two_nominated_pairs(world, lesser_first):
    scene = await NominatedTwice.made(world, lesser_first)
    named = "a=remote-candidates:1 {} {}".format(*scene.at)
    scene.peer.request(
        "UPDATE", scene.answer, ice_sdp(scene.peer, [scene.lesser], named, version=2)
    )
    await scene.peer.expect(200)

    assert await scene.sends_to() == [scene.lesser]


@pytest.mark.parametrize("lesser_first", [True, False])
@simulated
async def test_audio_on_the_lesser_of_two_nominated_pairs_selects_it(world, lesser_first):
    scene = await NominatedTwice.made(world, lesser_first)
    await scene.lesser.talk(scene.at, 3)

    assert await scene.sends_to() == [scene.lesser]
