"""Calls through the gateway, between our own agents and scripted trunks."""

import asyncio

import pytest

from rtp import Packet
from sipua import CallError, Config, configfile
from sipua.gateway.config import GatewayConfig, client_side, trunk_side
from sipua.gateway.switch import Switch
from tests.audio import both_hear, frames_with, listen, share_heard
from tests.sim.world import Phone, simulated

ALICE, OUTSIDE = "+49301111", "+4940999"
USERS = [{"name": "alice", "password": "a", "number": ALICE}, {"name": "bob", "password": "b"}]


class Gateway:
    """With `trunks`, each a host's address or a table, which every number tries in turn."""

    @classmethod
    async def start(cls, world, *trunks, keys=None, **table):
        self, host = cls(), world.host()
        trunks = [{"server": t} if isinstance(t, str) else t for t in trunks]
        quiet = {} if table.pop("usual_options", False) else {"options_interval": 0}
        trunks = [{"name": f"t{n}", **quiet, **trunk} for n, trunk in enumerate(trunks)]
        rules = [{"match": "+49900*"}, {"match": "*", "trunks": [t["name"] for t in trunks]}]
        table = {"trunk": trunks, "outbound": rules, "country_code": "49", **table}
        gateway = configfile.build(GatewayConfig, table)
        config = Config.load(overrides={"user": USERS, "sip.listen": "5060", **(keys or {})})
        self.world, self.ip, self.passages = world, host.ip, []
        self.clients = Phone(world, host, client_side(config))
        self.trunks = Phone(world, host, trunk_side(config, gateway))
        for agent in (self.clients, self.trunks):
            world.phones.append(agent)
            await agent.start()
        self.transfers, self.health = [], []
        self.switch = Switch(
            gateway,
            self.clients,
            self.trunks,
            lambda _, passage: self.passages.append(passage),
            lambda call, transfer: self.transfers.append((call.id, transfer)),
            lambda state: self.health.append((state.trunk.name, state.health)),
        )
        self.task = asyncio.create_task(self.switch.run())
        return self

    async def client(self, name="alice", nat="symmetric", **settings):
        account = {"account__uri": f"sip:{name}@{self.ip}", "account__password": name[0]}
        return await self.world.phone(nat=nat, **account, **{"media__srtp": "sdes", **settings})


async def plain(world, **settings):
    return await world.phone(sip__listen="5060", ice__mode="off", media__srtp="off", **settings)


async def connected(world, *, client=None, trunk=None, **table):
    carrier = await plain(world, **(trunk or {}))
    gateway = await Gateway.start(world, carrier.host.ip, **table)
    alice = await gateway.client(**(client or {}))
    near, far = alice.dial("040 999"), await carrier.next_call()
    await far.answer()
    await near.wait_answered()
    return gateway, near, far


def sent_by(agent):
    return next(iter(agent.calls.values())).stats


@simulated
async def test_matching_codecs_are_relayed_and_only_one_side_is_encrypted(world):
    gateway, near, far = await connected(world, trunk={"media__codecs": ["PCMA", "PCMU"]})

    assert await both_hear(near, far)

    assert (near.stats.encryption[:4], far.stats.encryption) == ("SDES", None)
    assert (far.callee.partition("@")[0], far.identity.partition("@")[0]) == (
        f"sip:{OUTSIDE}",
        f"sip:{ALICE}",
    )
    for stats in (sent_by(gateway.clients), sent_by(gateway.trunks)):
        assert stats.packets_relayed > stats.packets_sent - 10 > 50
    assert near.stats.packets_lost == far.stats.packets_lost == 0


@pytest.mark.parametrize("codec", ["opus", "G722", "PCMA"])
@simulated
async def test_other_codecs_are_transcoded(world, codec):
    gateway, near, far = await connected(world, client={"media__codecs": codec})

    assert await both_hear(near, far)
    assert (near.codec, far.codec, sent_by(gateway.trunks).packets_relayed) == (codec, "PCMU", 0)


