"""A call keeps its verdict however it was captured, and the output serves a file of many calls."""

import gzip
import json
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner

from rtp.packet import Packet
from sipua.cli.main import sipua
from sipua.diagnose.report import page
from sipua.judge.facts import CallFacts, HeardAudio, SideFacts
from sipua.judge.rules import judge_facts
from tests.sim.pcap import ip, pcap, tcp, udp
from tests.sipua.diagnose.reading.test_logs import LOGS
from tests.sipua.diagnose.written import A, B, C, Dialog, audio, both_ways, datagram, offer

CALL = Dialog()
HEALTHY = CALL.answered() + both_ways(1, 3) + CALL.bye(3)


def run(data, *options):
    if not isinstance(data, bytes):
        data = pcap(sorted(data, key=lambda frame: frame[0]))
    arguments = ["explain", "-", *map(str, options)]
    return CliRunner().invoke(sipua, arguments, data, standalone_mode=False, catch_exceptions=False)


def read(data, *options):
    return json.loads(run(data, "--json", *options).stdout)


def codes(entry):
    return [finding["code"] for finding in entry["findings"]]


def test_gzip_on_standard_input():
    [call] = read(gzip.compress(pcap(sorted(HEALTHY))))["calls"]

    assert [flow["packets"] for flow in call["media"]] == [50, 50]


@pytest.mark.parametrize("name", LOGS)
def test_a_log_is_judged_and_its_evidence_is_a_line(name):
    text = LOGS[name][0]
    document = read(text.encode())

    [finding] = document["calls"][0]["findings"]
    line = int(finding["message"].rpartition(" ")[2].rstrip("."))
    assert "404 Not Found" in finding["message"] and codes(document) == ["text-log"]
    assert "404 Not" in "".join(text.split("\n")[line - 1 : line + 2])


def test_the_log_that_pjsua_wrote_of_a_call():
    """The messages of `--log-level=5`, with one of its other lines before and after each."""
    document = read((Path(__file__).parent / "reading" / "pjsua.txt").read_bytes())

    [call] = document["calls"]
    assert (document["packets"], document["packets_not_understood"]) == (6, 0)
    assert (call["talking"], call["hung_up_by"]) == (2.891, "caller")
    assert call["codecs"][0] == "speex/16000" and codes(call) == ["no-media-seen"]


def test_second_copies_of_fragments_are_no_lost_fragments():
    [(_, invite), *rest] = HEALTHY
    pieces = udp((A, 5060), (B, 5060), invite[28:], mtu=128)[::-1]
    document = read([(0, piece) for piece in pieces for _ in range(2)] + rest)

    assert codes(document) == codes(document["calls"][0]) == []


def test_rtp_that_is_cut_to_its_header_is_understood():
    document = read([(time, data[:40] if data[28] == 0x80 else data) for time, data in HEALTHY])

    assert document["packets_not_understood"] == 0 and len(document["calls"][0]["media"]) == 2


def test_one_direction_alone_is_no_fault():
    frames = [frame for frame in HEALTHY if frame[1][15] == 1]
    [call] = read(frames + CALL.request(2, "UPDATE", 2) + datagram(99, A, C, b"later"))["calls"]

    assert call["outcome"] == "answered" and codes(call) == ["one-sided-capture"]


def test_files_that_were_joined_out_of_order_say_so():
    assert codes(read(pcap(Dialog("later").answered(60) + sorted(HEALTHY)))) == ["unordered"]


def test_sip_over_tls_is_named_and_other_protocols_are_only_counted():
    document = read(
        [(0, tcp((A, 9), (B, 5061), 0, b"\x17\x03\x03")), (1, ip(A, B, 132, bytes(40)))]
    )

    assert document["packets_not_understood"] == 2
    assert codes(document) == ["unread-packets", "no-calls"]
    assert "SIP over TLS" in document["findings"][0]["message"]


def test_invite_over_tcp_that_is_never_answered():
    frames = [(0, tcp((A, 9), (B, 5060), 0, HEALTHY[0][1][28:]))]

    assert codes(read(frames + datagram(5, A, C, b"soon"))["calls"][0]) == []
    assert codes(read(frames + datagram(40, A, C, b"later"))["calls"][0]) == ["no-response"]


def test_the_answer_is_the_one_that_was_acknowledged():
    [call] = read(HEALTHY + CALL.response(0.9, "200 OK", body=offer(B), tag="inner"))["calls"]

    assert call["hung_up_by"] == "caller"


