"""`sipua probe` on loopback, and the files that it writes."""

import json
import subprocess
from xml.etree import ElementTree

import pytest

from sipua.probe import formats
from sipua.probe.result import Result
from tests.lab.process import SIPUA, Process

LOOPBACK = ["--listen", "127.0.0.1:0"]


def probe(*arguments):
    command = [*SIPUA, "probe", *LOOPBACK, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def test_results_in_every_form(tmp_path):
    junit, report, pcap = (tmp_path / name for name in ("r.xml", "r.html", "r.pcap"))
    with Process([*SIPUA, "answer", *LOOPBACK, "--ice", "off", "--json"]) as peer:
        target = f"sip:peer@{peer.event('ready')['listen']}"
        only = ["--only=dtls", "--only=ice-call", "--only=restart"]
        run = probe(target, *only, "--json", "--junit", junit, "--report", report, "--pcap", pcap)

    outcomes = {result["name"]: result["outcome"] for result in json.loads(run.stdout)["results"]}
    assert outcomes == {"ice-call": "fail", "restart": "skip", "dtls": "pass"}
    assert run.returncode == 1
    assert ElementTree.parse(junit).find(".//testcase[failure]").get("name") == "ice-call"
    assert "1 passed, 1 failed, 1 skipped" in report.read_text()
    assert pcap.read_bytes().count(b"BYE sip:") >= 3


def test_with_nothing_named_it_says_what_it_needs():
    run = probe()

    assert run.returncode == 0
    assert "--stun" in run.stdout and "0 passed, 0 failed, 6 skipped" in run.stdout


@pytest.mark.parametrize(
    ("option", "words"),
    [("--only=nothing", "choose from"), ("--only=hold", "needs a TARGET"), ("--play=x", "--play")],
)
def test_wrong_usage(option, words):
    run = probe(option)

    assert run.returncode == 2 and words in run.stderr


def test_a_peers_text_stays_text():
    results = [Result("call", "fail", '<script>"&', 0.0, "<script>")]

    assert "<script" not in formats.as_html(results, "<script>")
    failure = ElementTree.fromstring(formats.as_junit(results, "<script>")).find(".//failure")
    assert failure.get("message") == '<script>"&'
