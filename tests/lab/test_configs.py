"""The set-ups in configs/, each judged by its own program."""

import json
import re
import shlex
import subprocess
import sys

import pytest

from tests.lab.needs import need
from tests.lab.phones import Sipua, hear_each_other
from tests.lab.process import PYTHON
from tests.lab.servers import CONFIGS, PASSWORD, TURN_PASSWORD, TURN_USER, coturn, start_kamailio
from tests.lab.test_gateway import ALICE, answering, placed, serve

pytestmark = pytest.mark.peers

# Sends one request outside any dialog, and prints its final response.
ASK = r"""
import os, socket, sys
proxy, method, user = sys.argv[1:]
with socket.socket(type=socket.SOCK_DGRAM) as udp:
    udp.connect((proxy, 5060))
    udp.settimeout(15)
    here, name = "%s:%d" % udp.getsockname(), os.urandom(8).hex()
    lines = [f"{method} sip:{user}{proxy} SIP/2.0", f"Via: SIP/2.0/UDP {here};branch=z9hG4bK{name}"]
    lines += [f"From: <sip:040999@{here}>;tag=1", f"To: <sip:{user}{proxy}>", f"Call-ID: {name}"]
    lines += [f"CSeq: 1 {method}", f"Contact: <sip:{here}>", "Max-Forwards: 9", "Content-Length: 0"]
    udp.send("\r\n".join([*lines, "", ""]).encode())
    while (response := udp.recv(9999).decode()).split()[1] < "200":
        pass
    print(response)
"""
# Prints the error code, or null, for a permission to each address and then for a TCP allocation.
PERMISSIONS = """
import json, os, socket, sys
from ice.stun.message import Attribute, Class, Method, StunMessage, long_term_key
server, user, password, *peers = sys.argv[1:]

def client(kind):
    link, known = socket.socket(socket.AF_INET6 if ":" in server else socket.AF_INET, kind), {}
    link.connect((server, 3478))
    link.settimeout(10)

    def ask(method, attributes, peer=None):
        request = StunMessage(method, Class.REQUEST, os.urandom(12), attributes | known)
        if peer:
            request.set_address(Attribute.XOR_PEER_ADDRESS, (peer, 5000))
        key = long_term_key(user.encode(), b"sipua", password)
        link.send(request.encode(key if known else None))
        return StunMessage.decode(link.recv(9999))

    challenge = ask(Method.ALLOCATE, {Attribute.REQUESTED_TRANSPORT: bytes((17, 0, 0, 0))})
    known |= {name: challenge.attributes[name] for name in (Attribute.REALM, Attribute.NONCE)}
    known[Attribute.USERNAME] = user.encode()
    return ask

ask, family = client(socket.SOCK_DGRAM), bytes((1 + (":" in server), 0, 0, 0))
wish = {Attribute.REQUESTED_TRANSPORT: bytes((17, 0, 0, 0))}
wish[Attribute.REQUESTED_ADDRESS_FAMILY] = family
assert not ask(Method.ALLOCATE, wish).error_code
codes = {peer: ask(Method.CREATE_PERMISSION, {}, peer).error_code for peer in peers}
wish[Attribute.REQUESTED_TRANSPORT] = bytes((6, 0, 0, 0))
print(json.dumps(codes | {"tcp": client(socket.SOCK_STREAM)(Method.ALLOCATE, wish).error_code}))
"""
INSIDE = {
    4: "10.9.0.1 100.64.0.1 127.0.0.2 169.254.7.7 172.31.0.1 192.168.7.1 198.18.0.1",
    6: "fd00::1 fe80::7 fec0::1 ::ffff:10.9.0.1 ::ffff:127.0.0.2 64:ff9b::a09:1 2002:a09:1::1",
}


@pytest.mark.parametrize("unit", ["sipua.service", "sipua@1.service"])
def test_systemd_takes_the_unit_and_its_commands_work(unit, tmp_path):
    need("systemd-analyze", "kill")
    source = CONFIGS / unit.replace("@1", "@")
    text = source.read_text().replace("/opt/sipua", sys.prefix).replace("/etc/sipua", str(tmp_path))
    (tmp_path / source.name).write_text(text)
    verify = ["systemd-analyze", "verify", "--man=no", tmp_path / unit]
    verdict = subprocess.run(verify, capture_output=True, text=True, timeout=60)
    assert (verdict.returncode, "sipua" in verdict.stderr) == (0, False), verdict.stderr
    assert "\nStartLimitIntervalSec=0\n" in text.partition("[Service]")[0]
    assert "\nRestartSec=5\n" in text

    def run(key):
        lines = re.findall(rf"(?m)^{key}=(.*)", text)
        return all(subprocess.run(shlex.split(line), timeout=60).returncode == 0 for line in lines)

    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as main:
        text = text.replace("%i", "1").replace("%S", str(tmp_path))
        text = text.replace("$MAINPID", str(main.pid))
        (tmp_path / re.search("StateDirectory=(.*)", text)[1]).mkdir()
        config = tmp_path / ("1.toml" if "@" in unit else "sipua.toml")
        config.write_text("[sip]\nno_such_key = 1\n")
        assert run("ExecStartPre") and not run("ExecReload") and main.poll() is None
        config.write_text("[sip]\nmax_calls = 1\n")
        assert run("ExecReload") and main.wait(10) == -1  # SIGHUP


