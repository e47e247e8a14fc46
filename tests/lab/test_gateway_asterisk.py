"""The gateway with Asterisk as its trunk, and Chromium and baresip behind NATs as its clients."""

import json
import struct
from types import SimpleNamespace

import pytest

from tests.certificates import write_certificate
from tests.lab.asterisk import Asterisk
from tests.lab.browsers import Page
from tests.lab.phones import Baresip, Sipua, hear_each_other
from tests.lab.process import poll
from tests.lab.servers import PASSWORD, coturn
from tests.lab.test_gateway import ALICE, records

pytestmark = pytest.mark.peers

KEYS = "159#"
EVIDENCE = "--pcap", "calls.pcap", "--report", "calls.html"
CONFIG = f"""
user = {{ name = "alice", password = "{PASSWORD}", number = "{ALICE}" }}
records.file = "calls.jsonl"
gateway.country_code = "49"
gateway.transfers = true
gateway.outbound = [{{ match = "+49900*" }}, {{ match = "+49*", trunks = "pbx" }}]
"""
# How the gateway reaches Asterisk. It registers over UDP, and over TLS is known by its address.
TRUNK = {"name": "pbx", "user": "gateway", "password": PASSWORD, "caller_in_from": False}
DIAL_PLAN = {
    "+4940999": ["Dial(PJSIP/outside)"],
    "+4940777": ["Answer()", "PlayTones(1300)", "Wait(90)"],
    ALICE: [f"Dial(PJSIP/{ALICE}@gateway)"],
}


def serve(host, keys, *options):
    """Each of `keys` is a dotted key, whose value is a table or anything that JSON writes alike."""

    def written(value):
        if not isinstance(value, dict):
            return json.dumps(value, default=str)
        return "{ " + ", ".join(f"{key} = {written(v)}" for key, v in value.items()) + " }"

    lines = "".join(f"{key} = {written(value)}\n" for key, value in keys.items())
    (host.folder / "gateway.toml").write_text(CONFIG + lines)
    gateway = host.sipua("serve", "--config", "gateway.toml", *options)
    assert gateway.event("trunk")["health"] == "up"
    return gateway


def start(lab, transport):
    """`outside` is a telephone beyond the trunk, and `target` a number there that plays a tone."""
    host, secure = lab.host("gateway"), transport == "tls"
    coturn(host)
    endpoint = {"media_encryption": "sdes" if secure else "no"}
    contact = {"contact": f"sip:{host.ip}:5081;transport=tls"} if secure else {}
    pbx = Asterisk(
        lab.host("pbx"),
        {"gateway": endpoint | {"rewrite_contact": not secure}, "outside": {}},
        dial_plan=DIAL_PLAN,
        files={"pjsip.conf": {"gateway aor": {"qualify_frequency": 60, **contact}}},
    )
    trunk = TRUNK | {"server": pbx.ip, "register": True, "options_interval": 1}
    keys = {"sip.listen_ws": "0.0.0.0:8088", "media.srtp": "dtls"}
    if secure:
        trunk |= {"server": f"{pbx.ip}:5061;transport=tls", "register": False, "srtp": "sdes"}
        certificate, key = write_certificate(host.folder, host.ip)
        keys |= {"sip.certificate": certificate, "sip.key": key, "sip.ca_file": pbx.certificate}
        keys |= {"gateway.listen_tls": "0.0.0.0:5081"}
    outside = Sipua(pbx, lab.host("outside"), "outside", pitch=1000)
    gateway = serve(host, keys | {"gateway.trunk": trunk}, *EVIDENCE)
    pbx.command("pjsip qualify gateway")
    pbx.wait_for("gateway")  # We have answered its OPTIONS.
    outside.ready().uri = f"sip:040999@{host.ip}"
    target = SimpleNamespace(user="the target", uri=f"sip:040777@{host.ip}", pitch=1300)
    parts = {"pbx": pbx, "gateway": gateway, "outside": outside, "target": target}
    return SimpleNamespace(host=host, ip=host.ip, **parts)


