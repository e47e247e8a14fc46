"""Busy lamps and presence of a baresip, as `sipua serve` has them from Asterisk and Kamailio."""

import json
import re
import shutil
from pathlib import Path

import pytest

from tests.lab.asterisk import Asterisk
from tests.lab.needs import need_files
from tests.lab.phones import Baresip, Sipua
from tests.lab.process import poll
from tests.lab.servers import start_kamailio

pytestmark = pytest.mark.peers

TOKEN = "lab-token"
TABLES = "/usr/share/kamailio/dbtext/kamailio"
MODULES = [
    "res_pjsip_outbound_publish",  # which the next one needs
    "res_pjsip_exten_state",
    "res_pjsip_dialog_info_body_generator",
    "res_pjsip_pidf_body_generator",
    "res_pjsip_pidf_eyebeam_body_supplement",
]


class Desk:
    """The service, behind a NAT, and a client of its HTTP API."""

    def __init__(self, lab, pbx, transport, *options):
        self.host = lab.host("desk", "port-restricted")
        account = pbx.account("desk", transport)
        self.process = self.host.sipua("serve", *account, "--set", f"http.token={TOKEN}", *options)
        self.url = self.process.event("ready")["http"]
        self.process.event("registered")

    def __call__(self, line, **body):
        method, path = line.split()
        fields = ["-H", f"Authorization: Bearer {TOKEN}", "-H", "Content-Type: application/json"]
        data = ["-d", json.dumps(body)] if body else []
        curl = ["curl", "-s", "--noproxy", "*", "-X", method, *fields, *data, self.url + path]
        return json.loads(self.host.run(*curl) or "null")

    def sees(self, name, **fields):
        """Wait until the last event of that name has these fields."""

        def find():
            return [e for e in self.process.events(name)[-1:] if fields.items() <= e.items()]

        return self.process.wait_until(find, f"{name} with {fields}", 60)[0]


def office(lab, transport=None, *options):
    endpoints = {
        "desk": {"subscribe_context": "hints", "notify_early_inuse_ringing": True},
        "bob": {"rtp_symmetric": True},
        "carol": {"callerid": "Carol & Co <carol>", "rtp_symmetric": True},
    }
    files = {
        "extensions.conf": {"hints": {"exten": "bob,hint,PJSIP/bob"}},
        "pjsip.conf": {"desk aor": {"minimum_expiration": 1}},
    }
    pbx = Asterisk(lab.host("pbx"), endpoints, modules=MODULES, files=files)
    bob = Baresip(pbx, lab.host("bob"), "bob", server=None, answer="manual").ready()
    return pbx, bob, Desk(lab, pbx, transport, *options)


def wait_for_watchers(pbx, count):
    poll(
        lambda: re.search(rf"Watchers +{count}\b", pbx.command("core show hints")),
        "Asterisk's count",
    )


def test_lamp_and_presence_follow_a_phone(lab):
    pbx, bob, desk = office(lab)
    carol = Sipua(pbx, lab.host("carol"), "carol").ready()
    lamp = desk("POST /subscriptions", target="bob", event="dialog")
    presence = desk("POST /subscriptions", target="bob", event="presence")
    assert (lamp["dialog"]["state"], presence["presence"]["state"]) == ("idle", "open")

    carol.call(bob)
    desk.sees("dialog", state="ringing", peer_name="Carol & Co")
    bob.answer()
    desk.sees("dialog", state="talking")
    desk.sees("presence", activities=["on-the-phone"], note="On the phone")
    assert desk("GET /subscriptions")[0]["dialog"]["state"] == "talking"
    carol.hold()  # To Asterisk, the phone that hears the music is the one on hold.
    desk.sees("dialog", state="held")
    carol.resume()
    desk.sees("dialog", state="talking")
    bob.hang_up()
    desk.sees("dialog", state="idle")
    desk.sees("presence", state="open", activities=[], note="Ready")
    bob.process.stop()
    desk.sees("presence", state="closed")

    assert desk("POST /subscriptions", target="carol")["cause"] == "not-found"
    desk(f"DELETE /subscriptions/{lamp['id']}")
    wait_for_watchers(pbx, 1)
    desk.process.stop()
    wait_for_watchers(pbx, 0)
    assert not desk.process.events("error")


@pytest.mark.parametrize(
    ("transport", "forgets"), [("udp", False), ("udp", True), ("tcp", False)], ids=str
)
def test_lamp_outlasts_a_restart_of_asterisk(lab, transport, forgets):
    """Asterisk keeps a subscription over UDP in its database. If not, a refresh finds that out."""
    pbx, bob, desk = office(lab, transport, *["--set", "account.expires=10"] * forgets)
    lamp = desk("POST /subscriptions", target="bob")
    desk("POST /subscriptions", target="bob", event="presence")
    ring_once(pbx, bob, desk)

    if forgets:
        pbx.command("database deltree subscription_persistence")
    pbx.stop()
    pbx.start()

    ring_once(pbx, bob, desk)
    assert desk("GET /subscriptions")[0]["id"] == lamp["id"]
    lost = [e for e in desk.process.events("subscription") if e["state"] == "retrying"]
    assert bool(lost) == (forgets or transport == "tcp")


def ring_once(pbx, bob, desk):
    pbx.command("channel originate PJSIP/bob extension tone@lab")
    desk.sees("dialog", state="ringing")
    bob.answer()
    desk.sees("dialog", state="talking")
    desk.sees("presence", activities=["on-the-phone"])
    bob.hang_up()
    desk.sees("dialog", state="idle")


class PresenceServer:
    def __init__(self, host):
        need_files(TABLES)
        self.ip = host.ip
        tables = shutil.copytree(TABLES, host.folder / "tables")
        options = ["-l", f"udp:{host.ip}:5060", "-A", f'DATABASE="text://{tables}"']
        start_kamailio(host, Path(__file__).with_name("presence.cfg"), *options)
        host.wait_for_port(5060)

    def account(self, user, transport):
        return ["--account", f"sip:{user}@{self.ip}"]


def test_lamp_and_presence_from_kamailio(lab):
    """The lamp is made by Kamailio's pua_dialoginfo, and the presence is baresip's own."""
    server = PresenceServer(lab.host("proxy"))
    desk = Desk(lab, server, None)
    assert desk("POST /subscriptions", target="bob")["dialog"]["state"] == "idle"
    presence = desk("POST /subscriptions", target="bob", event="presence")
    assert presence["presence"]["state"] == "unknown"

    bob = Baresip(
        server, lab.host("bob"), "bob", server=None, answer="manual", publish=True
    ).ready()
    bob.process.type("/presence_online")
    desk.sees("presence", state="open")
    carol = Sipua(server, lab.host("carol"), "carol").ready()
    carol.call(bob)
    desk.sees("dialog", state="ringing", peer=carol.uri)
    bob.answer()
    desk.sees("dialog", state="talking", calls=1)
    bob.hang_up()
    desk.sees("dialog", state="idle")
    bob.call(carol)
    desk.sees("dialog", state="talking", peer=carol.uri)
    bob.hang_up()
    desk.sees("dialog", state="idle")
    bob.process.type("/presence_offline")
    desk.sees("presence", state="closed")

    assert not desk.process.events("error")