@simulated
async def test_relayed_payloads_are_untouched_and_keep_their_gaps_and_order(world):
    source, trunk = world.peer(), world.peer()
    gateway = await Gateway.start(world, trunk.ip, keys={"sip.accept_from": source.ip})
    source.request("INVITE", gateway.clients, source.sdp(), user="112")
    trunk.reply(await trunk.expect("INVITE"), 200, trunk.sdp())
    answer = await source.expect(200)
    source.request("ACK", answer)
    port = int(answer.body.split(b"m=audio ")[1].split()[0])
    await asyncio.sleep(0.5)
    numbers = [0, 1, 2, 5, 4, 6, 7]

    for n in numbers:  # 0x7F is a code that decoding and encoding would turn into 0xFF
        packet = Packet(0, 65533 + n & 0xFFFF, 160 * n, 7, bytes([0x7F, n]) * 80)
        source.rtp.send(packet.encode(), (gateway.ip, port))
        await asyncio.sleep(0.02)
    await asyncio.sleep(0.5)

    packets = [Packet.decode(data) for data, _ in trunk.media]
    relayed = [p for p in packets if p and p.payload[0] == 0x7F]
    first, after = relayed[0], packets[packets.index(relayed[-1]) + 1]
    assert [(p.sequence - first.sequence, p.timestamp - first.timestamp) for p in relayed] == [
        (n, 160 * n) for n in numbers
    ]
    assert [p.payload for p in relayed] == [bytes([0x7F, n]) * 80 for n in numbers]
    assert (after.sequence, after.ssrc) == (first.sequence + 8, first.ssrc)
    assert after.timestamp > relayed[-1].timestamp


@simulated
async def test_keys_cross_in_order_and_audio_goes_on(world):
    _, near, far = await connected(world, trunk={"media__dtmf": "info"})
    heard = {near: [], far: []}
    for call, keys in heard.items():
        call.on("dtmf", lambda event, keys=keys: keys.append(event.digit))

    await asyncio.gather(near.send_dtmf("1123#"), far.send_dtmf("*90"))

    await asyncio.sleep(1)
    assert ("".join(heard[far]), "".join(heard[near])) == ("1123#", "*90")
    assert await both_hear(near, far)
    assert near.stats.packets_lost == far.stats.packets_lost == 0


@pytest.mark.parametrize("holder", [0, 1])
@simulated
async def test_hold_crosses(world, holder):
    _, *calls = await connected(world)
    told = asyncio.Queue()
    for name in ("held", "resumed"):
        calls[1 - holder].on(name, told.put_nowait)

    await calls[holder].hold()
    assert (await told.get()).event == "held"
    assert await share_heard(calls[1 - holder], calls[holder]) == 0
    await calls[holder].resume()

    assert (await told.get()).event == "resumed"
    assert await both_hear(*calls)


@simulated
async def test_the_caller_hears_ringback_and_then_the_trunks_announcement(world):
    carrier = await plain(world)
    gateway = await Gateway.start(world, carrier.host.ip)
    near, far = (await gateway.client()).dial(OUTSIDE), await carrier.next_call()

    assert 45 <= frames_with(425, await listen(near, 3)).sum() <= 52
    assert near.state == "ringing"
    await far.start_early_media()
    assert await share_heard(far, near) > 0.95
    await far.reject(404, q850=22)

    assert ((ended := await near.wait_ended()).status, ended.q850) == (404, 22)


@pytest.mark.parametrize(
    ("given", "status", "cause"),
    [
        (486, 486, 17),
        (404, 404, 1),
        (603, 603, 21),
        (503, 502, 41),
        (407, 502, 21),
        (302, 502, 127),
    ],
)
@simulated
async def test_a_refusal_gets_its_cause(world, given, status, cause):
    trunk = world.peer()
    near = (await (await Gateway.start(world, trunk.ip)).client()).dial(OUTSIDE)

    trunk.reply(await trunk.expect("INVITE"), given)

    assert ((ended := await near.wait_ended()).status, ended.q850) == (status, cause)


