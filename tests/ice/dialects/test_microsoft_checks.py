"""The timers of [MS-ICE2] on the wire, against a peer that checks and answers as a test says."""

import asyncio
from contextlib import suppress

import pytest

import sdp
from ice.stun.message import Attribute, Class, StunError
from sipua.signalling.dialog.leg import RESTART_GRACE
from tests.sim import simulated
from tests.sim.checker import CREDENTIALS, Checker, ice_sdp


class Modern(Checker):
    """It has no version attribute, which tells of the newer format (§3.1.5.2)."""

    def _receive(self, data, source):
        with suppress(StunError):  # It does not know the legacy fingerprint.
            super()._receive(data, source)


class Scene:
    """A call with a peer whose best candidate is dead, and whose other one answers."""

    @classmethod
    async def made(cls, world, role):
        self = cls()
        self.phone, self.peer = await world.phone(ice__dialect="ms-ice2"), world.peer()
        self.dead, self.live = Modern(world), Modern(world, "srflx")
        self.dead.answers, self.loop = False, world.loop
        theirs = ice_sdp(self.peer, [self.dead, self.live])
        if role == "controlling":
            self.call = self.phone.dial(self.peer.uri)
            self.message = await self.peer.expect("INVITE")
            self.peer.reply(self.message, 200, theirs)
            await self.peer.expect("ACK")
        else:
            self.peer.request("INVITE", self.phone, theirs)
            self.call = await self.phone.next_call()
            await self.call.answer()
            self.message = await self.peer.expect(200, skip=[180])
            self.peer.request("ACK", self.message)
        self.start, description = world.loop.time(), sdp.parse(self.message.body)
        self.ours = description.ice_of(description.media[0])
        self.address = description.destination_of(description.media[0])
        return self

    async def until(self, seconds):
        await asyncio.sleep(self.start + seconds - self.loop.time())

    def check(self, checker, **options):
        checker.check(self.ours, self.address, **options)

    def times(self, seen):
        return [each.time - self.start for each in seen]


@pytest.mark.parametrize("role", ["controlling", "controlled"])
@simulated
async def test_no_check_is_sent_after_10_s(world, role):
    scene, late = await Scene.made(world, role), Modern(world, "relay")
    late.answers = False

    for second in (8, 12):  # The 5 s that the first of these leaves do not go past the 10 s.
        await scene.until(second)
        scene.check(late)
    await scene.until(25)

    assert 9 < max(scene.times(late.seen() + scene.dead.seen())) < 10.1
    assert len({seen.message.transaction_id for seen in late.seen(Class.SUCCESS)}) == 2
    assert scene.live.data and not scene.phone.events("ice.failed")
    if role == "controlling":
        assert scene.times(scene.live.nominations) == [pytest.approx(10, abs=0.1)]


@pytest.mark.parametrize("role", ["controlling", "controlled"])
@simulated
async def test_checks_end_5_s_after_a_request_and_a_response_have_come(world, role):
    scene = await Scene.made(world, role)

    for second in (1, 3):  # Only the first of these sets the timer.
        await scene.until(second)
        scene.check(scene.live)
    await scene.until(5.8)
    assert not scene.live.nominations and scene.live.data
    await scene.until(20)

    assert 3 < max(scene.times(scene.dead.seen())) < 6.1
    nominated = [pytest.approx(6, abs=0.1)] if role == "controlling" else []
    assert scene.times(scene.live.nominations) == nominated


@simulated
async def test_better_pair_has_until_the_timer_and_is_nominated_at_once(world):
    scene = await Scene.made(world, "controlling")
    scene.check(scene.live)

    await scene.until(4)
    scene.dead.answers = True
    scene.check(scene.dead)
    await scene.until(8)

    assert scene.times(scene.dead.nominations) == [pytest.approx(4, abs=0.2)]
    assert not scene.live.nominations


@simulated
async def test_after_the_timer_only_a_nomination_is_checked_back(world):
    scene = await Scene.made(world, "controlled")
    scene.check(scene.live)
    await scene.until(6)
    scene.dead.answers, before = True, len(scene.dead.seen())

    scene.check(scene.dead)
    await scene.until(7)
    assert len(scene.dead.seen()) == before
    scene.check(scene.dead, nominate=True)

    assert (await scene.phone.event("ice.selected")).remote.port == scene.dead.address[1]


@simulated
async def test_call_fails_10_s_into_a_nomination_without_an_answer(world):
    scene = await Scene.made(world, "controlling")
    scene.check(scene.live)
    await scene.until(1)
    scene.live.answers = False

    assert (await scene.call.wait_ended()).reason == "ice-failed"
    assert world.loop.time() - scene.start == pytest.approx(5 + 10 + RESTART_GRACE, abs=0.2)


@simulated
async def test_error_for_a_pair_that_has_succeeded_is_discarded(world):
    scene = await Scene.made(world, "controlling")
    scene.check(scene.live)
    await scene.until(1)
    scene.live.answers = False
    await scene.until(5.2)

    (seen,) = scene.live.nominations
    error = seen.message.failure(400, "Bad Request")
    scene.live.socket.send(error.encode(CREDENTIALS.key), seen.source)
    scene.live.answers = True
    await scene.until(7)

    assert scene.phone.events("ice.selected")


@simulated
async def test_keepalives_are_sent_beside_consent_requests(world):
    scene = await Scene.made(world, "controlled")
    scene.check(scene.live, nominate=True)

    await scene.until(50)

    later = [seen for seen in scene.live.seen() if seen.time > scene.start + 1]
    keepalives = [s for s in later if set(s.message.attributes) == {Attribute.MESSAGE_INTEGRITY}]
    assert scene.times(keepalives) == pytest.approx([15, 30, 45], abs=0.2)
    assert sum(seen.message.verify(CREDENTIALS.key) for seen in later) >= 8
