"""Reloading, and what an operator sees of trunks and users."""

import asyncio
import json
import re
import ssl

import pytest

from sipua import CallError, RegistrationError
from sipua.server.changes import NEED_RESTART
from sipua.testing import hears
from tests.certificates import write_certificate
from tests.lab.process import CHECKOUT
from tests.sipua.server import serving

stack, agent, serve = serving.stack, serving.agent, serving.serve

ALICE = {"name": "alice", "password": "a", "number": "+49305550101"}
BOB = {"name": "bob", "password": "b"}
both_ways = pytest.mark.parametrize("thread", [False, True])


def gateway(*carriers, **trunk):
    trunks = [{"name": f"t{n}", "server": c.listen, **trunk} for n, c in enumerate(carriers)]
    rules = [{"match": "+49900*"}, {"match": "+49*", "trunks": [t["name"] for t in trunks]}]
    keys = {"listen": "127.0.0.1:0", "country_code": "49", "trunk": trunks, "outbound": rules}
    return {"user": [ALICE]} | {f"gateway.{key}": value for key, value in keys.items()}


def phone(agent, api, user):
    uri = f"sip:{user['name']}@{api.service.agent.listen}"
    return agent({"account.uri": uri, "account.password": user["password"]})


async def answer(carrier):
    await (call := await anext(carrier.incoming())).answer()
    return call


@both_ways
async def test_plan_trunks_users_and_limits_change_under_a_call(serve, agent, thread):
    old, new = await agent(), await agent()
    api = await serve(keys := gateway(old), thread=thread)
    alice = await phone(agent, api, ALICE)
    near, far = await asyncio.gather(alice.call("040123"), answer(old))
    keys["gateway.trunk"] = [{"name": "new", "server": new.listen, "max_calls": 1}]
    keys["gateway.outbound"] = [{"match": "+4940*"}, {"match": "*", "trunks": "new"}]
    keys |= {"user": [BOB], "gateway.listen": "127.0.0.1:1", "media.codecs": "PCMU"}

    outcome = await api("POST /reload")

    changed = ["user", "media.codecs", "gateway.trunk", "gateway.outbound"]
    assert outcome == {"changed": changed, "need_restart": ["gateway.listen"]}
    assert (await api.event("reloaded")).items() >= outcome.items()
    assert await api("GET /users") == [{"name": "bob", "number": None, "devices": []}]
    bob = await phone(agent, api, BOB)
    second, its_end = await asyncio.gather(bob.call("0900123"), answer(new))
    for caller, number, status in ((alice, "089123", 401), (bob, "040123", 403), (bob, "089", 503)):
        with pytest.raises(CallError, match=str(status)):
            await caller.call(number)
    assert await hears(near, far) and await hears(second, its_end) and second.codec == "PCMU"
    (trunk,) = await api("GET /trunks")
    assert [trunk[key] for key in ("name", "health", "calls", "registered")] == [
        "new",
        "up",
        1,
        None,
    ]
    assert 'sipua_trunk_calls{trunk="new"} 1' in await api("GET /metrics")
    await far.hangup()  # The trunk that has been removed can still end its call.
    assert (await near.wait_ended()).reason == "remote-hangup"
    assert await api("POST /reload") == {"changed": [], "need_restart": ["gateway.listen"]}


@pytest.mark.parametrize(
    "change", [{"user": [BOB]}, {"gateway.outbound": {"match": "*"}}, {"gateway.transfers": False}]
)
async def test_an_older_call_cannot_transfer_past_the_new_rules(serve, agent, change):
    carrier = await agent()
    api = await serve(keys := gateway(carrier) | {"gateway.transfers": True})
    alice = await phone(agent, api, ALICE)
    near, far = await asyncio.gather(alice.call("040123"), answer(carrier))
    carrier.on("incoming", lambda event: asyncio.ensure_future(carrier.calls[event.call].reject()))
    keys |= change
    await api("POST /reload")

    with pytest.raises(CallError, match=r"[46]03"):
        await near.transfer("089123")

    assert await hears(near, far)


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        ({"gateway.outbund": []}, "did you mean gateway.outbound"),
        ({"gateway.outbound": {"match": "*", "trunks": "none"}}, "names the trunk 'none'"),
        ({"sip.accept_from": "*"}, "open the gateway to everybody"),
        ({"http.files": "/nowhere"}, "is not a folder"),
        ({"sip.ca_file": "/nowhere.pem"}, "cannot read certificates from /nowhere.pem"),
        (None, "removing the last needs a restart"),
    ],
)
async def test_a_bad_configuration_changes_nothing(serve, agent, bad, words):
    api = await serve(keys := gateway(await agent()))
    before = api.service.config, api.service.agent.config, api.service.switch.plan
    keys.update(bad) if bad else keys.clear()
    keys |= {"user": [BOB], "http.token": "other"}

    failure = await api("POST /reload", status=409)

    assert failure["cause"] == "not-reloaded" and words in failure["message"]
    assert words in (await api.event("error"))["message"]
    assert (api.service.config, api.service.agent.config, api.service.switch.plan) == before
    assert [user["name"] for user in await api("GET /users")] == ["alice"]


