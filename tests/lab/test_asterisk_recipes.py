"""The blocks of docs/recipes.md, with Asterisk as the PBX or in a carrier's place."""

import re

import pytest

from tests.audio import seconds_of, tone, write_wav
from tests.lab.asterisk import Asterisk
from tests.lab.servers import PASSWORD
from tests.manual import block, shell

pytestmark = pytest.mark.peers

OUR_NUMBER, THEIR_NUMBER = "+15550100", "+15550199"
MODULES = ["res_pjsip_endpoint_identifier_ip", "app_mixmonitor", "format_wav"]
# Asterisk hangs up, so its BYE has to find us.
DIAL_PLAN = {
    THEIR_NUMBER: ["Answer()", "Set(TIMEOUT(absolute)=2)", "Echo()"],
    "check": ["MixMonitor(,r(/mnt/heard.wav))", "PlayTones(700)", "Wait(2)", "StopMixMonitor()"],
}


def recipe(words):
    return block("recipes.md", words).replace("your password", PASSWORD)


def start_asterisk(host, files):
    return Asterisk(host, {}, dial_plan=DIAL_PLAN, modules=[*MODULES, "func_timeout"], files=files)


def calls_work_both_ways(pbx, host, configuration, channel, ready):
    """sipua calls an echo, and then Asterisk calls sipua's echo at that channel."""
    (host.folder / "sipua.toml").write_text(configuration)
    write_wav(host.folder / "hello.wav", tone(440, 5))

    answering = host.start(*shell(recipe("--config sipua.toml").rstrip() + " --json --calls 1"))
    answering.event(ready)
    pbx.command(f"channel originate {channel} extension check@lab")
    assert answering.event("ended")["reason"] == "remote-hangup"
    assert answering.wait() == 0
    assert seconds_of(pbx.pitch, pbx.folder / "heard.wav") > 0.5

    files = "--config", "sipua.toml", "--play", "hello.wav", "--record", "heard.wav"
    calling = host.sipua("call", THEIR_NUMBER, *files)
    assert calling.event("ended")["reason"] == "remote-hangup"
    assert calling.wait() == 0
    assert seconds_of(440, host.folder / "heard.wav") > 0.5


def test_an_extension(lab):
    files = {"pjsip.conf": recipe("type = endpoint")}
    files["extensions.conf"] = {"phones": {"include": "lab"}}
    pbx = start_asterisk(lab.host("pbx"), files)
    ours = recipe("sip:alice@").replace("192.0.2.10", pbx.ip)

    calls_work_both_ways(
        pbx, lab.host("ours", "port-restricted"), ours, "PJSIP/alice", "registered"
    )


def trunk_works(lab, host, more=""):
    """The carrier knows the host by its public address, and makes no allowance for a NAT."""
    endpoint = {"type": "endpoint", "context": "lab", "allow": "!all,ulaw", "aors": "customer"}
    sections = {
        "customer": endpoint | {"force_rport": False, "direct_media": False},
        "customer aor": {"type": "aor", "contact": f"sip:{host.public_ip}:5060"},
        "customer identify": {"type": "identify", "endpoint": "customer", "match": host.public_ip},
    }
    carrier = start_asterisk(lab.host("carrier"), {"pjsip.conf": sections})
    ours = recipe("register = false").replace("192.0.2.20", carrier.ip)
    ours += more.replace("198.51.100.7", host.public_ip)

    calls_work_both_ways(carrier, host, ours, f"PJSIP/{OUR_NUMBER}@customer", "ready")


def behind_forwarded_ports(lab, ports):
    """A host whose NAT forwards each (protocol, range) unchanged, and lets nothing else in."""
    host = lab.host("ours", "port-restricted")
    router = lab.hosts[-1]
    for protocol, numbers in ports:
        rule = f"iifname wan {protocol} dport {numbers} dnat to {host.ip}"
        router.run("nft", f"add rule ip lab prerouting {rule}")
    return host


def test_a_trunk_by_address(lab):
    trunk_works(lab, lab.host("ours"))


def test_a_cloud_host(lab):
    ours = recipe("the cloud host's")
    media = re.search('ports = "(.*)"', ours)[1]
    host = behind_forwarded_ports(lab, [("udp", 5060), ("tcp", 5060), ("udp", media)])

    trunk_works(lab, host, ours)


def test_the_ports_that_docker_would_publish(lab):
    published = re.findall(r"-p ([\d-]+):\1/(\w+)", recipe("docker run"))
    host = behind_forwarded_ports(lab, [(protocol, ports) for ports, protocol in published])

    trunk_works(lab, host, recipe("Docker's host"))