def test_keys_in_events_and_in_info(tmp_path):
    events = "a=rtpmap:101 telephone-event/8000\r\n", "m=audio 4000 RTP/AVP 0 101"
    frames = CALL.request(0, "INVITE", body=offer(A, *events))
    frames += CALL.response(1, "200 OK", body=offer(B, *events))
    for n in range(9):
        press = Packet(101, n, 8000 * (n // 3), 2, bytes([(4, 4, 11)[n // 3], 0x80, 0, 160]))
        frames += datagram(2 + n // 3, B, A, press.encode())
    [(_, info)] = CALL.request(3, "INFO", 2, "Signal=7\r\n")
    frames += datagram(3, A, B, info[28:].replace(b"/sdp", b"/dtmf-relay"), 5060)

    assert read(frames)["calls"][0]["keys"] == {"caller": "7", "callee": "44#"}
    assert "The callee pressed 44#." in " ".join(run(frames).stdout.split())
    run(frames, "--report", tmp_path / "out.html")
    assert "44#" not in (tmp_path / "out.html").read_text()


def test_zrtp_is_encryption(tmp_path):
    confirm = datagram(1.1, A, B, b"\x10\0\0\1ZRTP" + bytes(8) + b"Confirm1")

    assert "it is encrypted" in run(HEALTHY + confirm, "--audio", tmp_path).stdout
    assert read(HEALTHY + confirm)["calls"][0]["encryption"] == "ZRTP"


def test_high_jitter_without_a_stall():
    def found(jitter):
        heard = HeardAudio((A, 1), (B, 1), 0, 2, 100, jitter_ms=jitter)
        facts = CallFacts(0, 2, answered=0)
        sides = {**facts.sides, "caller": SideFacts(audio=[heard])}
        return [finding.code for finding in judge_facts(replace(facts, sides=sides))]

    assert (found(40), found(110)) == ([], ["audio-stalled"])


def test_legs_with_other_users_are_known_by_their_times_and_listed_together():
    onward = Dialog("onward", B, C, "carol")
    leg = onward.request(0.2, "INVITE") + onward.response(0.95, "200 OK") + onward.bye(3.05)
    leg = [(time, data.replace(b"alice", b"trunk")) for time, data in leg]

    text = run(HEALTHY + leg + Dialog("apart").answered(0.1)).stdout

    assert text.index("(Call-ID onward)") < text.index("(Call-ID apart)")
    assert text.count("Its other leg") == 2


def test_a_hundred_calls_on_the_same_ports():
    """Each has its own count of packets, and every tenth is refused."""
    frames, sent = [], audio(A, B, 1, 1.2, 0, 0) + audio(B, A, 1, 1.2, 0, 0)
    for n in range(100):
        call, start = Dialog(f"call-{n}."), 2 * n
        if n % 10:
            frames += call.answered(start) + call.bye(start + 1.9)
            frames += [(start + time, data) for time, data in sent[n % 4 :]]
        else:
            frames += call.request(start, "INVITE") + call.response(start, "404 No")

    calls = read(frames)["calls"]

    counts = [sum(flow["packets"] for flow in call["media"]) for call in calls]
    assert counts == [10 - n % 4 if n % 10 else 0 for n in range(100)]


def test_report_is_filtered_and_draws_a_limited_number(tmp_path, monkeypatch):
    monkeypatch.setitem(page.__globals__, "MAX_DRAWN", 2)
    frames = list(HEALTHY)
    for call in map(Dialog, "xyz"):
        frames += call.request(5, "INVITE") + call.response(5, "404 No")

    text = run(frames, "--failed", "--report", tmp_path / "out.html").stdout

    html = (tmp_path / "out.html").read_text()
    assert "3 error rejected (3 with 404)" in text
    assert html.count("<article>") == 2 and "1 more calls" in html and "Call-ID one" not in html


@pytest.mark.parametrize(
    ("frames", "headline", "green"),
    [
        (HEALTHY, "No fault found", True),
        (CALL.request(0, "INVITE"), "No fault found", False),
        (CALL.answered() + CALL.bye(1.03), "Something may be wrong", False),
        (
            CALL.request(0, "REGISTER") + CALL.response(0, "404 No", "REGISTER"),
            "A registration failed",
            False,
        ),
    ],
)
def test_report_is_green_only_for_audio_that_was_seen(tmp_path, frames, headline, green):
    run(frames, "--report", tmp_path / "out.html")

    html = (tmp_path / "out.html").read_text()
    assert f"<h1>{headline}</h1>" in html and ("verdict fine" in html) == green