@both_ways
async def test_accounts_follow_and_those_added_over_http_stay(serve, agent, thread):
    names, seen = ("same", "renamed", "gone", "new", "added"), []
    registrar = await agent({"user": [{"name": name, "password": "p"} for name in names]})
    same, renamed, gone, new, added = (
        {"uri": f"sip:{name}@{registrar.listen}", "password": "p"} for name in names
    )
    api = await serve(keys := {"account": [same, renamed, gone]}, thread=thread)
    await api("POST /accounts", added, status=201)
    news = asyncio.Queue()
    registrar.on("user.registered", news.put_nowait)
    wrong = {"uri": f"sip:wrong@{registrar.listen}"}
    keys["account"] = [new, same, renamed | {"name": "R"}, wrong]

    assert (await api("POST /reload"))["changed"] == ["account"]

    assert "cannot register sip:wrong@" in (await api.event("error"))["message"]
    while len(seen) < 3 or not news.empty():
        event = await news.get()
        seen.append((event.user, event.expires))
    assert sorted(seen) == [("gone", 0), ("new", 600), ("renamed", 600)]
    listed = [account["uri"] for account in await api("GET /accounts")]
    assert listed == [account["uri"] for account in (new, same, renamed, wrong, added)]


async def test_who_is_admitted_follows_and_never_opens_by_itself(serve, agent):
    api, stranger = await serve(keys := {"sip.user_agent": "x"}), await agent()
    target = f"sip:desk@{api.service.agent.listen}"
    steps = [
        ({}, 200),
        ({"user": [ALICE]}, 401),
        ({}, 403),
        ({"sip.accept_from": "127.0.0.1"}, 200),
    ]

    for step, status in [*steps, ({"sip.accept_from": "127.0.0.2"}, 403)]:
        keys.clear()
        keys |= step
        await api("POST /reload")
        assert await stranger.ping(target) == status


async def test_a_new_password_unregisters_and_a_new_token_locks_out(serve, agent):
    api = await serve(keys := {"user": [ALICE, BOB]})
    for user in (ALICE, BOB):
        await phone(agent, api, user)
    keys |= {"user": [ALICE, BOB | {"password": "new"}], "http.token": "new"}

    assert (await api("POST /reload"))["changed"] == ["user", "http.token"]

    await api("GET /users", status=401)
    users = await api("GET /users", headers={"Authorization": "Bearer new"})
    assert [len(user["devices"]) for user in users] == [1, 0]
    with pytest.raises(RegistrationError):
        await phone(agent, api, BOB)
    await phone(agent, api, BOB | {"password": "new"})


@pytest.mark.parametrize("change", [{"http.token": "new"}, {"http.origins": []}])
async def test_sockets_that_would_now_be_refused_are_closed(serve, agent, stack, change):
    api = await serve(keys := {"http.origins": ["https://app.test"]})
    path, far = await api.call(await agent())
    room = await api("POST /conferences", {}, status=201)
    sockets = [
        await stack.enter_async_context(api.socket(each, origin="https://app.test"))
        for each in ("/events", f"{path}/audio", f"/conferences/{room['id']}/audio")
    ]
    await api("POST /reload")
    async with asyncio.timeout(10):
        while (await sockets[0].receive_json())["event"] != "reloaded":
            pass
    keys |= change

    assert (await api("POST /reload"))["changed"] == list(change)

    async with asyncio.timeout(10):
        for socket in sockets:
            async for _ in socket:
                pass
            assert socket.close_code == 1008
    assert await hears(far, api.service.calls.live[0].call)


