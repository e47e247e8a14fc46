"""`--pcap` and `--report`, on loopback."""

import json
import stat
import subprocess

import pytest

from tests.lab.needs import need
from tests.lab.process import SIPUA, Process


def one_call(folder, transport, *options):
    answer = [*SIPUA, "answer", "--echo", "--listen", "127.0.0.1:0", "--json", "--srtp", "accept"]
    with Process(answer, cwd=folder) as callee:
        target = f"sip:bob@{callee.event('ready')['listen']};transport={transport}"
        command = [*SIPUA, "call", target, "--duration", "0.5", "--json", *options]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60)
    return result.returncode, json.loads(result.stdout.splitlines()[-1])


@pytest.mark.peers
@pytest.mark.parametrize("transport", ["udp", "tcp"])
def test_wireshark_reads_our_capture(tmp_path, transport):
    need("tshark")
    status, ended = one_call(tmp_path, transport, "--pcap", "call.pcap")

    fields = ["sip.Method", "stun.type", "rtp.seq", "_ws.malformed", "tcp.analysis.flags"]
    command = ["tshark", "-r", "call.pcap", "-T", "fields", *(f"-e{name}" for name in fields)]
    command += ["--enable-heuristic", "rtp_udp"]  # by the SDP alone, it finds one direction
    output = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    methods, stun, rtp, *faults = zip(
        *(r.split("\t") for r in output.stdout.splitlines()), strict=True
    )

    assert status == 0 and list(filter(None, methods)) == ["INVITE", "ACK", "BYE"]
    assert {"0x0001", "0x0101"} <= set(stun) and not any(map(any, faults))
    assert (
        sum(map(bool, rtp)) >= ended["stats"]["packets_sent"] + ended["stats"]["packets_received"]
    )
    assert stat.S_IMODE((tmp_path / "call.pcap").stat().st_mode) == 0o600


def test_report_of_a_failed_call_has_the_verdict_and_no_key(tmp_path):
    options = ["--srtp", "sdes", "--codec", "G722", "--report", "call.html", "--pcap", "call.pcap"]
    assert one_call(tmp_path, "udp", *options)[0] == 0
    key = (tmp_path / "call.pcap").read_bytes().split(b"inline:")[1][:30].decode()
    page = (tmp_path / "call.html").read_text()
    assert "INVITE" in page and key not in page
    assert "<b>127.0.0.1 (caller)</b><b>127.0.0.1 (callee)</b></div>" in page

    command = [*SIPUA, "call", "sip:a@127.0.0.1:9;transport=tcp", "--report", "failed.html"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=60).returncode == 1
    assert "cannot reach 127.0.0.1:9" in (tmp_path / "failed.html").read_text()


@pytest.mark.parametrize("option", ["--pcap", "--report"])
def test_file_that_cannot_be_written_is_refused_before_the_call(tmp_path, option):
    status, error = one_call(tmp_path, "udp", option, "absent/file")

    assert status == 2 and "cannot write absent/file" in error["message"]
