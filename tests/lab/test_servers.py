"""Transports, DNS, digests and forking with Kamailio, and TURN with coturn."""

import signal

import pytest

from tests.certificates import write_certificate
from tests.lab.phones import Phone, Sipua, hear_each_other
from tests.lab.process import PYTHON
from tests.lab.servers import PASSWORD, TURN_PASSWORD, TURN_USER, Provider, coturn, kamailio

pytestmark = pytest.mark.peers

EARLY_MEDIA = """
import asyncio, os, sys, sipua
from tests.audio import tone

async def main():
    config = sipua.Config.load(overrides=dict(setting.split("=", 1) for setting in sys.argv[2:]))
    async with sipua.UserAgent(config) as agent:
        idle = len(os.listdir("/proc/self/fd"))
        print("registered", flush=True)
        call = await anext(agent.incoming())
        await asyncio.to_thread(input)
        await call.start_early_media()
        speaking = asyncio.create_task(call.send_audio(tone(int(sys.argv[1]), 90)))
        if await asyncio.to_thread(input) == "answer":
            await call.answer()
            await call.record("bob-heard.wav")
        print("ended", (await call.wait_ended()).reason, flush=True)
        while len(os.listdir("/proc/self/fd")) > idle:
            await asyncio.sleep(0.05)
        print("freed", flush=True)

asyncio.run(main())
"""


@pytest.mark.parametrize("transport", ["udp", "tcp", "tls", "ws", "wss"])
def test_register_call_and_be_called(lab, transport):
    provider = Provider(lab, tls_name="203.0.113.10", websocket=True)
    port = 5061 if transport in ("tls", "wss") else 5060
    options = [
        "--proxy",
        f"sip:{provider.ip}:{port};transport={transport}",
        "--codec",
        "PCMU",
        *provider.stun,
    ]
    options += ["--set", f"sip.ca_file={provider.host.folder / '203.0.113.10.crt'}"]
    alice = Sipua(provider, lab.host("alice", "port-restricted"), "alice", *options)
    bob = Sipua(provider, lab.host("bob", "port-restricted"), "bob", *provider.stun, pitch=700)

    for count, (caller, callee) in enumerate([(alice, bob), (bob, alice)], 1):
        caller.ready().call(callee.ready())
        assert hear_each_other(alice, bob)
        callee.hang_up()
        assert caller.event("ended", count)["reason"] == "remote-hangup"

    alice.process.expect(f"received INVITE from .* over {transport.upper()}")


@pytest.mark.parametrize(
    ("name", "trusted", "reason"),
    [
        ("203.0.113.10", False, "self-signed certificate"),
        ("sip.example.org", True, "IP address mismatch"),
    ],
)
def test_wrong_certificate_is_refused_with_its_reason(lab, name, trusted, reason):
    provider = Provider(lab, tls_name=name)
    trust = ["--set", f"sip.ca_file={provider.host.folder / name}.crt"] if trusted else []

    phone = lab.host("alice").sipua(
        "answer", *provider.account("alice", "tls"), *trust, verbose=False
    )

    assert phone.wait() == 1
    (line,) = phone.stderr
    assert "its certificate was refused" in line and reason in line


@pytest.mark.parametrize(
    ("arguments", "cause", "words"),
    [
        (["bob", "--password", "wrong"], "unauthorized", "the user name or password is wrong"),
        (["nobody"], "not-found", "cannot call sip:nobody@203.0.113.10: 404 Not Found"),
        (["bob", "--proxy", "203.0.113.10:5070"], "unreachable", "port closed"),
        (["bob", "--proxy", "203.0.113.99"], "unreachable", "host unreachable"),
        (
            ["bob", "--proxy", "sip.example.org"],
            "unreachable",
            "cannot look up sip.example.org: no name server gave an answer",
        ),
    ],
)
def test_failure_is_one_line_and_status_1(lab, provider, arguments, cause, words):
    caller = lab.host("alice", "port-restricted").sipua(
        "call", *provider.account("alice"), *arguments, verbose=False
    )

    assert caller.wait(45) == 1
    (line,) = caller.stderr
    assert words in line and caller.events("error")[0]["cause"] == cause


def test_sha_256_digest_and_refresh(lab):
    provider = Provider(lab, ALGORITHM="SHA-256")

    phone = lab.host("alice", "symmetric").sipua(
        "answer", *provider.account("alice"), "--set", "account.expires=2"
    )

    phone.expect("algorithm=SHA-256")
    assert phone.event("registered", 3)["expires"] == 2
    assert phone.stop(signal.SIGINT) == 0
    provider.kamailio.expect("registered alice for 0")