async def test_a_refusal_is_told_though_everybody_is_admitted(serve, agent):
    api = await serve({"user": [ALICE], "sip.accept_from": "*"})

    with pytest.raises(RegistrationError):
        await phone(agent, api, ALICE | {"password": "wrong"})

    assert (await api.event("error"))["method"] == "REGISTER"


@both_ways
async def test_certificate_is_renewed_under_an_open_connection(serve, agent, tmp_path, thread):
    certificate, key = write_certificate(tmp_path, "127.0.0.1")
    keys = {"sip.listen_tls": "127.0.0.1:0", "sip.certificate": str(certificate)}
    api = await serve(keys := keys | {"sip.key": str(key)}, thread=thread)
    address = api.service.agent._core.stack.transports.listeners["tls"].address
    bob = await agent({"sip.ca_file": str(certificate)})
    target = f"sip:desk@127.0.0.1:{address[1]};transport=tls"
    near, far = await asyncio.gather(bob.call(target), answer(api.service.agent))
    old, old_key = certificate.read_text(), key.read_text()

    write_certificate(tmp_path, "127.0.0.1")
    new_key = key.read_text()
    key.write_text(old_key)  # The renewal is half done.
    assert "not the key of sip.certificate" in (await api("POST /reload", status=409))["message"]
    assert await asyncio.to_thread(ssl.get_server_certificate, address) == old
    key.write_text(new_key)
    await api("POST /reload")

    assert await asyncio.to_thread(ssl.get_server_certificate, address) == certificate.read_text()
    await near.hold()
    assert far.held_by_peer
    keys.clear()
    assert "sip.listen_tls cannot change" in (await api("POST /reload", status=409))["message"]


def test_the_manual_lists_the_keys_that_need_a_restart():
    text = (CHECKOUT / "docs/service.md").read_text().partition("need a restart, and no others")[2]
    rows = [re.findall(r"`(\w+)`", row) for row in text.partition("##")[0].splitlines()]

    assert {f"{row[0]}.{key}" for row in rows for key in row[1:]} == set(NEED_RESTART)


@both_ways
async def test_a_number_is_dialled_through_the_plan(serve, agent, tmp_path, thread):
    broken, carrier, file = await agent({"sip.auto_ring": False}), await agent(), tmp_path / "r"
    keys = {"gateway.max_calls_per_user": 1, "records.file": str(file)}
    api = await serve(gateway(broken, carrier) | keys, thread=thread)
    body = {"target": "040 123", "caller": "alice", "headers": {"X-Ticket": "7"}}

    placing = asyncio.create_task(api("POST /calls", body, status=201))
    await (await anext(broken.incoming())).reject(500)
    placed, far = await placing, await answer(carrier)

    assert (far.callee, far.header("X-Ticket")) == (f"sip:+4940123@{carrier.listen}", "7")
    assert "+49305550101" in far.identity
    assert await hears(far, api.service.calls.find(placed["id"]).call)
    assert [trunk["calls"] for trunk in await api("GET /trunks")] == [0, 1]
    assert "has 1 calls already" in (await api("POST /calls", body, status=502))["message"]
    for wrong, status in (
        ({"target": "0900 1"}, 403),
        ({"target": "tel:+49-900-1"}, 403),
        ({"target": "+3312345"}, 404),
        ({"target": "040123", "direct": True}, 400),
        ({"target": "040123", "caller": "nobody"}, 400),
        ({"target": "040123", "headers": {"Via": "x"}}, 400),
        ({"target": "040123", "codec": "none"}, 400),
    ):
        await api("POST /calls", wrong, status=status)
    await api.service.close()
    record = json.loads(file.read_text().splitlines()[-1])
    assert (record["call"], record["gateway"]["trunk"]) == (placed["id"], "t1")


async def test_such_a_call_ends_at_the_longest_duration(serve, agent):
    api = await serve(gateway(carrier := await agent()) | {"gateway.max_duration": 1})

    _, far = await asyncio.gather(
        api("POST /calls", {"target": "0401"}, status=201), answer(carrier)
    )

    assert (await far.wait_ended()).q850 == 102
