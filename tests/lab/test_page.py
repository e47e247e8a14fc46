"""The page of `sipua serve` is a phone. Everything here is done by its own controls."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from tests.lab.asterisk import Asterisk
from tests.lab.phones import Sipua, hear_each_other
from tests.lab.process import PYTHON, SIPUA, poll
from tests.lab.servers import PASSWORD
from tests.lab.softphone import TOKEN, URL, Softphone

pytestmark = pytest.mark.peers

HOSTILE = "<img src=x onerror=document.title=1>"
LAMP_MODULES = [
    "res_pjsip_outbound_publish",
    "res_pjsip_exten_state",
    "res_pjsip_dialog_info_body_generator",
]
TONE = SimpleNamespace(pitch=1000)  # of this caller
MALLORY = """
import asyncio, sys
from sipua import UserAgent
from tests.audio import tone

async def main():
    async with UserAgent() as agent:
        call = agent.dial(sys.argv[1], caller="sip:mallory@example.org", caller_name=sys.argv[2])
        call.on("*", lambda event: print(event.to_dict(), flush=True))
        await call.wait_answered()
        await call.send_audio(tone(1000, 300))
        await call.wait_ended()

asyncio.run(main())
"""
REFUSER = r"""
import re, socket, sys
with socket.socket(type=socket.SOCK_DGRAM) as udp:
    udp.bind(("127.0.0.1", 5072))
    while True:
        request, source = udp.recvfrom(9999)
        if request.startswith(b"INVITE"):
            fields = re.findall(r"(?m)^(?:Via|From|To|Call-ID|CSeq):.*\n", request.decode())
            udp.sendto(f"SIP/2.0 403 {sys.argv[1]}\r\n{''.join(fields)}\r\n".encode(), source)
