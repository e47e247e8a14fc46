"""Registration, digest, server location and flows."""

import asyncio
import hashlib
from itertools import pairwise

import pytest

from ice.stun.message import is_stun
from sipua import CallError, RegistrationError
from sipua.net.locate import Naptr, Srv
from sipua.sip.digest import parse_digest
from tests.audio import both_hear
from tests.sim import simulated


async def registering(world, nat="none", **settings):
    registrar = world.peer()
    settings = {"account__uri": f"sip:me@{registrar.ip}", "account__password": "secret", **settings}
    phone = await world.phone(nat=nat, start=False, **settings)
    return phone, registrar, asyncio.create_task(phone.start())


async def registered(world, nat="none", **headers):
    phone, registrar, starting = await registering(world, nat)
    registrar.reply(await registrar.expect("REGISTER"), 200, **headers)
    await starting
    return phone, registrar


def challenge(nonce, more=""):
    return f'Digest realm="example.org", nonce="{nonce}"{more}'


@pytest.mark.parametrize(
    ("algorithm", "name"), [("MD5", "md5"), ("SHA-256", "sha256"), ("SHA-512-256", "sha512_256")]
)
@pytest.mark.parametrize(
    ("status", "asks", "answers"),
    [
        (401, "WWW_Authenticate", "authorization"),
        (407, "Proxy_Authenticate", "proxy-authorization"),
    ],
)
@simulated
async def test_digest(world, algorithm, name, status, asks, answers):
    _, registrar, starting = await registering(world, account__auth_user="login")
    offered = [
        challenge("x", ", algorithm=UNKNOWN"),
        challenge("n", f', algorithm={algorithm}, qop="auth"'),
    ]
    registrar.reply(await registrar.expect("REGISTER"), status, **{asks: offered})

    request = await registrar.expect("REGISTER")
    registrar.reply(request, 200)
    await starting

    def digest(text):
        return hashlib.new(name, text.encode()).hexdigest()

    fields = parse_digest(request.get(answers))
    secret, method = digest("login:example.org:secret"), digest(f"REGISTER:sip:{registrar.ip}")
    assert fields["response"] == digest(f"{secret}:n:00000001:{fields['cnonce']}:auth:{method}")
    assert (fields["username"], request.recipient.uri.user, request.cseq[0]) == ("login", "me", 2)


@pytest.mark.parametrize("nonces", ["aa", "abc"])
@simulated
async def test_wrong_password_fails_without_a_loop(world, nonces):
    _, registrar, starting = await registering(world)
    for nonce in nonces:
        registrar.reply(await registrar.expect("REGISTER"), 401, WWW_Authenticate=challenge(nonce))

    with pytest.raises(RegistrationError, match="password is wrong") as failure:
        await starting

    assert (failure.value.cause, failure.value.status) == ("unauthorized", 401)
    assert registrar.silent


@simulated
async def test_new_nonce_on_refresh_is_no_wrong_password(world):
    phone, registrar, starting = await registering(world)
    registrar.reply(
        await registrar.expect("REGISTER"), 401, WWW_Authenticate=challenge("old", ', qop="auth"')
    )
    registrar.reply(await registrar.expect("REGISTER"), 200, Expires="100")
    await starting

    refresh = await registrar.expect("REGISTER")
    assert 50 <= world.loop.time() <= 68
    assert parse_digest(refresh.get("authorization"))["nc"] == "00000002"
    registrar.reply(refresh, 401, WWW_Authenticate=challenge("new"))
    registrar.reply(await registrar.expect("REGISTER"), 200)

    await phone.event("registered", 2)
    assert not phone.events("error")


@simulated
async def test_stale_challenges_are_answered_a_bounded_number_of_times(world):
    _, registrar, starting = await registering(world)
    stale = challenge("a+b/c==", ', stale=true, qop="auth,auth-int"')
    requests = []
    while not starting.done():
        requests.append(await registrar.expect("REGISTER"))
        registrar.reply(requests[-1], 401, WWW_Authenticate=stale)
        await asyncio.sleep(0.1)

    fields = parse_digest(requests[-1].get("authorization"))
    assert (len(requests), fields["nonce"], fields["qop"]) == (6, "a+b/c==", "auth")
    assert isinstance(starting.exception(), RegistrationError)


