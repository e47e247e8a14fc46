"""A peer's text stays text, and secrets stay secret, in each thing that we write."""

import asyncio
import json
import logging
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

from ice.environment import ignore
from sipua import CallError, Config, ConfigError
from sipua.cli.commands.probe import _print_tables
from sipua.cli.main import sipua
from sipua.cli.output import Output
from sipua.diagnose.report import traced_report
from sipua.probe import formats
from sipua.probe.bench import Bench
from sipua.probe.runner import probe
from sipua.server.calls import CallRegistry
from sipua.server.config import ServerConfig
from sipua.server.records import record_of
from sipua.sip.fields import quote
from tests.sim.pcap import Tap, pcap
from tests.sim.world import Phone, simulate

HOSTILE = {
    "html": "<evil/onload='x'>&lt;</pre>",
    "markup": "[/evil][link=x]{evil}%s%(x)s",
    "escapes": "\x1b]0;evil\x07\x9b2J\x08\x7f",
    "new lines": "\x0b\x85\u2028evil",
    "bidi": "\u202eevil\u2066",
    "surrogates": "evil\udcff\udc80",
}
CONTROLS = re.compile(rb"[\x00-\x1f\x7f]")
MARK = "MARK"  # stands for the text, in messages that our own writer would refuse


class Page(HTMLParser):
    def handle_starttag(self, tag, attributes):
        assert "evil" not in f"{tag} {attributes}"


def strings(value):
    if isinstance(value, dict):
        value = [inner for name, inner in value.items() if name != "text"]  # a MESSAGE is data
    if isinstance(value, list):
        return [string for inner in value for string in strings(inner)]
    return [value] if isinstance(value, str) else []


class Outputs(dict):
    """What each output makes of all that these agents go through."""

    def __init__(self, world, tools, *phones):
        self.world, self.phones = world, phones
        self.monkeypatch, self.capsys, self.caplog, self.folder = tools
        self.tap, self.calls = Tap(world, self.monkeypatch), CallRegistry(phones, 100)

    def collect(self, sdp):
        events = [event for phone in self.phones for event in phone.log]
        for name, as_json in (("terminal", False), ("events.json", True)):
            for event in events:
                Output(as_json).event(event.to_dict())
            self[name] = "".join(self.capsys.readouterr())
        entries = self.calls.ended
        calls = [entry.call for entry in entries]
        traces = [entry for owner in (*calls, *self.phones) for entry in owner.trace]
        self["log"] = "\n".join(record.getMessage() for record in self.caplog.records)
        self["repr"] = repr([calls, traces, events, [phone.config for phone in self.phones]])
        self["call"] = "\n".join(f"{c.peer} {c.peer_name} {c.callee} {c.identity}" for c in calls)
        self["trace"] = "\n".join(e.text + e.detail.replace("\r\n", "\n") for e in traces)
        self["records.json"] = "\n".join(json.dumps(record_of(e, e.call.ended)) for e in entries)
        self["traced.html"] = "".join(
            traced_report(c.id, c.peer, c.trace, c.stats, None, c.ended) for c in calls
        )
        capture, report, pasted = (self.folder / name for name in ("c.pcap", "r.html", "s.sdp"))
        capture.write_bytes(pcap(self.tap.frames()))
        pasted.write_bytes(sdp.encode(errors="surrogateescape"))
        for command in (["explain", capture, "--report", report], ["sdp", pasted]):
            for suffix, flags in (("", []), (".json", ["--json"])):
                arguments = [*map(str, command), *flags]
                result = CliRunner().invoke(sipua, arguments, catch_exceptions=False, color=True)
                text = result.output
                self[command[0] + suffix] = json.dumps(json.loads(text)) if flags else text
        self["explain.html"] = report.read_text()
        # Each call's id is ours, so `--record {call}.wav` takes nothing from a peer.
        assert calls and all(re.fullmatch(r"[\w-]+", call.id, re.ASCII) for call in calls)

    async def probe(self, target):
        host = self.world.host()

        def new_agent(config):
            return Phone(self.world, host, config)

        bench = Bench(self.phones[0].config, self.world.environment(host), new_agent, 5)
        results = [result async for result in probe(bench, target, ["call"])]
        _print_tables(results, None)
        self["probe"] = self.capsys.readouterr().out
        self["probe.json"] = json.dumps(json.loads(formats.as_json(results, None)))
        self["probe.html"] = formats.as_html(results, None)
        self["probe.xml"] = formats.as_junit(results, None)


@pytest.fixture
def tools(monkeypatch, capsys, caplog, tmp_path):
    for name in ("sipua", "ice"):
        caplog.set_level(logging.DEBUG, name)
    return monkeypatch, capsys, caplog, tmp_path


