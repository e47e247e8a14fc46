"""What a probe must not do to a server, its accounts, or anybody else."""

import asyncio
import re

import pytest

from sipua.probe import formats, scenario
from tests.sim.server import PASSWORD
from tests.sim.world import simulated
from tests.sipua.probe.servers import having, probe_server, serve


@pytest.mark.parametrize("name", ["blind-transfer", "attended-transfer"])
@pytest.mark.parametrize("outsider", ["sip:15550100@{}", "tel:+15550100", "sip:alice@{}:5999"])
@simulated
async def test_a_refer_to_another_number_is_not_followed(world, name, outsider):
    server, called = serve(world), set()

    def rewrite(message):
        if to := message.get("refer-to"):
            message.set("Refer-To", re.sub(r"sip:[^?>]*", outsider.format(server.ip), to))

    def watch(datagram):
        called.update(re.findall(rb"^INVITE (\S+)", datagram.data))
        return datagram.data

    server.rewrite, world.internet.tamper = rewrite, watch

    result = (await probe_server(world, [name]))[name]

    assert called and not [uri for uri in called if re.search(b"15550100|:5999", uri)]
    assert result.outcome == "skip" and "not one of your accounts" in result.evidence


@simulated
async def test_a_password_that_is_refused_is_not_given_again(world):
    server, tries = serve(world), []
    server.is_right = lambda request: tries.append(request.recipient.uri.user)

    @scenario()
    async def own(trial):
        await trial.party()

    results = await probe_server(world, own=[own])

    assert tries.count("alice") == tries.count("bob") <= 2
    assert "401" in having("fail", results)["register"] and "own" in having("fail", results)


@simulated
async def test_a_dead_server_has_not_refused_a_wrong_password(world):
    serve(world).lets_in = lambda data: False

    assert having("pass", await probe_server(world, ["wrong-password"])) == {}


@simulated
async def test_another_device_on_an_account_is_named_and_left_bound(world):
    server = serve(world)
    account = {"uri": f"sip:bob@{server.ip}", "password": PASSWORD}
    await world.phone(account=[account])
    before = dict(server.bindings["bob"])

    results = await probe_server(world, ["register", "unregister", "two-devices"])

    assert "bob has another device" in results["register"].evidence
    assert "alice has" not in results["register"].evidence and server.bindings["bob"] == before


@pytest.mark.parametrize("name", ["long-expiry", "call"])
@simulated
async def test_an_interruption_at_any_moment_leaves_no_binding(world, name):
    server = serve(world)
    world.internet.conditions.delay = 0.05

    for tenths in range(1, 14):
        running = asyncio.create_task(probe_server(world, [name]))
        await asyncio.sleep(tenths / 10 - 0.03)
        running.cancel()
        await asyncio.wait([running])
        await asyncio.sleep(0.06)  # for what is on its way

        assert not any(server.bindings.values()), tenths


@simulated
async def test_no_report_has_a_secret(world):
    server, secrets = serve(world), {PASSWORD}

    def note(data):
        found = re.findall(r'(?:ice-pwd:|inline:|response=")([\w+/]+)', data.decode())
        secrets.update(found)
        return True

    server.lets_in = note

    @scenario()
    async def calls(trial):
        alice, bob = await trial.party(0), await trial.party(1)
        await alice.connect(bob)
        raise AssertionError(bob.received("INVITE")[0].body.decode())

    @scenario()
    async def registers(trial):
        await trial.party()
        raise AssertionError

    names = ["calls", "registers"]
    found = await probe_server(world, names, own=[calls, registers], media__srtp="sdes")

    assert len(secrets) > 6 and all(result.messages for result in found.values())
    for write in (formats.as_json, formats.as_junit, formats.as_html):
        assert [s for s in secrets if s in write(list(found.values()), None)] == []