@simulated
async def test_423_and_retry_after(world):
    phone, registrar, starting = await registering(world, account__expires=60)
    registrar.reply(await registrar.expect("REGISTER"), 423, Min_Expires="300")
    longer = await registrar.expect("REGISTER")
    registrar.reply(longer, 503, Retry_After="7 (maintenance)")
    registrar.reply(
        last := await registrar.expect("REGISTER"),
        200,
        Contact=f"{last.get('contact')};expires=200",
    )

    await starting
    assert longer.get("expires") == "300" and world.loop.time() == pytest.approx(7, abs=0.2)
    assert (await phone.event("registered")).expires == 200


@simulated
async def test_recovery_with_back_off(world):
    phone, registrar = await registered(world, Expires="10")
    times = []
    for _ in range(8):
        registrar.reply(await registrar.expect("REGISTER"), 500)
        times.append(world.loop.time())
    registrar.reply(await registrar.expect("REGISTER"), 200)

    await phone.event("registered", 2)
    gaps = [b - a for a, b in pairwise(times)]
    assert 1 <= gaps[0] <= 2.1 and 30 <= gaps[-1] <= 60.1
    assert len(phone.events("error")) == 8


@simulated
async def test_account_that_is_not_required_does_not_hold_up_the_start(world):
    phone, registrar, starting = await registering(world, account__required=False)
    await starting

    registrar.reply(await registrar.expect("REGISTER"), 500)
    registrar.reply(await registrar.expect("REGISTER"), 200)

    await phone.event("registered")


@simulated
async def test_contact_is_corrected_to_the_address_outside_the_nat(world):
    phone, registrar, starting = await registering(world, "port-restricted")

    def reply(request):
        request.set("Via", str(request.via.stamped(registrar.source)))
        registrar.reply(request, 200)

    reply(first := await registrar.expect("REGISTER"))
    reply(second := await registrar.expect("REGISTER"))
    await starting

    old, new = second.addresses("contact")
    assert (old.uri, old.parameter("expires")) == (first.addresses("contact")[0].uri, "0")
    assert (new.uri.host, new.uri.port) == registrar.source
    assert new.parameter("+sip.ice") == "" and new.parameter("reg-id") == "1"
    closing = asyncio.create_task(phone.close())
    last = await registrar.expect("REGISTER")
    assert (last.get("expires"), last.addresses("contact")[0].uri) == ("0", new.uri)
    reply(last)
    await closing


@simulated
async def test_keepalives_keep_us_reachable_between_refreshes(world):
    alice, bob = await world.pair("symmetric", "symmetric", turn=True)

    await asyncio.sleep(300)

    assert await both_hear(*await world.connect(alice, bob))


@pytest.mark.parametrize("tcp", [False, True], ids=["udp", "tcp"])
@simulated
async def test_outbound_notices_a_dead_flow(world, tcp):
    proxy, plain = world.proxy, world.proxy._register

    def with_outbound(received):
        respond = received.respond
        received.respond = lambda status, headers: respond(
            status, [*headers, ("Require", "outbound")]
        )
        proxy.bindings.clear()
        plain(received)

    proxy._register = with_outbound
    world.internet.capture = packets = []
    bob = await world.phone("bob", "symmetric", tcp=tcp)
    await asyncio.sleep(100)
    assert len(bob.events("registered")) == 1
    assert any(is_stun(packet.data) for packet in packets) != tcp

    if tcp:
        bob.host.connections[0].peer._host.connections.clear()  # as if a firewall had forgotten it
    else:
        bob.host.links[bob.host.ip][1].forget()

    await bob.event("registered", 2)
    assert world.loop.time() < 100 + 25 + 10 + 2
    call = bob.dial("bob")
    assert ";ob>" in (await bob.next_call()).header("contact")
    await call.hangup()


@simulated
async def test_only_the_accounts_servers_may_call(world):
    friend, stranger = world.peer(), world.peer()
    phone = await world.phone("alice", sip__accept_from=f"{friend.ip}/32")

    for peer, status in ((friend, 180), (stranger, 403)):
        peer.request("INVITE", phone, peer.sdp())
        await peer.expect(status)

    assert len(phone.events("incoming")) == 1