@pytest.mark.parametrize("text", HOSTILE.values(), ids=HOSTILE)
def test_hostile_text_stays_text(tools, text):
    async def scenario(world):
        ours, peer = await world.phone(), world.peer()
        outputs, send = Outputs(world, tools, ours), peer.send
        peer.send = lambda message: send(hostile(message))
        hear = peer._socket.callback
        peer._socket.callback = lambda data, source: b" 400 " in data[:12] or hear(data, source)
        sdp = peer.sdp(
            f"0 96 {MARK}",
            f"a=rtpmap:96 {MARK}/8000",
            f"a=ice-ufrag:{MARK}",
            f"a=ice-pwd:{'p' * 22}",
            f"a=candidate:1 1 UDP 9 {peer.ip} {peer.rtp.address[1]} typ host {MARK} {MARK}",
            f"a=candidate:{MARK} 1 {MARK} 8 {MARK} 9 typ {MARK}",
            f"a=candidate:3 1 UDP 7 {peer.ip} 9 typ {MARK}",
            f"m=video 9 RTP/AVP {MARK}",
        )

        def hostile(message):
            raw = text.encode(errors="surrogateescape")
            # A head with an ASCII control is refused whole, which only OPTIONS is to try.
            allowed = raw if getattr(message, "method", "") == "OPTIONS" else CONTROLS.sub(b"", raw)
            message.body = message.body.replace(MARK.encode(), raw)
            return message.encode().replace(MARK.encode(), allowed)

        async def refuse(status=480):
            invite = await peer.expect("INVITE", skip=("ACK", 200, 400, 415, 488))
            response = invite.response(status, [("Warning", f"399 x {quote(MARK)}")], tag="t")
            response.reason = MARK
            peer.send(response)

        name = f'"{MARK}" <sip:%1b%3cevil%3e@{peer.ip}>'
        for body in (peer.sdp(), sdp):
            peer.request("INVITE", ours, body, From=f"{name};tag=1", P_Asserted_Identity=name)
            await (await ours.next_call()).answer()
            accepted = await peer.expect(200, skip=(100, 180, 183))
            peer.request("ACK", accepted)
            peer.request("BYE", accepted, Reason=f"SIP;text={quote(MARK)}")
            await peer.expect(200)
        for kind in ("text/plain", f"text/{MARK}"):
            peer.request("MESSAGE", ours, MARK, Content_Type=kind)
        peer.request("MESSAGE", ours, "+2AA-", Content_Type="text/plain;charset=utf-7")
        peer.request("INVITE", ours, peer.sdp(MARK, protocol=MARK), Call_ID=MARK)
        peer.request("OPTIONS", ours, From=f"<sip:{MARK}@{MARK}>;tag=1")
        with pytest.raises(CallError, match="evil") as refusal:
            await asyncio.gather(ours.call(peer.uri), refuse())
        outputs["exception"] = str(refusal.value)
        outputs.collect(sdp.replace(MARK, text))
        await asyncio.gather(outputs.probe(peer.uri), refuse())
        return outputs

    for name, output in simulate(scenario).items():
        lines = output.split("\n")
        assert "evil" in output, f"the text has not come as far as {name}"
        if name.endswith(".json"):
            documents = list(map(json.loads, filter(None, lines)))
            json.dumps(documents, ensure_ascii=False).encode()  # no lone surrogate
            lines += strings(documents)
        elif name.endswith(".html"):
            Page().feed(output)
        elif name.endswith(".xml"):
            assert ElementTree.fromstring(output).find(".//evil") is None
        assert not [line for line in lines if not line.isprintable()], name


@pytest.mark.parametrize("damage", [None, (" inline:", " x inline:"), ("ice-pwd:", "ice-pwd:\x01")])
def test_secrets_are_in_no_output(tools, damage):
    async def scenario(world):
        settings = {"turn": True, "media__srtp": "sdes"}
        users = [{"name": "al", "password": "user-password"}]
        server = await world.phone(sip__listen="0.0.0.0:5060", users=users, **settings)
        account = {"account__uri": f"sip:al@{server.host.ip}", "account__password": "user-password"}
        client = await world.phone(start=False, **account, **settings)
        outputs, sent = Outputs(world, tools, server, client), []
        for phone in (server, client):
            phone.intercept(sent.append)
        client.intercept((lambda message: message.replace(*damage)) if damage else ignore)
        server.on("incoming", lambda event: server.calls[event.call].answer())
        await client.start()

        address = f"sip:bo:uri-password@{server.host.ip}"
        call = client.dial(address, caller=address.replace("bo", "al"))
        await asyncio.sleep(1)
        await call.hangup()
        await asyncio.sleep(1)

        invite = next(message for message in sent if message.startswith("INVITE"))
        outputs.collect(invite.replace(*damage or ("", "")))
        found = re.findall(r'(response="|inline:|ice-pwd:)([\w+/]{16,})', "".join(sent))
        assert len({kind for kind, _ in found}) == 3
        return outputs, {secret for _, secret in found}

    outputs, secrets = simulate(scenario)

    secrets |= {"user-password", "turn-password", "uri-password"}
    assert not [(name, s) for name, output in outputs.items() for s in secrets if s in output]


def test_a_configuration_shows_no_secret():
    keys = {
        "http.token": "the-secret-token-of-the-api",
        "ice.turn": {"uri": "turn:192.0.2.1", "user": "u", "secret": "turn-secret"},
        "user": [{"name": "al", "password": "user-secret"}],
        "gateway.trunk": [
            {"name": "out", "server": "192.0.2.2", "user": "u", "password": "trunk-secret"}
        ],
    }
    assert "secret" not in repr(ServerConfig.load(overrides=keys))


@pytest.mark.parametrize("key", ["account.uri", "account.proxy", "ice.turn.uri"])
@pytest.mark.parametrize("scheme", ["sip", "turn"])
def test_a_complaint_about_a_uri_leaves_its_password_out(key, scheme):
    with pytest.raises(ConfigError) as refusal:
        Config.load(overrides={"account.uri": "sip:a@b", key: f"{scheme}:al:sesame@bad host:x"})
    assert "sesame" not in str(refusal.value)
