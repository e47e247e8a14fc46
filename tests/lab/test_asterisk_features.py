"""What a PBX is used for: keys, hold, transfers, direct media, message waiting, and its restart."""

import pytest

from tests.lab.asterisk import Asterisk
from tests.lab.phones import Sipua, hear_each_other

pytestmark = pytest.mark.peers

PITCHES = {"alice": 440, "bob": 1000, "carol": 1300}
ICE = {"ice_support": True}
PLAIN = {"rtp_symmetric": True}
WEBRTC = {"webrtc": True, "dtls_auto_generate_cert": True}
KEYS = "1590*#22"
MWI_MODULES = ["res_pjsip_mwi", "res_pjsip_mwi_body_generator", "app_minivm"]


def office(lab, users, settings, *options, nat="port-restricted"):
    """Asterisk, and a registered phone for each user on a host of its own."""
    pbx = Asterisk(lab.host("pbx"), dict.fromkeys(users, settings))
    phones = [Sipua(pbx, lab.host(u, nat), u, *options, pitch=PITCHES[u]) for u in users]
    return pbx, *(phone.ready() for phone in phones)


def alone(lab, settings, *options, transport=None, **pbx_options):
    pbx = Asterisk(lab.host("pbx"), {"alice": settings}, transport=transport, **pbx_options)
    host = lab.host("alice", "port-restricted")
    return pbx, Sipua(pbx, host, "alice", *options, transport=transport).ready()


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("rfc4733", "auto"),
        ("auto", "auto"),
        ("info", "auto"),
        ("info", "info"),
        ("auto_info", "auto"),
        ("inband", "inband"),
        ("auto", "inband"),
        ("inband", "auto"),
    ],
)
def test_keys_both_ways(lab, theirs, ours):
    """Asterisk reads our keys, prints them, and presses them in reverse order.

    With `info` and `inband` it offers no events, so our `auto` sends INFO. Its own `auto` falls
    back to tones when we offer no events.
    """
    steps = ["Answer()", "Verbose(0,listening)", f"Read(keys,,{len(KEYS)},t(),,20)"]
    steps += ["Verbose(0,read <${keys}>)", f"SendDTMF({KEYS[::-1]},100,120)", "Wait(1)"]
    pbx, alice = alone(
        lab,
        ICE | {"dtmf_mode": theirs},
        *("--set", f"media.dtmf={ours}"),
        dial_plan={"keys": steps},
        modules=["app_read", "app_senddtmf", "app_verbose"],
    )
    alice.type("call keys")
    alice.event("ice.selected")
    pbx.process.expect("Accepting a maximum of")

    alice.type(f"dtmf {KEYS}")

    assert f"read <{KEYS}>" in pbx.process.expect("read <")
    assert alice.event("ended")["reason"] == "remote-hangup"
    assert "".join(event["digit"] for event in alice.events("dtmf")) == KEYS[::-1]
    assert ("\nINFO sip:" in pbx.process.output) == (
        theirs in ("info", "inband") and ours != "inband"
    )


@pytest.mark.parametrize(
    ("settings", "options"),
    [(ICE, []), (PLAIN, []), (WEBRTC, ["--srtp", "dtls"])],
    ids=["ice", "plain", "webrtc"],
)
def test_hold_with_music_from_either_side(lab, settings, options):
    pbx, alice, bob = office(lab, ["alice", "bob"], settings, *options)
    alice.call(bob)
    assert hear_each_other(alice, bob)

    for holder, held in ((alice, bob), (bob, alice)):
        holder.hold()
        assert held.hears(pbx.music, 0.5)
        holder.resume()
        assert held.hears(holder, 0.5) and holder.hears(held, 0.5)

    assert not alice.events("error") and not bob.events("error")


def test_asterisk_passes_a_hold_on(lab):
    """With `moh_passthrough`, the re-INVITE that holds us is Asterisk's."""
    _, alice, bob = office(lab, ["alice", "bob"], ICE | {"moh_passthrough": True})
    alice.call(bob)
    assert alice.hears(bob, 0.5)

    bob.hold()
    assert alice.event("held")["by"] == "remote"
    bob.resume()

    assert alice.event("resumed")["by"] == "remote"
    assert hear_each_other(alice, bob)


@pytest.mark.parametrize("attended", [False, True], ids=["blind", "attended"])
def test_transfer(lab, attended):
    pbx, alice, bob, carol = office(lab, ["alice", "bob", "carol"], ICE)
    bob.call(alice)
    assert bob.hears(alice, 0.5)

    if attended:
        alice.call(carol)
        assert carol.hears(alice, 0.5) and bob.hears(pbx.music, 0.5)
        alice.type("transfer")
    else:
        alice.transfer(carol)

    assert hear_each_other(bob, carol)
    alice.event("ended", 2 if attended else 1)  # in either order
    endings = {event["call"]: event for event in alice.events("ended")}
    assert endings[alice.event("incoming")["call"]]["reason"] == "transferred"
    assert not any(event["failed"] for event in endings.values())
    assert not alice.events("error")
    bob.hang_up()
    assert carol.event("ended")["reason"] == "remote-hangup"