"""


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


def serve(host, *options):
    server = host.start(*SIPUA, "serve", "--json", "-v", *options, env={"SIPUA_TOKEN": TOKEN})
    server.event("ready")
    return server


def talk(page, other):
    return page.hears(other) and other.hears(page, 0.5)


def test_a_person_on_asterisk(lab, stack):
    names = {user: f"{user.title()} <{user}>" for user in ("alice", "bob", "carol")}
    pbx = Asterisk(
        lab.host("pbx"),
        {user: {"callerid": names[user], "subscribe_context": "hints"} for user in names},
        modules=LAMP_MODULES,
        files={"extensions.conf": {"hints": {"exten": "carol,hint,PJSIP/carol"}}},
    )
    bob = Sipua(pbx, lab.host("bob"), "bob", pitch=1000)
    carol = Sipua(pbx, lab.host("carol"), "carol", pitch=1300)
    bob.share = carol.share = 0.1
    desk = lab.host("desk")
    page = Softphone.with_voice(desk, stack)
    serve(desk)
    bob.ready(), carol.ready()
    page.sign_in()

    page.click("#new-account summary")
    page.fill("[name=uri]", f"alice@{pbx.ip}")
    page.submit("[name=password]", "wrong")
    page.shows("#new-account output", "401")
    page.submit("[name=password]", PASSWORD)
    page.shows("#accounts", "Ready")
    page.click("#new-lamp summary")
    page.submit("#new-lamp input", "carol")
    page.shows("#lamps", "Free")

    # A call, with keys, mute and hold.
    page.submit("#target", "bob")
    assert talk(page, bob)
    for key in "1#9":
        page.click(f"#keypad [value='{key}']")
    bob.event("dtmf", 3)
    assert [event["digit"] for event in bob.events("dtmf")] == list("1#9")
    page.click("#calls .mute")
    assert bob.stops_hearing(page) and page.hears(bob)
    page.click("#calls .mute")
    assert bob.hears(page, 0.5)
    page.click("#calls .hold")
    assert bob.hears(pbx.music, 0.5) and page.stops_hearing(bob)
    page.click("#calls .hold")
    assert talk(page, bob)

    # A blind transfer.
    page.click("#calls .transfer")
    page.submit("#calls input", "carol")
    assert hear_each_other(bob, carol)
    page.shows("#display", "No call in progress")
    page.shows("#history", "transferred")
    page.shows("#lamps", "In a call")
    bob.hang_up()
    carol.event("ended")

    # An attended transfer, of a call that comes in.
    bob.type("call alice")
    page.click("#calls .answer")
    assert talk(page, bob)
    first = page.card("Bob")
    page.click(f"{first} .transfer")
    page.fill(f"{first} input", "carol")
    page.click(f"{first} .consult")
    assert talk(page, carol) and bob.hears(pbx.music, 0.5) and page.stops_hearing(bob)
    page.photograph("transfer")
    page.click(f"{first} .connect")
    assert hear_each_other(bob, carol)
    page.shows("#display", "No call in progress")
    bob.hang_up()
    carol.event("ended", 2)

    page.submit("#target", "555")
    page.shows("#calls", "Failed: not found")
    page.photograph("failed")

    # A conference of three.
    page.submit("#target", "bob")
    assert page.hears(bob)
    page.submit("#target", "carol")
    assert page.hears(carol)
    page.photograph("two-calls")
    page.click(f"{page.card('carol')} .merge")
    assert page.hears(bob, carol) and hear_each_other(bob, carol)
    assert bob.hears(page, 0.5) and carol.hears(page, 0.5)
    page.photograph("conference")
    page.click("#conferences .mute")
    assert bob.stops_hearing(page) and carol.stops_hearing(page) and hear_each_other(bob, carol)
    page.click("#conferences .mute")
    page.click("[aria-label='Split off carol']")
    assert bob.hears(pbx.music, 0.5) and talk(page, carol) and carol.stops_hearing(bob)
    page.click(f"{page.card('bob')} .merge")
    assert page.hears(bob, carol)
    page.click("#conferences .end")
    bob.event("ended", 3), carol.event("ended", 3)

    page.until("spy.tracks.length && spy.tracks.every((track) => track.readyState === 'ended')")
    assert page.value("spy.faults") == []


def test_by_keyboard_on_a_narrow_screen_with_a_hostile_peer(lab, stack):
    desk = lab.host("desk")
    page = Softphone.with_voice(desk, stack)
    server = serve(desk)
    desk.start(PYTHON, "-c", REFUSER, HOSTILE)
    page.resize(320, 640)
    page.open(URL)
    page.until("document.activeElement.id === 'token'")
    page.press(*"wrong", "Enter")
    page.shows("#problem", "The token is wrong")
    page.submit("#token", TOKEN)
    page.shows("#status", "Connected")

    mallory = desk.start(PYTHON, "-c", MALLORY, "sip:desk@127.0.0.1", HOSTILE)
    page.shows("#calls", HOSTILE)
    page.until("spy.hears(880)")
    assert page.value("[document.title, spy.tracks.length]") == [f"{HOSTILE} is calling · sipua", 0]
    page.photograph("ringing")
    page.tab_to(".answer")
    page.press("Enter")
    assert page.hears(TONE)
    assert page.value("spy.tracks[0].getSettings().echoCancellation")
    assert page.value("document.activeElement.matches('.card')")
    page.press("7")
    mallory.expect("'digit': '7'")
    page.tab_to(".hold")
    page.press("Enter")
    mallory.expect("'held'")
    page.shows("#calls .hold", "Resume")
    page.press("Enter")
    assert page.hears(TONE)
    page.tab_to(".transfer")
    page.press("Enter")
    page.until("document.activeElement.matches('.card input')")
    page.photograph("narrow")
    assert page.value("document.documentElement.scrollWidth <= document.body.offsetWidth")
    assert unnamed_controls(page) == []
    page.press("Escape")
    page.tab_to("#calls .end")
    page.press("Enter")
    mallory.expect("remote-hangup")
    page.shows("#history", HOSTILE)

    page.tab_to("#target")
    page.press(*"nobody", "Enter")
    page.shows("#problem", "nobody")
    desk.wait_for_port(5072)
    page.submit("#target", "sip:x@127.0.0.1:5072")
    page.shows("#calls .explanation", HOSTILE)
    page.shows("#history .explanation", HOSTILE)
    downloads = desk.folder / "downloads"
    page.send("Page.setDownloadBehavior", behavior="allow", downloadPath=str(downloads))
    page.tab_to("#calls .report")
    page.press("Enter")
    (report,) = poll(lambda: list(downloads.glob("call-*.html")), "the report")
    assert "sip:x@127.0.0.1:5072" in report.read_text()

    assert page.value("[document.title, document.images.length, spy.faults]") == ["sipua", 0, []]
    assert "sesame" not in server.output and "bearer." not in server.output


def unnamed_controls(page):
    nodes = page.send("Accessibility.getFullAXTree")["nodes"]
    roles = ("button", "textbox", "combobox")
    controls = [node for node in nodes if node.get("role", {}).get("value") in roles]
    assert len(controls) > 15
    return [node for node in controls if not node["name"]["value"]]


def test_it_outlives_broken_sockets_a_reload_and_a_restart(lab, stack):
    desk = lab.host("desk")
    page = Softphone.with_voice(desk, stack)
    options = "--set", "records.file=calls.jsonl", "--codec", "PCMU"
    server = serve(desk, *options)
    page.sign_in()
    desk.start(PYTHON, "-c", MALLORY, "sip:desk@127.0.0.1", "Mallory")
    page.click("#calls .answer")
    assert page.hears(TONE)

    # Only an event tells of a refused request, so this one is seen only if it is replayed.
    page.value("spy.offline = true; spy.sockets.forEach((socket) => socket.close())")
    page.shows("#status", "Not connected")
    desk.sipua("call", "sip:desk@127.0.0.1", "--codec", "PCMA")
    refusal = server.event("error")
    assert page.stops_hearing(TONE)
    page.value("spy.offline = false")
    page.shows("#problem", refusal["message"][1:])
    assert page.hears(TONE)

    # After a reload, the microphone stays shut until the person asks.
    page.open(URL, asks=True)
    page.shows("#calls", "not on this page")
    assert page.value("[spy.tracks.length, spy.sockets.length]") == [0, 1]
    page.click("#calls .talk")
    assert page.hears(TONE)
    page.click("#calls .end")
    page.shows("#history", "Mallory")

    assert server.stop() == 0
    page.shows("#status", "Not connected")
    serve(desk, *options)
    page.shows("#status", "Connected")
    page.until("!document.querySelector('#history').innerText.includes('Mallory')")
    page.shows("#history", "mallory@example.org")
    assert page.value("spy.faults") == []


def test_it_says_why_there_is_no_sound(lab, stack):
    desk = lab.host("desk")
    page = Softphone.with_voice(desk, stack, "--deny-permission-prompts")
    serve(desk, "--http", "0.0.0.0:8080")
    page.sign_in()
    desk.start(PYTHON, "-c", MALLORY, "sip:desk@127.0.0.1", "Mallory")

    page.click("#calls .answer")
    page.shows("#sound", "The microphone was refused")
    assert page.hears(TONE)
    page.photograph("refused")
    page.click("#calls .end")
    page.shows("#display", "No call in progress")

    page.sign_in(f"http://{desk.ip}:8080")
    page.shows("#sound", "not a secure context")
    assert page.value("spy.faults") == []
