"""sipp's stock scenarios, and Wireshark's opinion of what we send."""

import pytest

from tests.lab.phones import Sipua, hear_each_other
from tests.lab.process import PYTHON
from tests.lab.servers import Capture

pytestmark = pytest.mark.peers

FAULTS = "(_ws.malformed || _ws.expert.severity >= warning || sip.unrecognized_header) && !icmp"
HUNDRED_CALLS = """
import asyncio, sys, sipua

async def one(agent, delay):
    await asyncio.sleep(delay)
    async with await agent.call(sys.argv[1]) as call:
        await call.send_audio(bytes(4800))
        await call.wait_sent()
    return call.ended.reason == "hangup" and call.stats.packets_received > 0

async def main():
    async with sipua.UserAgent() as agent:
        print(sum(await asyncio.gather(*(one(agent, n / 25) for n in range(100)))), "calls")

asyncio.run(main())
"""


def sipp(host, *arguments):
    return host.start(
        "sipp", *arguments, "-i", host.ip, "-m", 100, "-nostdin", "-timeout", 60, "-timeout_error"
    )


@pytest.mark.parametrize("transport", ["u1", "t1"])
def test_stock_uac_completes_100_calls(lab, transport):
    ours, theirs = lab.host("ours"), lab.host("theirs")
    capture = Capture(ours)
    answering = ours.sipua("answer", "--calls", 100, verbose=False)
    answering.event("ready")

    caller = sipp(theirs, "-sn", "uac", ours.ip, "-r", 25, "-d", 200, "-t", transport)

    assert caller.wait(60) == 0 and answering.wait() == 0
    assert [event["reason"] for event in answering.events("ended")] == ["remote-hangup"] * 100
    assert capture.read(f"ip.src == {ours.ip} && udp && {FAULTS}") == []
    assert len(capture.read('sip.Status-Code == 200 && sip.CSeq.method == "BYE"')) >= 100


def test_stock_uas_completes_100_calls(lab):
    ours, theirs = lab.host("ours"), lab.host("theirs")
    capture = Capture(ours)
    callee = sipp(theirs, "-sn", "uas", "-p", 5060, "-rtp_echo")
    theirs.wait_for_port(5060)

    caller = ours.start(PYTHON, "-c", HUNDRED_CALLS, f"sip:service@{theirs.ip}")

    assert caller.expect("calls") == "100 calls"
    assert callee.wait(60) == 0
    assert capture.read(f"ip.src == {ours.ip} && udp && {FAULTS}") == []


def test_wireshark_reads_a_whole_call_and_finds_one_final_offer(lab, provider):
    host = lab.host("alice", "symmetric")
    capture = Capture(host)
    options = [*provider.turn, "--codec", "PCMU", "--set", "ice.dscp=46", "--set", "sip.dscp=24"]
    alice = Sipua(provider, host, "alice", *options, "--set", "media.rtcp_mux=false")
    bob = Sipua(provider, lab.host("bob", "full-cone"), "bob", *provider.turn, pitch=700)
    alice.ready().call(bob.ready())
    selected = sorted(
        (alice.event("ice.selected", n) for n in (1, 2)), key=lambda e: e["component"]
    )
    alice.type("dtmf 5")
    assert alice.hears(bob, 4) and hear_each_other(alice, bob)
    assert alice.process.stop() == 0

    ours = f"ip.src == {host.ip} && !icmp"
    assert capture.read(f"{ours} && (udp || sip) && {FAULTS}") == []
    kinds = {
        "sip": 24,
        "stun": 46,
        "rtp": 46,
        "rtpevent": 46,
        "rtcp.pt == 200": 46,
        "rtcp.pt == 203": 46,
        "rtcp.pt == 207": 46,
    }
    for kind, dscp in kinds.items():
        assert {row[0] for row in capture.read(f"{ours} && {kind}", "ip.dsfield.dscp")} == {
            str(dscp)
        }, kind
    offers = {
        tuple(row)
        for row in capture.read(f'{ours} && sip.Method == "UPDATE"', "sip.CSeq", "sdp.media_attr")
    }
    named = " ".join(
        f"{e['component']} {e['remote']['address']} {e['remote']['port']}" for e in selected
    )
    assert len(offers) == 1 and f"remote-candidates:{named}," in offers.pop()[1]
