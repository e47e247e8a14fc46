"""`sipua probe` on loopback, and the files that it writes."""

import json
import signal
import subprocess
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner

from sipua import UsageError
from sipua.cli.commands.probe import command
from sipua.probe import formats
from sipua.probe.result import Exhibit, Result
from tests.lab.process import SIPUA, Process

LOOPBACK = ["--listen", "127.0.0.1:0"]
OWN = """
import os
from sipua.probe import scenario

@scenario()
async def known_fault(trial):
    trial.fact("colour", os.environ["C"])
    print("looking")
    assert False
"""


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
    assert 'class="ladder"' in report.read_text() and "RFC 8839" in report.read_text()
    assert pcap.read_bytes().count(b"BYE sip:") >= 3


def test_with_nothing_named_it_says_what_it_needs():
    run = probe()

    assert run.returncode == 0
    assert "--stun" in run.stdout and "0 passed, 0 failed, 6 skipped" in run.stdout


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--only=nothing", "choose from"),
        ("--only=hold", "needs a TARGET"),
        ("--only=forking", "needs --server"),
        ("--play=x", "--play"),
        ("--server", "two accounts"),
        ("--echo", "needs a TARGET"),
        ("--scenarios=none.py", "cannot load none.py"),
    ],
)
def test_wrong_usage(option, words):
    with pytest.raises(UsageError, match=words):
        command.main([*LOOPBACK, option], standalone_mode=False)


def test_a_baseline_fails_only_on_a_change(tmp_path):
    checks, baseline, junit = (tmp_path / name for name in ("own.py", "base.json", "r.xml"))
    checks.write_text(OWN)

    def run(colour, *options):
        arguments = [*LOOPBACK, "--scenarios", str(checks), *map(str, options)]
        printed = CliRunner().invoke(command, arguments, standalone_mode=False, env={"C": colour})
        return printed.return_value, printed.stdout

    status, document = run("red", "--json")
    baseline.write_text(document)
    same = run("red", "--baseline", baseline, "--junit", junit)
    other = run("blue", "--baseline", baseline)

    assert (status, same[0], other[0]) == (1, 0, 1)
    assert ElementTree.parse(junit).find("testsuite").get("failures") == "0"
    assert "colour was 'red', and is 'blue'" in other[1]


def test_a_check_that_passed_in_the_baseline_must_not_go_missing(tmp_path):
    baseline, junit = tmp_path / "base.json", tmp_path / "r.xml"
    baseline.write_text(formats.as_json([Result("hold", "pass", "", 0)], None))

    def status(*options):
        arguments = [*LOOPBACK, "--baseline", str(baseline), *options]
        return CliRunner().invoke(command, arguments, standalone_mode=False).return_value

    assert (status("--only=stun"), status("--junit", str(junit))) == (0, 1)
    assert ElementTree.parse(junit).find(".//testcase[failure]").get("name") == "hold"


def test_ctrl_c_ends_a_scenario_that_blocks(tmp_path):
    (tmp_path / "own.py").write_text(
        "import os, time\nfrom sipua.probe import scenario\n@scenario()\nasync def stuck(trial):\n"
        "    os.write(2, b'stuck\\n')\n    time.sleep(100)\n"
    )
    arguments = [*SIPUA, "probe", *LOOPBACK, "--json", "--scenarios", tmp_path / "own.py"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(arguments, text=True, **pipes) as process:
        try:
            process.stderr.readline()
            process.send_signal(signal.SIGINT)
            printed, remarks = process.communicate(timeout=20)
        finally:
            process.kill()

    assert process.returncode == 1 and json.loads(printed)["results"]
    assert "interrupted" in remarks and "Traceback" not in remarks


def test_a_peers_text_stays_text():
    proof = Exhibit(0, "<script>", "server", "<script>", "<script>")
    results = [
        Result(
            "call", "fail", '<script>"&', 0.0, "<script>", "", {"<script>": "<script>"}, (proof,)
        )
    ]

    assert "<script" not in formats.as_html(results, "<script>")
    failure = ElementTree.fromstring(formats.as_junit(results, "<script>")).find(".//failure")
    assert failure.get("message") == '<script>"&'