@pytest.mark.parametrize("transport", ["udp", "tls"])
@pytest.mark.parametrize("client", ["chromium", "baresip"])
def test_a_client_calls_is_called_presses_keys_holds_and_transfers(lab, client, transport):
    site, host = start(lab, transport), lab.host("alice", "port-restricted")
    outside, attended = site.outside, (client, transport) == ("chromium", "tls")
    if client == "chromium":
        alice = Page(host, "alice", site.ip, PASSWORD).ready()
    else:
        alice = Baresip(site, host, "alice", encryption="dtls_srtp", rtcp_mux=True).ready()

    alice.call(outside)
    assert hear_each_other(alice, outside)
    alice.hold()
    assert outside.hears(site.pbx.music)
    alice.resume()
    # A hold ends baresip's recording for good.
    assert client == "baresip" or alice.hears(outside)
    assert outside.hears(alice)
    for count, key in enumerate(KEYS, 1):
        alice.type(f"keys {key}") if client == "chromium" else alice.process.type(key)
        assert outside.event("dtmf", count)["digit"] == key
    alice.hang_up()
    outside.event("ended")

    outside.type(f"call {ALICE}")
    assert hear_each_other(alice, outside)
    if client == "chromium":
        alice.transfer(SimpleNamespace(uri=f"sip:0900123@{site.ip}"))
        alice.process.expect("PAGE transfer failed 403")
        assert hear_each_other(alice, outside)
    if attended:
        alice.hold()
        alice.process.expect("PAGE held", 2)
        alice.call(site.target)
        assert alice.hears(site.target)
        alice.type("join")
    else:
        alice.transfer(site.target)
    site.gateway.event("ended", 3 + attended)  # Alice has left.
    assert outside.hears(site.target)
    outside.hang_up()

    site.gateway.stop()
    assert len(outside.events("dtmf")) == len(KEYS) and not site.gateway.events("error")
    trunk_calls = [record for record in records(site.host) if record["account"]]
    encryption = {str(record["stats"]["encryption"])[:4] for record in trunk_calls}
    assert encryption == {"SDES" if transport == "tls" else "None"}
    done = [[t["kind"] for t in r["transfers"] if t["status"] == 200] for r in trunk_calls]
    assert done == [[], *[["attended" if attended else "blind"]] * 2]
    (explain := site.host.sipua("explain", "calls.pcap", verbose=False)).wait()
    captured = json.loads("".join(explain.stdout))
    assert len(captured["calls"]) == len(records(site.host)) == 5 + attended
    report = (site.host.folder / "calls.html").read_text()
    assert all(call["call_id"] in report for call in captured["calls"])


def write_page(path, rows=40):
    """A short page of stripes, as an uncompressed TIFF of one bit a pixel."""
    image = b"".join(bytes([0xF0 if row % 8 < 4 else 0]) * 216 for row in range(rows))
    short = {256: 1728, 257: rows, 258: 1, 259: 1, 262: 0, 273: 24, 278: rows, 279: len(image)}
    tags = {tag: (3, value) for tag, value in short.items()} | {282: (5, 8), 283: (5, 16)}
    entries = (struct.pack("<HHII", tag, kind, 1, value) for tag, (kind, value) in tags.items())
    head = struct.pack("<2sH5I", b"II", 42, 24 + len(image), 204, 1, 98, 1)
    path.write_bytes(head + image + struct.pack("<H", len(tags)) + b"".join(entries) + bytes(4))


def test_a_fax_falls_back_from_t38_and_arrives(lab):
    """Asterisk is the fax machine at both ends. They differ in law, packet time and key presses."""
    host, fax = lab.host("gateway"), {"t38_udptl": True}
    modules = ["res_fax", "res_fax_spandsp", "res_pjsip_t38", "app_verbose"]
    files = {"res_fax.conf": {"general": {"ecm": False}}}
    report = "Verbose(0,fax <${FAXSTATUS} ${FAXPAGES} ${FAXMODE}>)"
    pbx = Asterisk(
        lab.host("pbx"),
        {"gateway": fax | {"allow": "!all,alaw:30", "use_ptime": True, "dtmf_mode": "none"}},
        dial_plan={"+4940999": ["Answer()", "ReceiveFAX(/mnt/received.tif,f)"], "h": [report]},
        modules=modules,
        files=files,
    )
    machine = Asterisk(
        lab.host("fax"),
        {"gateway": fax | {"from_user": "+4930555"}},
        dial_plan={"send": ["SendFAX(/mnt/page.tif,f)"], "h": [report]},
        modules=modules,
        files=files | {"pjsip.conf": {"gateway aor": {"contact": f"sip:{host.ip}"}}},
    )
    write_page(machine.folder / "page.tif")
    trunk = TRUNK | {"server": pbx.ip, "options_interval": 1}
    gateway = serve(host, {"sip.accept_from": machine.ip, "gateway.trunk": trunk})

    machine.command("channel originate PJSIP/040999@gateway extension send@lab")

    assert "fax <SUCCESS 1 audio>" in pbx.process.expect("fax <", timeout=90)
    assert poll(lambda: (pbx.folder / "received.tif").stat().st_size, "the page")
    assert gateway.event("error")["status"] == 488 and "m=image" in pbx.process.output