@pytest.mark.parametrize("answered", [True, False])
@simulated
async def test_the_callers_cause_reaches_the_trunk(world, answered):
    carrier = await plain(world)
    gateway = await Gateway.start(world, carrier.host.ip)
    near, far = (await gateway.client()).dial(OUTSIDE), await carrier.next_call()
    if answered:
        await far.answer()
        await near.wait_answered()

    await near.hangup(q850=31)

    assert (await far.wait_ended()).q850 == 31


@simulated
async def test_a_dead_trunk_fails_over_and_then_goes_last(world):
    dead, refusing, carrier = world.peer(), world.peer(), await plain(world)
    gateway = await Gateway.start(world, dead.ip, refusing.ip, carrier.host.ip)
    alice, waits = await gateway.client(), []

    for _ in range(2):
        began, near = world.loop.time(), alice.dial(OUTSIDE)
        refusing.reply(await refusing.expect("INVITE", skip=["ACK"]), 503)
        far = await carrier.next_call()
        waits.append(round(world.loop.time() - began))
        await far.answer()
        assert await both_hear(near, far)

    assert waits == [4, 0]
    assert [(p.trunk, len(p.calls)) for p in gateway.passages] == [("t2", 3), ("t2", 2)]


@simulated
async def test_no_other_trunk_is_tried_once_a_telephone_has_rung(world):
    first, second = await plain(world), world.peer()
    gateway = await Gateway.start(world, first.host.ip, second.ip)
    alice = await gateway.client()
    near, far = alice.dial(OUTSIDE), await first.next_call()
    await alice.event("ringing")

    await far.reject(500)

    assert (await near.wait_ended()).status == 502 and second.silent


@simulated
async def test_no_trunk_is_dialled_without_a_path(world):
    trunk = world.peer()
    gateway = await Gateway.start(world, trunk.ip)
    account = {"account__uri": f"sip:alice@{gateway.ip};transport=tcp", "account__password": "a"}
    alice = await world.phone(nat="udp-blocked", **account)

    known = []
    gateway.clients.on("ended", lambda event: known.append(gateway.clients.calls[event.call]))

    with pytest.raises(CallError) as error:
        await alice.call(OUTSIDE)

    assert error.value.status == 580 and trunk.silent
    assert [(call.user, call.ended.reason) for call in known] == [("alice", "ice-failed")]


@simulated
async def test_limits_on_calls(world):
    carrier = await plain(world)
    trunk = {"server": carrier.host.ip, "max_calls": 2}
    gateway = await Gateway.start(world, trunk, max_calls_per_user=1, max_duration=60)
    alice, bob = await gateway.client(media__srtp="accept"), await gateway.client("bob")
    near, far = alice.dial(OUTSIDE), await carrier.next_call()
    await far.answer()

    with pytest.raises(CallError, match=r"403.*1 calls"):
        await alice.call(OUTSIDE)
    carrier.dial(f"sip:{ALICE}@{gateway.ip}:5080")
    await alice.next_call()
    full = bob.dial(OUTSIDE)
    assert ((ended := await full.wait_ended()).status, ended.q850) == (503, 34)
    assert full.header("Retry-After") == "5"

    assert (await near.wait_ended()).q850 == (await far.wait_ended()).q850 == 102


@simulated
async def test_a_trunk_calls_a_user(world):
    carrier = await plain(world)
    gateway = await Gateway.start(world, {"server": carrier.host.ip, "format": "digits"})
    alice = await gateway.client(media__srtp="accept", media__codecs=["opus", "PCMU"])
    target = f"sip:{ALICE[1:]}@{gateway.ip}:5080"

    far = carrier.dial(target, caller="sip:4940999@carrier.example", caller_name="Jürgen")
    near = await alice.next_call()
    await carrier.event("ringing")
    await near.answer()

    assert (near.peer, near.peer_name, near.codec) == (f"sip:{OUTSIDE}@sipua", "Jürgen", "PCMU")
    assert await both_hear(near, far)
    await near.hangup()
    assert (await far.wait_ended()).q850 == 16