def test_asterisk_transfers_us(lab):
    """The application `Transfer` sends us a REFER, and learns the outcome from our NOTIFY."""
    steps = ["Answer()", "Wait(0.5)", "Transfer(sip:tone@${CHANNEL(pjsip,local_addr)})"]
    steps += ["Verbose(0,transfer <${TRANSFERSTATUS}>)"]
    modules = ["app_transfer", "app_verbose", "func_channel"]
    pbx, alice = alone(lab, ICE, dial_plan={"away": steps}, modules=modules)

    alice.type("call away")

    assert "tone@" in alice.event("transferred")["peer"]
    assert alice.hears(pbx)
    assert "<SUCCESS>" in pbx.process.expect("transfer <")


def test_direct_media(lab):
    pbx, alice, bob = office(lab, ["alice", "bob"], {"direct_media": True}, nat="none")
    alice.call(bob)
    assert hear_each_other(alice, bob)

    bob.hold()  # which brings the audio back to Asterisk, for the music
    assert alice.hears(pbx.music, 0.5)
    bob.resume()
    bob.event("resumed")
    only_sip = "chain input { type filter hook input priority 0; udp dport != 5060 drop; }"
    pbx.host.run("nft", f"table ip only_sip {{ {only_sip}; }}")

    assert hear_each_other(alice, bob)
    alice.hang_up()
    assert bob.event("ended")["reason"] == "remote-hangup"


@pytest.mark.parametrize("bob_has_ice", [True, False], ids=["both", "one"])
def test_direct_media_with_ice(lab, bob_has_ice):
    """Asterisk puts the other phone's address in the SDP, but keeps its own candidates there."""
    direct = {"direct_media": True}
    users = {"alice": direct | ICE, "bob": direct | {"ice_support": bob_has_ice}}
    pbx = Asterisk(lab.host("pbx"), users)
    alice, bob = (Sipua(pbx, lab.host(u), u, pitch=PITCHES[u]).ready() for u in users)

    alice.call(bob)

    alice.event("ice.mismatch")
    assert alice.hears(bob, 2) and bob.hears(alice)


def with_a_mailbox(lab, subscribed, transport=None):
    """An endpoint's mailbox is reported unasked, and an AOR's to those who subscribe."""
    section = "alice aor" if subscribed else "alice"
    return alone(
        lab,
        ICE,
        *("--set", f"account.voicemail={str(subscribed).lower()}"),
        transport=transport,
        dial_plan={"_9XX": ["MinivmMWI(alice@lab,0,${EXTEN:1:1},${EXTEN:2:1})"]},
        modules=MWI_MODULES,
        files={"pjsip.conf": {section: {"mailboxes": "alice@lab"}}, "minivm.conf": {"general": {}}},
    )


def learns_of_messages(pbx, phone, new, old):
    """Dialling 9 and two digits sets the mailbox's counts of new and old messages."""

    def summaries():
        return [(e["waiting"], e["new"], e["old"]) for e in phone.events("voicemail")]

    pbx.command(f"channel originate Local/9{new}{old}@lab application Wait 0")
    return phone.process.wait_until(lambda: (new > 0, new, old) in summaries(), "the summary")


@pytest.mark.parametrize("subscribed", [True, False], ids=["subscribed", "unsolicited"])
def test_message_waiting(lab, subscribed):
    pbx, alice = with_a_mailbox(lab, subscribed)

    assert learns_of_messages(pbx, alice, new=2, old=1)
    assert learns_of_messages(pbx, alice, new=0, old=3)

    assert ("\nSUBSCRIBE sip:" in pbx.process.output) == subscribed
    assert not alice.events("error")


@pytest.mark.parametrize("transport", ["udp", "tcp", "tls", "ws"])
def test_asterisk_restarts_while_we_are_registered(lab, transport):
    """It keeps a binding over UDP. One on a connection is lost, so we have to register again."""
    pbx, alice = with_a_mailbox(lab, True, transport)
    alice.event("voicemail")

    pbx.stop()
    pbx.start()

    if transport != "udp":
        alice.event("registered", 2, timeout=60)
    pbx.call(alice, "tone")
    assert alice.hears(pbx, 0.5)
    alice.type("hangup", "call echo")
    assert alice.hears(alice, 0.5)
    assert learns_of_messages(pbx, alice, new=1, old=0)


def test_asterisk_restarts_and_has_forgotten_us(lab):
    """Nothing tells us so over UDP. The next refresh makes us reachable again."""
    files = {"pjsip.conf": {"alice aor": {"minimum_expiration": 1}}}
    pbx, alice = alone(lab, ICE, "--set", "account.expires=6", transport="udp", files=files)

    pbx.stop()
    (pbx.folder / "astdb.sqlite3").unlink()
    pbx.start()

    pbx.call(alice, "tone")
    assert alice.hears(pbx, 0.5)
