"""Each kind of fault with a real peer, named alike by the live call and from tcpdump's file."""

import os
import signal
import time

import pytest

from tests.lab.asterisk import Asterisk
from tests.lab.phones import Baresip, Linphone, Sipua, hear_each_other
from tests.lab.servers import Capture

pytestmark = pytest.mark.peers

RTP = "udp length 180"  # 20 ms of PCMU
DTLS = "meta l4proto udp @th,64,8 22"
PLAIN = "--codec", "PCMU", "--set", "ice.mode=off"


class Scene:
    """Our phone and a peer, each on a public address, with tcpdump at ours."""

    def __init__(self, lab, provider):
        self.lab, self.provider = lab, provider
        self.near, self.far = lab.host("ours"), lab.host("theirs")
        self.capture = Capture(self.near, "eth0")

    def call(self, *options, kind=Baresip, **settings):
        self.ours = Sipua(self.provider, self.near, "alice", *(options or PLAIN))
        self.theirs = kind(self.provider, self.far, "bob", **{"server": None, **settings})
        self.ours.ready().call(self.theirs.ready())
        self.ours.event("answered")

    def turn_away_rtp(self, verdict):
        chain = f"type filter hook input priority 0; {RTP} {verdict};"
        self.far.run("nft", f"table ip lab {{ chain input {{ {chain} }}; }}")

    def is_named(self, verdict, words):
        """It is told while the call goes on, and at its end, and by the capture."""
        assert first_told(self.ours.process) == verdict.split()[1]
        assert not self.ours.events("ended")
        self.ours.hang_up()
        agree(self.ours.event("ended"), self.capture, verdict, words)
        assert len(faults(self.ours.events("finding"))) == 1
        return True


def faults(findings):
    """A loaded machine may hold up our loop in any call."""
    return [finding for finding in findings if finding["code"] != "loop-stalled"]


def first_told(process):
    return process.wait_until(lambda: faults(process.events("finding")), "a finding")[0]["code"]


def agree(ended, capture, verdict, words):
    live = [(f["severity"], f["code"], f["message"]) for f in faults(ended["findings"])]
    captured = [(f.severity, f.code, f.message) for f in capture.findings()]
    for findings in (live, captured):
        assert {f"{severity} {code}" for severity, code, _ in findings} == {verdict}, findings
        assert any(words in message for *_, message in findings), findings


@pytest.fixture
def scene(lab, provider):
    return Scene(lab, provider)


def test_one_packet_comes(scene):
    scene.lab.drop_from(scene.far, f"{RTP} numgen inc mod 1000000 > 0")

    scene.call()

    assert scene.is_named("error one-way-audio", "only 1 came from the callee")


def test_audio_stops_in_mid_call(scene):
    scene.call("--codec", "PCMU", kind=Linphone, server="stun")
    assert scene.ours.event("ice.selected")
    time.sleep(2)  # the part of the call that is heard

    scene.lab.drop_from(scene.far, RTP)

    assert scene.is_named("error one-way-audio", "The callee's audio stopped")


def test_link_stalls(scene):
    line = scene.lab.impair(scene.far, 0.01, 0)
    scene.call()
    assert hear_each_other(scene.ours, scene.theirs)

    os.kill(line.pid, signal.SIGSTOP)
    time.sleep(1.7)  # the length of the stall
    os.kill(line.pid, signal.SIGCONT)

    assert scene.is_named("warning audio-stalled", "The callee's audio stalled 1 time")


def test_packets_are_lost(scene):
    scene.lab.drop_from(scene.far, f"{RTP} numgen inc mod 8 == 7")

    scene.call()

    assert scene.is_named("warning packet-loss", "12% of the callee's RTP")


def test_rtp_comes_back_with_icmp(scene):
    scene.turn_away_rtp("reject")

    scene.call()

    assert scene.is_named("error media-unreachable", "ICMP port unreachable")


def test_rtcp_reports_no_source(scene):
    scene.turn_away_rtp("drop")

    scene.call()

    assert scene.is_named("warning one-way-audio", "RTCP reports no packet of the caller")


def test_handshake_never_ends_so_no_packet_goes_either_way(scene):
    scene.lab.drop_from(scene.near, DTLS)

    scene.call(*PLAIN, "--srtp", "dtls", encryption="dtls_srtp")

    assert scene.is_named("error dtls-failed", "Both sides took part")


def test_asterisk_that_sends_nothing_and_a_hold_are_no_faults(lab):
    tone = ["Answer()", "PlayTones(700)", "Wait(2)", "StopPlayTones()"]
    plan = {"waits": ["Answer()", "Wait(13)"], "reads": [*tone, "Read(keys,,4,,1,11)"]}
    users = {"ann": "waits", "ben": "reads", "cat": "tone"}
    pbx = Asterisk(lab.host("pbx"), {u: {} for u in users}, dial_plan=plan, modules=["app_read"])
    phones = [Sipua(pbx, lab.host(user), user) for user in users]
    captures = [Capture(phone.host, "eth0") for phone in phones]

    for phone in phones:
        phone.ready().type(f"call {users[phone.user]}")
    assert phones[2].hears(pbx)
    phones[2].hold()
    ends = [phone.event("ended") for phone in phones[:2]]
    phones[2].resume()
    assert phones[2].hears(pbx)
    phones[2].hang_up()
    ends.append(phones[2].event("ended"))

    assert [end["stats"]["packets_received"] < 150 for end in ends[:2]] == [True, True]
    assert [faults(phone.events("finding")) for phone in phones] == [[], [], []]
    assert [faults(end["findings"]) for end in ends] == [[], [], []]
    assert [capture.findings() for capture in captures] == [[], [], []]


