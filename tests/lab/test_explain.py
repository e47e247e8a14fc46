"""tcpdump's captures of other people's phones, and the report in a real browser."""

import signal

import pytest

from sipua.diagnose.explanation import explain
from sipua.diagnose.report import write_report
from tests.lab.phones import Baresip, Linphone
from tests.lab.process import poll
from tests.lab.servers import ADMIT_PRIVATE_PEERS, Capture, Provider
from tests.sipua.cli.test_explain_command import hostile_call

pytestmark = pytest.mark.peers


def errors(path):
    found = explain(path).findings.values()
    return [v for verdicts in found for v in verdicts if v.severity == "error"]


def has_talked(path):
    sides = [flows for call in explain(path).calls for flows in call.flows.values()]
    return sides and all(sum(flow.packets for flow in flows) > 100 for flows in sides)


@pytest.mark.parametrize(
    ("kind", "nat", "server"),
    [(Linphone, "port-restricted", "stun"), (Baresip, "symmetric", "turn")],
    ids=["direct to linphone", "relayed to baresip"],
)
def test_healthy_call_gives_no_error(lab, kind, nat, server):
    # baresip finds no path by a relay that refuses it a channel to a private candidate.
    provider = Provider(lab, ADMIT_PRIVATE_PEERS)
    hosts = lab.host("alice", nat), lab.host("bob", nat)
    captures = Capture(hosts[0], "eth0"), Capture(hosts[1]), Capture(provider.host)
    alice = Baresip(provider, hosts[0], "alice", pitch=440, server=server)
    bob = kind(provider, hosts[1], "bob", server=server)
    alice.ready().call(bob.ready())
    poll(lambda: has_talked(captures[0].path), "RTP both ways", timeout=60, interval=0.3)

    for capture in captures:
        capture._tcpdump.stop(signal.SIGINT)

    assert [errors(capture.path) for capture in captures] == [[], [], []]
    for capture in captures[:2]:
        [call] = explain(capture.path).calls
        assert call.two_way and any(pair.fate == "nominated" for pair in call.pairs)


def test_symmetric_nats_are_named(lab, provider):
    host = lab.host("alice", "symmetric")
    outside = Capture(lab.hosts[-1], "wan")
    inside = Capture(host)
    alice = Baresip(provider, host, "alice")
    bob = Baresip(provider, lab.host("bob", "symmetric"), "bob")

    alice.ready().call(bob.ready())

    [near], [far] = (
        poll(lambda c=c: errors(c.path), "a verdict", interval=0.3) for c in (inside, outside)
    )
    assert near.code == far.code == "symmetric-nats"
    assert "usual cause" in near.message and "NAT is symmetric" in far.message


def test_report_in_chromium(lab):
    host = lab.host("reader")
    capture, report = host.folder / "call.pcap", host.folder / "report.html"
    capture.write_bytes(hostile_call())
    write_report(capture, report)
    flags = "--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={host.folder}/profile"

    dom = host.run("chromium", *flags, "--dump-dom", report.as_uri())

    assert "<title>No fault found" in dom and "<polyline" in dom
    assert "&lt;script&gt;document.title" in dom and "<script" not in dom
    assert "SECRET" not in dom