@simulated
async def test_a_withheld_number_reaches_a_trunk_and_no_client(world):
    carrier = await plain(world)
    gateway = await Gateway.start(world, carrier.host.ip)
    alice = await gateway.client(media__srtp="accept")

    alice.dial(OUTSIDE, anonymous=True)
    far = await carrier.next_call()
    asserted = {"P-Asserted-Identity": f"<tel:{OUTSIDE}>"}
    carrier.dial(f"sip:{ALICE}@{gateway.ip}:5080", anonymous=True, headers=asserted)
    near = await alice.next_call()

    assert ALICE in far.identity and far.header("Privacy") == "id" and "anonymous" in far.peer
    assert "40999" not in str(near.headers)


@simulated
async def test_a_user_cannot_choose_the_number_that_is_shown(world):
    carrier = await plain(world)
    gateway = await Gateway.start(world, carrier.host.ip, caller="030 1000")
    forged = f"sip:{ALICE}@example.org"

    (await gateway.client("bob")).dial(
        "112", caller=forged, headers={"P-Asserted-Identity": forged}
    )

    far = await carrier.next_call()
    assert ALICE not in str(far.headers) and far.identity.startswith("sip:+49301000@")


@simulated
async def test_no_way_to_a_trunk_for_those_who_may_not(world):
    trunk, stranger = world.peer(), await plain(world)
    gateway = await Gateway.start(world, trunk.ip)
    alice = await gateway.client(media__srtp="accept")
    bob = await gateway.client("bob")
    dear = f"sip:+49900123@{trunk.ip}"

    for port, status in ((5060, 401), (5080, 403)):
        assert (
            await stranger.dial(f"sip:{OUTSIDE}@{gateway.ip}:{port}").wait_ended()
        ).status == status
    assert (await bob.dial("0900 123").wait_ended()).status == 403
    redirected = bob.dial("alice")
    await (await alice.next_call()).redirect(dear)
    assert (await redirected.wait_ended()).status == 502
    transferred = bob.dial("030 1111")
    await (await alice.next_call()).answer()
    await transferred.wait_answered()
    with pytest.raises(CallError, match="603"):
        await transferred.transfer(dear)
    assert trunk.silent

    invite = trunk.request("INVITE", gateway.trunks, trunk.sdp(), user=OUTSIDE)
    trunk.acknowledge_failure(invite, await trunk.expect(404))


@simulated
async def test_a_loop_ends(world):
    rule = {"match": "*", "to": f"sip:{{number}}@{world.host().ip}"}
    source = world.peer()
    gateway = await Gateway.start(world, source.ip, inbound=[rule])

    invite = source.request("INVITE", gateway.trunks, source.sdp(), user="112", X_Sipua_Hops="5")

    source.acknowledge_failure(invite, await source.expect(482))


@simulated
async def test_keys_that_interrupt_relaying_add_no_delay(world):
    _, near, far = await connected(world)
    await both_hear(near, far)
    before = far.stats.buffer_ms

    for _ in range(15):
        await near.send_dtmf("5")
        await asyncio.sleep(0.3)

    assert far.stats.buffer_ms <= before + 25 and far.stats.packets_late == 0


@simulated
async def test_a_bridge_leaves_no_delay_behind(world):
    alice, bob = await world.pair()
    (ours, theirs), (other, _) = [await world.connect(alice, bob) for _ in range(2)]
    await both_hear(ours, theirs)

    for seconds in (0.3, 0.015, 0.12):
        bridging = asyncio.create_task(ours.bridge(other))
        await asyncio.sleep(seconds)
        bridging.cancel()
        await asyncio.sleep(0.2)

    assert ours.stats.buffer_ms < 60 and await both_hear(ours, theirs)