# The steps of sipp's scenarios.
SDP = "v=0\no=- 1 {0} IN IP4 [local_ip]\ns=-\nc=IN IP4 [local_ip]\nt=0 0\nm={1}\n"
AUDIO, FAX = SDP.format(1, "audio [media_port] RTP/AVP 0"), SDP.format(2, "image 4000 udptl t38")
INVITE = """<recv request="INVITE" rrs="true"><action>
<ereg regexp=".*" search_in="hdr" header="From:" assign_to="from"/>
<ereg regexp=".*" search_in="hdr" header="To:" assign_to="to"/>
</action></recv><Reference variables="from,to"/>"""
ACK, BYE = '<recv request="ACK"/>', '<recv request="BYE"/>'
AGAIN = '<recv request="INVITE"/>'


def send(start, *headers, body=""):
    lines = [start, *headers, "[last_Call-ID:]", "Contact: <sip:peer@[local_ip]:[local_port]>"]
    lines += ["Content-Type: application/sdp"] * bool(body) + ["Content-Length: [len]", "", body]
    return "<send><![CDATA[\n" + "\n".join(lines) + "\n]]></send>"


def reply(status, *headers, body="", tag=";tag=peer"):
    echoed = "[last_Via:]", "[last_From:]", f"[last_To:]{tag}", "[last_CSeq:]"
    return send(f"SIP/2.0 {status}", *echoed, *headers, body=body)


def request(method, body=""):
    via = "Via: SIP/2.0/UDP [local_ip]:[local_port];branch=z9hG4bKpeer"
    parties = "From:[$to];tag=peer", "To:[$from]", f"CSeq: 1 {method}", "Max-Forwards: 70"
    return send(f"{method} [next_url] SIP/2.0", via, *parties, body=body)


ANSWER = reply("200 OK", body=AUDIO) + ACK
CHALLENGE = reply("401 Unauthorized", 'WWW-Authenticate: Digest realm="lab", nonce="1"') + ACK
SCRIPTS = {
    "403 after credentials": (
        CHALLENGE + AGAIN + reply("403 Forbidden") + ACK,
        ("error sip-credentials", "right after credentials"),
    ),
    "404": (reply("404 Not Found") + ACK, ("error rejected", "does not know that user")),
    "408": (reply("408 Request Timeout") + ACK, ("error rejected", "did not respond in time")),
    "480": (reply("480 No DNS results") + ACK, ("error rejected", "could not look up")),
    "480 with a Warning": (
        reply("480 Temporarily Unavailable", 'Warning: 399 lab "out of credit"') + ACK,
        ("error rejected", "Check the account's credit"),
    ),
    "483": (reply("483 Too Many Hops") + ACK, ("error rejected", "in a loop")),
    "BYE at once": (
        ANSWER + '<pause milliseconds="32"/>' + request("BYE") + '<recv response="200"/>',
        ("warning ended-at-once", "ms after the answer"),
    ),
    "T.38": (
        ANSWER + request("INVITE", FAX) + '<recv response="488"/>' + request("ACK") + BYE,
        ("error fax-refused", "asked for T.38 fax"),
    ),
    "re-INVITE refused": (
        ANSWER + AGAIN + reply("488 Not Acceptable Here", tag="") + ACK + BYE,
        ("warning offer-refused", "was refused with 488"),
    ),
    "re-INVITE unanswered": (
        ANSWER + AGAIN + BYE,
        ("error offer-unanswered", "got no final response"),
    ),
}


@pytest.mark.parametrize("kind", SCRIPTS)
def test_sipp(lab, kind):
    steps, named = SCRIPTS[kind]
    ours, theirs = lab.host("ours"), lab.host("theirs")
    capture, goes_on = Capture(ours, "eth0"), steps.endswith(BYE)
    steps += reply("200 OK", tag="") * goes_on
    script = f'<?xml version="1.0"?>\n<scenario name="fault">{INVITE}{steps}</scenario>'
    (theirs.folder / "script.xml").write_text(script)
    options = "-i", theirs.ip, "-p", 5060, "-m", 1, "-nostdin", *["-rtp_echo"] * goes_on
    theirs.start("sipp", "-sf", "script.xml", *options)
    theirs.wait_for_port(5060)
    account = "--account", f"sip:alice@{theirs.ip}", "--password", "secret"
    phone = ours.sipua("phone", *account, "--set", "account.register=false", *PLAIN)

    phone.type("call 1234")
    if kind.startswith("re-INVITE"):
        phone.event("answered")
        phone.type("hold")
    if goes_on:
        assert first_told(phone) == named[0].split()[1]
        time.sleep(1)  # a BYE right after a refusal would make that the call's undoing
    else:
        phone.event("ended")
    phone.stop()

    agree(phone.event("ended"), capture, *named)