@simulated
async def test_several_accounts(world):
    proxy, trunk = world.proxy.stack.transports.address[0], world.peer()
    accounts = [{"uri": f"sip:{user}@{proxy}"} for user in ("home", "work")]
    accounts.append({"uri": f"sip:trunk@{trunk.ip}", "register": False})
    phone, bob = await world.phone(account=accounts), await world.phone("bob")

    bob.dial("work")
    assert (await phone.next_call()).account == f"sip:work@{proxy}"
    phone.dial("bob", account="work")
    assert (await bob.next_call()).peer == f"sip:work@{proxy}"
    phone.dial("+49 (0)30 12-34", account="trunk", caller="+4930999")
    invite = await trunk.expect("INVITE")
    assert (invite.uri.user, invite.sender.uri.user) == ("+49301234", "+4930999")
    assert len(phone.events("registered")) == 2


@pytest.mark.parametrize("fault", ["silent", "503"])
@simulated
async def test_naptr_srv_and_failover(world, fault):
    bad, good, ignored = world.peer(), world.peer(), world.peer()
    world.internet.names = {
        "a.example.org": [bad.ip],
        "b.example.org": [good.ip],
        "example.org": [ignored.ip],
    }
    world.dns.records = {
        ("example.org", "NAPTR"): [
            Naptr(20, 0, "SIP+D2S", "sctp"),
            Naptr(30, 0, "SIP+D2U", "udp.example.org"),
        ],
        ("udp.example.org", "SRV"): [
            Srv(20, 0, 5060, "b.example.org"),
            Srv(10, 0, 5060, "a.example.org"),
        ],
    }
    phone = await world.phone()

    call = phone.dial("sip:bob@example.org")
    first = await bad.expect("INVITE")
    if fault == "503":
        bad.reply(first, 503)
    second = await good.expect("INVITE")
    good.reply(second, 200, good.sdp())

    await call.wait_answered()
    assert world.loop.time() < 4.5 and first.via.branch != second.via.branch and ignored.silent
    start = world.loop.time()
    phone.dial("sip:bob@example.org")
    good.reply(await good.expect("INVITE", skip=["ACK"]), 486)
    assert world.loop.time() - start < 0.5, "the server that failed is now tried last"


@simulated
async def test_domain_without_records(world):
    with pytest.raises(CallError, match=r"example\.org has no address in DNS"):
        await (await world.phone()).call("sip:bob@example.org")


@simulated
async def test_large_request_goes_by_tcp(world):
    alice, bob = await world.pair("port-restricted", "none", stun=True)

    calls = await world.connect(alice, bob, headers={"X-Padding": "x" * 1000})

    assert any(entry.text.endswith("over TCP") for entry in calls[0].trace)
    assert await both_hear(*calls)
    await world.skim(400, *calls)
    await calls[1].hangup()
    assert (await calls[0].wait_ended()).reason == "remote-hangup"


@pytest.mark.parametrize("tcp", ["refused", "dropped"])
@simulated
async def test_large_request_falls_back_to_udp(world, tcp):
    phone, peer = await world.phone(), world.peer()
    if tcp == "dropped":
        connect = phone.host.connect
        phone.host.connect = lambda source, remote, *rest: connect(source, ("192.0.2.1", 9), *rest)

    call = phone.dial(peer.uri, headers={"X-Padding": "x" * 1000})

    assert (await peer.expect("INVITE")).via.transport == "udp"
    assert world.loop.time() < 1.1
    assert "fragments may have been dropped" in (await call.wait_ended()).explanation


@simulated
async def test_voicemail(world):
    phone, registrar, starting = await registering(world, account__voicemail=True)
    registrar.reply(await registrar.expect("REGISTER"), 200)
    await starting
    subscribe = await registrar.expect("SUBSCRIBE")
    summary = "Messages-Waiting: yes\r\nVoice-Message: 2/8 (0/2)\r\n"

    registrar.request(
        "NOTIFY",
        subscribe,
        summary,
        Event="message-summary",
        Content_Type="application/simple-message-summary",
    )
    registrar.reply(subscribe, 200, Expires="100")

    event = await phone.event("voicemail")
    assert (event.account, event.waiting, event.new, event.old) == (
        f"sip:me@{registrar.ip}",
        True,
        2,
        8,
    )
    refresh = await registrar.expect("SUBSCRIBE", skip=[200])
    assert (refresh.call_id, refresh.recipient.tag) == (subscribe.call_id, "peer")