@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_failover_between_srv_targets(lab, transport):
    first, second, host = (
        lab.host("first"),
        lab.host("second"),
        lab.host("alice", "port-restricted"),
    )
    servers = [kamailio(server, alias="example.test") for server in (first, second)]
    records = [
        f"--naptr-record=example.test,10,10,s,SIP+D2{transport[0].upper()},,_sip._{transport}.example.test"
    ]
    for priority, server in enumerate((first, second)):
        records.append(f"--host-record={server.name}.example.test,{server.ip}")
        records.append(
            f"--srv-host=_sip._{transport}.example.test,{server.name}.example.test,5060,{priority}"
        )
    second.start(
        "dnsmasq", "-d", "-C", "/dev/null", "--no-resolv", "--no-hosts", "--local=/test/", *records
    )
    second.wait_for_port(53)
    host.resolv_conf.write_text(f"nameserver {second.ip}\n")

    account = [
        "--account",
        "sip:alice@example.test",
        "--password",
        PASSWORD,
        "--set",
        "account.expires=4",
    ]
    phone = host.sipua("phone", "--auto-answer", *account)
    servers[0].expect("registered alice")
    assert not [line for line in servers[1].lines if "registered" in line]
    servers[0].kill()

    servers[1].expect("registered alice")
    phone.expect(f"sent REGISTER to {second.ip}:5060 over {transport.upper()}")
    phone.type("message alice hello")
    assert phone.event("message")["text"] == "hello"


def test_fork_to_two_agents_behind_different_nats(lab, provider):
    settings = [
        f"account.uri=sip:bob@{provider.ip}",
        f"account.password={PASSWORD}",
        f"ice.turn.uri=turn:{provider.ip}",
    ]
    settings += [f"ice.turn.user={TURN_USER}", f"ice.turn.password={TURN_PASSWORD}"]
    alice = Sipua(provider, lab.host("alice", "port-restricted"), "alice", *provider.turn).ready()
    bobs = []
    for name, nat, pitch in (("mobile", "symmetric", 700), ("desk", "full-cone", 1000)):
        bob = Phone(provider, lab.host(name, nat), "bob", pitch)
        bob.process = bob.host.start(PYTHON, "-c", EARLY_MEDIA, pitch, *settings)
        bob.process.expect("registered")
        bobs.append(bob)
    mobile, desk = bobs

    alice.call(mobile)
    for count, bob in enumerate(bobs, 1):
        bob.process.type("speak")
        alice.event("early_media", count)
        assert alice.hears(bob)
    desk.process.type("wait")
    mobile.process.type("answer")

    assert hear_each_other(alice, mobile)
    assert desk.process.expect("ended") == "ended cancelled"
    desk.process.expect("freed")


@pytest.mark.parametrize("uri", ["turn:{}?transport=udp", "turn:{}?transport=tcp", "turns:{}"])
@pytest.mark.parametrize("login", ["password", "secret"])
def test_turn(lab, provider, uri, login):
    server = lab.host("turn")
    certificate, key = write_certificate(server.folder, server.ip)
    turn = coturn(
        server,
        "--cert",
        certificate,
        "--pkey",
        key,
        "--stale-nonce=1",
        secret="s3" if login == "secret" else None,
    )
    options = [
        "--turn",
        uri.format(server.ip),
        "--set",
        "ice.relay_only=true",
        "--set",
        f"ice.turn.ca_file={certificate}",
    ]
    options += [
        "--turn-user",
        TURN_USER,
        "--set",
        f"ice.turn.{login}={'s3' if login == 'secret' else TURN_PASSWORD}",
    ]
    alice = Sipua(provider, lab.host("alice", "symmetric"), "alice", *options)
    bob = Sipua(provider, lab.host("bob"), "bob", pitch=700)
    alice.ready().call(bob.ready())

    assert alice.hears(bob, 3)
    alice.type("restart")

    assert alice.event("ice.selected", 2)["local"]["address"] == server.ip
    assert hear_each_other(alice, bob)
    turn.expect("CHANNEL_BIND processed, success")
    turn.expect("error 438")
    assert alice.process.stop() == 0
    turn.expect("refreshed, .* lifetime=0", count=2)


def test_turn_redirect_and_wrong_password(lab):
    provider = Provider(lab, "--alternate-server", "203.0.113.11:3478")
    coturn(lab.host("alternate"))
    alice = Sipua(provider, lab.host("alice", "symmetric"), "alice", *provider.turn)
    bob = Sipua(
        provider,
        lab.host("bob", "symmetric"),
        "bob",
        *provider.turn,
        "--turn-password",
        "wrong",
        pitch=700,
    )
    alice.ready().call(bob.ready())

    assert alice.event("ice.selected")["local"]["address"] == "203.0.113.11"
    assert hear_each_other(alice, bob)
    bob.process.expect("refused the user name or password")


def test_call_without_a_path_says_why_and_exits_with_1(lab, provider):
    bob = Sipua(provider, lab.host("bob", "symmetric"), "bob", *provider.stun).ready()

    caller = lab.host("alice", "symmetric").sipua(
        "call", "bob", *provider.account("alice"), *provider.stun, "--duration", 2, verbose=False
    )

    assert caller.wait() == 1
    assert (
        caller.event("ice.failed")["cause"] == bob.event("ice.failed")["cause"] == "symmetric-nats"
    )
    assert "configure a TURN server" in caller.stderr[0] and len(caller.stderr) == 1
