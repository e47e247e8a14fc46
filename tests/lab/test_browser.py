"""Browsers with JsSIP: WebSocket, Opus, DTLS-SRTP, BUNDLE and mDNS candidates."""

from types import SimpleNamespace

import pytest

from tests.lab.browsers import chromium, firefox, open_page
from tests.lab.phones import Sipua
from tests.lab.servers import PASSWORD, Provider

pytestmark = [pytest.mark.peers, pytest.mark.parametrize("browser", [chromium, firefox])]

BROWSER = SimpleNamespace(user="browser", pitch=700)


def both_hear(ours, page):
    page.expect("PAGE hears 440", count=page.output.count("PAGE hears 440") + 5)
    return ours.hears(BROWSER)


@pytest.mark.parametrize("we_call", [True, False], ids=["calling", "called"])
def test_call_through_kamailio(lab, browser, we_call):
    provider = Provider(lab, websocket=True)
    options = ["--srtp", "dtls", "--set", "media.dtmf=info"]  # a page is not told of RTP's keys
    ours = Sipua(provider, lab.host("ours"), "alice", *options).ready()
    account = {"uri": f"sip:browser@{provider.ip}", "password": PASSWORD}
    page = open_page(
        lab.host("browser", "port-restricted"),
        browser,
        server=f"ws://{provider.ip}:8080",
        **account,
    )
    page.expect("PAGE registered", timeout=45)

    ours.type("call browser" if we_call else f"message browser call {ours.uri}")

    assert both_hear(ours, page)
    ours.type("message browser keys 1#", "dtmf 7")
    assert [ours.event("dtmf", n)["digit"] for n in (1, 2)] == ["1", "#"]
    page.expect("PAGE key 7")
    for count, command in enumerate(["restart", "message browser restart"], 1):
        selections = len(ours.events("ice.selected"))
        ours.type(command)
        ours.event("ice.restarted", count)
        ours.event("ice.selected", selections + 1)
        assert both_hear(ours, page)
    ours.hang_up()
    page.expect("PAGE ended")
    stats = ours.event("ended")["stats"]
    assert (stats["codec"], stats["encryption"][:4], stats["packets_lost"]) == ("opus", "DTLS", 0)
    ours.process.expect(r"a=candidate:.*\.local ")
    if not we_call:
        ours.process.expect("m=video 0 ")


def test_browser_calls_us_without_any_server(lab, browser):
    host = lab.host("ours")
    ours = host.sipua("answer", "--echo", "--set", "sip.listen_ws=0.0.0.0:8080")
    ours.event("ready")

    page = open_page(
        lab.host("browser"),
        browser,
        server=f"ws://{host.ip}:8080",
        uri="sip:b@invalid",
        call=f"sip:echo@{host.ip}",
    )

    page.expect("PAGE hears 700", count=5, timeout=45)
    assert ours.stop() == 0
    page.expect("PAGE ended")
