"""Faults of a live call, told while they last, and what only looks like one."""

import asyncio
import struct

import pytest

from rtp import Packet
from sipua import CallError
from sipua.judge.facts import MAX_PAUSES
from sipua.signalling.dialog import watch
from tests.sim import simulated
from tests.sim.network import Socket
from tests.sim.scripted import calling, established

T38 = "m=image 6000 udptl t38"


class Far:
    """The scripted peer's media, in packets of 60 ms. `told` has the call's `finding` events."""

    def __init__(self, peer, call):
        self.peer, self.call, self.told = peer, call, []
        self.sequence = self.timestamp = self.sent = 0
        self.rtcp = peer.host.bind((peer.ip, peer.rtp.address[1] + 1), lambda *_: None)
        call.on("finding", self.told.append)

    @classmethod
    async def called(cls, world):
        _, peer, call, invite = await established(world)
        far = cls(peer, call)
        await asyncio.sleep(0.1)
        far.invite, far.to = invite, peer.media[-1][1]
        return far

    def send(self, payload_type=0, *, lost=False):
        packet = Packet(payload_type, self.sequence, self.timestamp % 2**32, 7, b"\xff" * 480)
        self.sequence, self.timestamp = self.sequence + 1, self.timestamp + 480
        self.sent += 1
        if not lost:
            self.peer.rtp.send(packet.encode(), self.to)

    async def talk(self, seconds, lose_each=0, payload_type=0):
        for number in range(1, int(seconds / 0.06) + 1):
            self.send(payload_type, lost=lose_each and number % lose_each == 0)
            await asyncio.sleep(0.06)

    async def pause(self, seconds):
        self.timestamp += int(8000 * seconds)
        await asyncio.sleep(seconds)

    async def report(self, times, *, hears=True, highest=None, loss=0):
        """A sender report each 5 s."""
        for _ in range(times):
            await asyncio.sleep(5)
            block = struct.pack("!IB3xI12x", 1, int(256 * loss), highest or len(self.peer.media))
            body = struct.pack("!I12xI4x", 7, self.sent) + block * hears
            head = struct.pack("!BBH", 0x80 + hears, 200, len(body) // 4)
            self.rtcp.send(head + body, (self.to[0], self.to[1] + 1))

    async def verdicts(self):
        """The events so far, and the findings at the end."""
        await asyncio.sleep(0.1)
        told = [f"{event.severity} {event.code}" for event in self.told]
        await self.call.hangup()
        self.findings = (await self.call.wait_ended()).findings
        return told, [f"{finding.severity} {finding.code}" for finding in self.findings]


async def nothing_comes(far):
    await far.pause(12)


async def one_packet(far):
    far.send()
    await far.pause(12)


async def stops(far):
    await far.talk(4)
    await far.pause(10)


async def dropped_while_rtcp_passes(far):
    await far.talk(4)
    await asyncio.gather(far.talk(12, lose_each=1), far.report(2))


async def stalls(far):
    await far.talk(2)
    await asyncio.sleep(1.7)
    await far.talk(2)


async def outage(far):
    await far.talk(2)
    await far.talk(2, lose_each=1)
    await far.talk(2)


async def late_loss(far):
    await far.talk(30)
    await far.talk(16, lose_each=8)


async def reports_no_source(far):
    await asyncio.gather(far.talk(12), far.report(2, hears=False))


async def reports_the_same_packet(far):
    await asyncio.gather(far.talk(17), far.report(3, highest=9))


async def reports_loss(far):
    await asyncio.gather(far.talk(12), far.report(2, loss=0.2))


async def another_codec(far):
    await far.talk(9, payload_type=18)


async def suppresses_silence(far):
    for silence in (2, 20):
        await far.talk(4)
        await far.pause(silence)


async def comfort_noise(far):
    await far.talk(4)
    far.send(13)
    await far.pause(20)


async def resets_timestamp(far):
    for leap in (-12_000, 2**30):
        await far.talk(2)
        far.timestamp += leap
    await far.talk(2)


async def pbx_waits(far):
    await far.report(4)


async def pbx_reads_keys(far):
    await far.talk(4)
    await far.report(4)


async def reports_one_outage(far):
    talking = asyncio.create_task(far.talk(16))
    for loss in (0, 0.4, 0):
        await far.report(1, loss=loss)
    await talking


async def short_call(far):
    await far.pause(1.5)


async def holds_without_music(far):
    await far.talk(2)
    far.peer.request("UPDATE", far.invite, far.peer.sdp("0", "a=sendonly", version=2))
    await far.pause(40)
    far.peer.request("UPDATE", far.invite, far.peer.sdp("0", version=3))
    await far.talk(2)


FAULTS = {
    nothing_comes: ("error one-way-audio", "none came from the callee"),
    one_packet: ("error one-way-audio", "only 1 came"),
    stops: ("error one-way-audio", "stopped at 4."),
    dropped_while_rtcp_passes: ("error one-way-audio", "stopped at 4."),
    stalls: ("warning audio-stalled", "1.8 s"),
    outage: ("warning audio-gap", "33 of the callee's packets"),
    late_loss: ("warning packet-loss", "from 30 s to 45 s"),
    reports_no_source: ("warning one-way-audio", "no packet of the caller"),
    reports_the_same_packet: ("warning one-way-audio", "no packet of the caller"),
    reports_loss: ("warning packet-loss", "RTCP reports 20%"),
    another_codec: ("error no-common-codec", "payload type"),
}
HARMLESS = [
    *(suppresses_silence, comfort_noise, resets_timestamp, holds_without_music),
    *(pbx_waits, pbx_reads_keys, reports_one_outage, short_call),
]


@pytest.mark.parametrize("script", FAULTS, ids=lambda script: script.__name__)
@simulated
async def test_fault_is_told_once_while_it_lasts(world, script):
    far, (verdict, words) = await Far.called(world), FAULTS[script]

    await script(far)

    assert await far.verdicts() == ([verdict], [verdict])
    assert words in far.findings[0].message


@pytest.mark.parametrize("script", HARMLESS, ids=lambda script: script.__name__)
@simulated
async def test_no_false_alarm(world, script):
    far = await Far.called(world)

    await script(far)

    assert await far.verdicts() == ([], [])


@simulated
async def test_fault_that_passes_stays_as_a_warning(world):
    far = await Far.called(world)

    await stops(far)
    await far.talk(2)

    assert await far.verdicts() == (["error one-way-audio"], ["warning one-way-audio"])
    assert far.findings[0].message.startswith("Earlier in the call: ")


@pytest.mark.parametrize(("seconds", "kept"), [(1.2, 20), (1.7, 28), (12, 50)])
@simulated
async def test_stall_of_our_own_loop_is_not_blamed_on_the_network(world, seconds, kept):
    far = await Far.called(world)
    await far.talk(6)

    asyncio.get_running_loop()._now += seconds
    for number in range(int(seconds / 0.06)):  # the socket keeps only so many
        far.send(lost=number >= kept)
    await far.talk(11)

    assert await far.verdicts() == (["warning loop-stalled"],) * 2


@pytest.mark.parametrize(("errors", "verdict"), [(1, []), (6, ["error media-unreachable"])])
@simulated
async def test_icmp(world, monkeypatch, errors, verdict):
    far, watchers = await Far.called(world), []
    monkeypatch.setattr(Socket, "report_unreachable", lambda _, tell: watchers.append(tell))
    await far.talk(2)

    for _ in range(errors):
        watchers[0](far.peer.rtp.address, "port closed")
        await far.talk(1)

    assert await far.verdicts() == (verdict, verdict)


@pytest.mark.parametrize(
    ("line", "address", "severity", "words"),
    [
        ("a=sendrecv", "nowhere.invalid", "error", "no way to nowhere.invalid"),
        ("a=inactive", None, "warning", "never let both sides send"),
    ],
)
@simulated
async def test_no_packet_either_way(world, line, address, severity, words):
    _, peer, call, invite = await calling(world)
    far = Far(peer, call)

    peer.reply(invite, 200, peer.sdp("0", line, address=address))
    await asyncio.sleep(10)

    told, last = await far.verdicts()
    assert last == [f"{severity} no-audio"] and told == last * (severity == "error")
    assert words in far.findings[0].message and not call.stats.packets_sent


@simulated
async def test_offer_that_is_refused(world):
    far = await Far.called(world)
    holding = asyncio.create_task(far.call.hold())

    far.peer.reply(await far.peer.expect("INVITE"), 488)

    with pytest.raises(CallError, match="compare the codecs"):
        await holding
    await far.talk(2)
    assert await far.verdicts() == (["warning offer-refused"],) * 2


@simulated
async def test_offer_without_a_response(world):
    far = await Far.called(world)
    holding = asyncio.create_task(far.call.hold())

    await far.talk(10)

    assert await far.verdicts() == (["error offer-unanswered"],) * 2
    assert "sent 5 time(s)" in far.told[0].message
    await asyncio.gather(holding, return_exceptions=True)


@simulated
async def test_fax_that_we_refuse(world):
    far = await Far.called(world)

    far.peer.request("UPDATE", far.invite, far.peer.sdp(version=2).split("m=")[0] + T38)
    await far.talk(2)

    assert await far.verdicts() == (["error fax-refused"],) * 2


@simulated
async def test_bye_right_after_the_answer(world):
    _, peer, call, invite = await established(world)

    peer.request("BYE", invite, Reason='SIP;cause=488;text="no codec"')

    [finding] = (await call.wait_ended()).findings
    assert finding.code == "ended-at-once" and "no codec" in finding.message


@pytest.mark.parametrize("mode", ["full", "off"])
@pytest.mark.parametrize("side", [0, 1])
@simulated
async def test_program_that_hangs_up_at_once(world, mode, side):
    calls = await world.connect(*await world.pair(ice__mode=mode))

    await calls[side].hangup()

    assert [(await call.wait_ended()).findings for call in calls] == [(), ()]


@pytest.mark.parametrize(
    ("status", "headers", "words"),
    [
        (403, {}, "check the account's rights"),
        (404, {}, "does not know that user"),
        (408, {}, "did not respond in time"),
        (480, {"Warning": '399 proxy "No DNS results"'}, "could not look up the next hop"),
        (483, {}, "in a loop"),
        (480, {}, None),
        (486, {}, None),
    ],
)
@simulated
async def test_refusal_has_its_own_sentence(world, status, headers, words):
    _, peer, call, invite = await calling(world)

    response = peer.reply(invite, status, **headers)

    ended = await call.wait_ended()
    if words:
        [finding] = ended.findings
        assert words in finding.message == ended.explanation and peer.ip in finding.message
    else:
        assert (ended.findings, ended.explanation) == ((), response.summary)


@simulated
async def test_memory_of_a_long_call_is_bounded(world, monkeypatch):
    seen = []
    monkeypatch.setattr(watch, "judge_facts", lambda facts: seen.append(facts) or ())
    far = await Far.called(world)

    for version in range(2, 160):
        line = "a=sendonly" if version % 2 else "a=sendrecv"
        far.peer.request("UPDATE", far.invite, far.peer.sdp("0", line, version=version))
        far.sequence += 20
        await far.talk(0.1)
    await far.verdicts()

    theirs = seen[-1].sides["callee"]
    assert len(theirs.audio[0].pauses) == MAX_PAUSES
    assert len(theirs.promises) == watch.MAX_CHANGES == len(seen[-1].agreed) - 1
