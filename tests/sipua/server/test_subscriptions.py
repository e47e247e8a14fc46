"""Busy lamps over HTTP, against a notifier on loopback."""

import ast
import asyncio

import pytest

from sipua.sip.dialog import Dialog
from sipua.sip.message import Request
from sipua.sip.parser import parse
from tests.manual import block
from tests.sipua.server import serving
from tests.sipua.signalling.subscriptions.documents import device, dialog, dialog_info, pidf

stack, agent, serve = serving.stack, serving.agent, serving.serve


class Notifier(asyncio.DatagramProtocol):
    """Knows only bob."""

    def __init__(self):
        self.dialogs = {}
        self.left = asyncio.Event()

    def connection_made(self, transport):
        self.transport = transport
        self.address = "{}:{}".format(*transport.get_extra_info("sockname"))

    def datagram_received(self, data, source):
        if not isinstance(request := parse(data), Request):
            return
        self.source, event, known = source, request.get("event"), request.uri.user == "bob"
        self.transport.sendto(request.response(200 if known else 404, tag="n").encode(), source)
        if request.get("expires") == "0":
            self.left.set()
        elif known and event not in self.dialogs:
            self.dialogs[event] = Dialog.as_server(request, "n", 1)
            self.notify(event, dialog_info() if event == "dialog" else pidf(device("open")))

    def notify(self, event, body):
        request = self.dialogs[event].request("NOTIFY")
        request.set("Via", f"SIP/2.0/UDP {self.address};branch=z9hG4bK{event}{request.cseq[0]}")
        request.extend([("Event", event), ("Subscription-State", "active")])
        request.set_body("application/xml", body.encode())
        self.transport.sendto(request.encode(), self.source)


@pytest.fixture
async def pbx(stack):
    loop = asyncio.get_running_loop()
    transport, pbx = await loop.create_datagram_endpoint(Notifier, ("127.0.0.1", 0))
    stack.callback(transport.close)
    return pbx


async def test_the_manuals_example(agent, pbx, capsys):
    ua = await agent({"account.uri": f"sip:me@{pbx.address}", "account.register": False})
    code = compile(block("lamps.md", "ua.subscribe"), "", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)

    await eval(code, {"ua": ua})

    assert capsys.readouterr().out == f"sip:bob@{pbx.address} idle None\nidle\n"


async def test_lamp_and_presence(serve, pbx):
    api, bob = await serve(), {"target": f"sip:bob@{pbx.address}"}

    lamp = await api("POST /subscriptions", bob | {"event": "dialog"}, status=201)
    assert (lamp["dialog"]["state"], (await api.event("dialog"))["state"]) == ("idle", "idle")
    presence = await api("POST /subscriptions", bob | {"event": "presence"}, status=201)
    assert (presence["presence"]["state"], presence["dialog"]) == ("open", None)
    assert await api("POST /subscriptions", bob, status=201) == lamp

    pbx.notify("dialog", dialog_info(dialog("early", name="Desk"), version=1))
    event = await api.event("dialog")
    assert (event["subscription"], event["peer_name"]) == (lamp["id"], "Desk")
    assert (await api("GET /subscriptions"))[0]["dialog"]["state"] == "ringing"

    await api(f"DELETE /subscriptions/{lamp['id']}", status=204)
    await asyncio.wait_for(pbx.left.wait(), 20)
    assert await api("GET /subscriptions") == [presence]
    assert await api.refused(f"DELETE /subscriptions/{lamp['id']}", status=404) == "no-subscription"
    assert await api.refused("POST /subscriptions", bob | {"event": "reg"}, status=400) == "usage"
    nobody = {"target": f"sip:nobody@{pbx.address}"}
    assert await api.refused("POST /subscriptions", nobody, status=502) == "not-found"


async def test_clients_that_subscribe_at_once_share_a_subscription(serve, pbx):
    api, bob = await serve(), {"target": f"sip:bob@{pbx.address}"}

    asking = asyncio.gather(*(api("POST /subscriptions", bob, status=201) for _ in range(3)))
    lamps = await asyncio.wait_for(asking, 10)

    assert lamps == await api("GET /subscriptions") * 3
