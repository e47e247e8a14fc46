"""`sipua probe --server` against real servers: as docs/interop.md has them, and broken."""

import json
import os
import re

import pytest

from tests.lab.asterisk import Asterisk
from tests.lab.servers import CONFIGS, PASSWORD, kamailio, rtpengine
from tests.manual import PAGES, block, shell

pytestmark = pytest.mark.peers

USERS = "alice", "bob"
SERVERS = "kamailio", "rtpengine", "asterisk"  # the columns of the manual's tables


def configure(lab, ip, certificate=None, uris=None):
    host = lab.host("ours")
    text = f'sip.ca_file = "{certificate}"\n' if certificate else ""
    for uri in uris or [f"sip:{user}@{ip}" for user in USERS]:
        text += f'[[account]]\nuri = "{uri}"\npassword = "{PASSWORD}"\n'
    (host.folder / "pbx.toml").write_text(text)
    return host


def probe(host, *options):
    process = host.sipua("probe", "--server", "--config=pbx.toml", *options, verbose=False)
    status = process.wait(240)
    assert not process.stderr, process.stderr
    return status, {r["name"]: r for r in json.loads("\n".join(process.stdout))["results"]}


def start(lab, name):
    """Start one of `SERVERS`, and return the host to probe it from."""
    server = lab.host("server")
    if name == "asterisk":
        settings = {"ice_support": True, "rtp_symmetric": True, "allow": "!all,ulaw,alaw"}
        pbx = Asterisk(server, dict.fromkeys(USERS, settings), modules=["res_pjsip_messaging"])
        return configure(lab, server.ip, pbx.certificate)
    if name == "rtpengine":
        rtpengine(server)
    kamailio(
        server, tls_name=server.ip, **{"RTPENGINE": "ICE=force"} if name == "rtpengine" else {}
    )
    return configure(lab, server.ip, server.folder / f"{server.ip}.crt")


def documented(name):
    """The column of that server in the manual: the outcomes by check, and the facts."""
    page = PAGES["interop.md"].read_text(encoding="utf-8").partition("### Their failures")[0]
    rows = [line.strip("| ").split(" | ") for line in page.splitlines() if line.startswith("| `")]
    cells = [(row[0].strip("`"), row[SERVERS.index(name) - 3].strip("*")) for row in rows]
    outcomes = [pair for pair in cells if pair[1] in ("pass", "fail", "skip")]
    return dict(outcomes), dict(pair for pair in cells if pair not in outcomes)


@pytest.mark.parametrize("name", SERVERS)
def test_the_results_are_those_of_the_manual(lab, name):
    outcomes, facts = documented(name)

    status, results = probe(start(lab, name), "--timeout=8")

    differing = {
        n: results[n]["evidence"] for n in outcomes if results[n]["outcome"] != outcomes[n]
    }
    assert differing == {}
    assert len(outcomes) > 50 and status == ("fail" in outcomes.values())
    found = {fact: value for result in results.values() for fact, value in result["facts"].items()}
    assert {fact: found.get(fact, "-") for fact in facts} == facts


def test_over_websocket(lab):
    kamailio(server := lab.host("server"), websocket=True)
    uris = f"sip:alice@{server.ip}", f"sip:bob@{server.ip}:8080;transport=ws"

    _, results = probe(configure(lab, server.ip, uris=uris), "--only=websocket")

    assert results["websocket"]["outcome"] == "pass", results


def test_the_manuals_scenario(lab):
    """Kamailio, as configs/ has it, passes the field on."""
    host = start(lab, "kamailio")
    (host.folder / "ours.py").write_text(block("scenarios.md", "@scenario"))

    process = host.start(*shell(block("scenarios.md", "sipua probe")))

    assert process.wait() == 1 and re.search("withheld-number +fail", process.output)


RELAY, REPLY = "route[RELAY] {\n", "onreply_route[REPLY] {\n"
# For each fault: the check that must fail, a place in kamailio.cfg, and what is put in after it.
BROKEN = {
    "drops Record-Route": ("record-route", REPLY, 'remove_hf("Record-Route");'),
    "strips candidates": ("ice-candidates", RELAY, r'subst_body("/a=candidate:/a=x-gone:/g");'),
    "rewrites c= alone": (
        "ice-default",
        RELAY,
        'if (search_body("a=candidate")) subst_body("/^c=IN IP4 [0-9.]+/c=IN IP4 $Ri/");',
    ),
    "carries audio one way": ("audio", RELAY, 'if (is_method("ACK")) block_media("directional");'),
    "swallows CANCEL": (
        "cancel",
        'if (is_method("CANCEL")) {\n',
        'sl_send_reply("200", "OK"); exit;',
    ),
}
NEARBY = "call record-route audio bye cancel busy ice-candidates ice-default ice-path"


@pytest.mark.parametrize("fault", BROKEN)
def test_a_broken_kamailio_fails_the_right_check_alone(lab, fault):
    """With SIPUA_THOROUGH set it gets every check, and otherwise those near these faults."""
    name, place, line = BROKEN[fault]
    server, sound = lab.host("server"), (CONFIGS / "kamailio.cfg").read_text()
    (config := server.folder / "broken.cfg").write_text(sound.replace(place, f"{place}{line}\n", 1))
    relay = {"RTPENGINE": "ICE=remove"} if "block_media" in line else {}
    if relay:
        rtpengine(server)
    kamailio(server, config=config, **relay)
    only = [] if os.environ.get("SIPUA_THOROUGH") else [f"--only={n}" for n in NEARBY.split()]

    status, results = probe(configure(lab, server.ip), "--timeout=3", *only)

    failed = {n: r["evidence"] for n, r in results.items() if r["outcome"] == "fail"}
    assert (status, list(failed)) == (1, [name]), failed
    assert results[name]["reference"] and results[name]["messages"]