def dispatcher(lab):
    hosts = {n: lab.host(f"host{n}") for n in (10, 11, 12, 13, 20)}

    def start():
        proxy = hosts[10]
        listed = placed(CONFIGS / "cluster/dispatcher.list", proxy, hosts)
        config = placed(CONFIGS / "cluster/kamailio.cfg", proxy, hosts)
        start_kamailio(proxy, config, "-l", f"{proxy.ip}:5060", "-A", f'GATEWAYS="{listed}"')
        proxy.wait_for_port(5060, "tcp")

    return hosts, start


def ask(host, proxy, method, user=""):
    """The status of the response, and its header fields."""
    first, *lines = host.run(PYTHON, "-c", ASK, proxy.ip, method, user).strip().splitlines()
    return int(first.split()[1]), dict(line.split(": ", 1) for line in lines)


def test_the_cluster_answers_options(lab):
    hosts, start = dispatcher(lab)
    start()
    proxy, trunk, stranger = hosts[10], hosts[20], lab.host("stranger")

    assert [ask(trunk, proxy, "OPTIONS", user)[0] for user in ("", "ping@")] == [200, 200]
    assert [ask(stranger, proxy, "OPTIONS", user)[0] for user in ("", f"{ALICE}@")] == [200, 405]
    assert "INVITE" in ask(trunk, proxy, "PUBLISH")[1]["Allow"]


def test_a_cluster_without_a_living_gateway_says_503_with_retry_after(lab):
    hosts, start = dispatcher(lab)
    start()

    # The first call waits for each gateway in vain, and the second finds them marked as dead.
    for _ in range(2):
        status, fields = ask(hosts[20], hosts[10], "INVITE", f"{ALICE}@")
        assert (status, fields.get("Retry-After")) == (503, "5")


def test_a_cluster_of_full_gateways_says_503_with_retry_after(lab):
    hosts, start = dispatcher(lab)
    source = lab.folder / "gateway.toml"
    text = (CONFIGS / "cluster/gateway.toml").read_text()
    source.write_text(text.replace("max_calls = 300", "max_calls = 1"))
    for number in (11, 12, 13):
        serve(hosts[number], source, hosts, verbose=False)
    start()
    answering(hosts[20])
    account = ["--account", f"sip:{ALICE}@{hosts[10].ip}", "--password", PASSWORD]
    client = lab.host("client").sipua("phone", *account, "--set", "media.codecs=PCMU")
    client.event("registered")
    for count in (1, 2, 3):
        client.type("call 040999")
        client.event("answered", count)

    client.type("call 040999")

    assert client.event("ended")["status"] == 503
    status, fields = ask(hosts[20], hosts[10], "INVITE", f"{ALICE}@")
    assert (status, fields.get("Retry-After")) == (503, "5")


@pytest.mark.parametrize("version", [4, 6])
def test_coturn_relays_to_public_addresses_alone(lab, version):
    server, client = lab.host("turn", ipv6=True), lab.host("client", ipv6=True)
    inside = INSIDE[version].split()
    server.configure(*(f"addr add {ip} dev lo" for ip in inside if "ffff" not in ip))
    coturn(server, "-L", server.ipv6, "-E", server.ipv6)
    at, public = (server.ip, client.ip) if version == 4 else (server.ipv6, client.ipv6)

    codes = client.run(PYTHON, "-c", PERMISSIONS, at, TURN_USER, TURN_PASSWORD, public, *inside)

    assert json.loads(codes) == {public: None, "tcp": 442} | dict.fromkeys(inside, 403)


def test_coturn_behind_a_nat_relays_between_two_of_its_users(lab, provider):
    server = lab.host("turn", "port-restricted")
    lab.hosts[-1].run("nft", f"add rule ip lab prerouting iifname wan dnat to {server.ip}")
    text = (CONFIGS / "turnserver.conf").read_text()
    text = re.sub("#external-ip=.*", f"external-ip={server.public_ip}/{server.ip}", text)
    (config := server.folder / "turnserver.conf").write_text(text)
    coturn(server, config=config)
    options = [*provider.turn, "--set", "ice.relay_only=true"]
    options[1] = f"turn:{server.public_ip}"
    alice = Sipua(provider, lab.host("alice", "symmetric"), "alice", *options)
    bob = Sipua(provider, lab.host("bob", "symmetric"), "bob", *options, pitch=700)

    alice.ready().call(bob.ready())

    assert hear_each_other(alice, bob)
    selected = alice.event("ice.selected")
    assert selected["local"]["address"] == selected["remote"]["address"] == server.public_ip
