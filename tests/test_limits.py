"""docs/limits.md says what the code does, and huge input is refused in little memory and time."""

import importlib
import json
import re
import resource
import struct
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest

from sipua.diagnose.capture import traffic
from sipua.diagnose.explanation import explain
from sipua.server.config import ServerConfig
from tests.sim import pcap
from tests.sim.wire import OFFER, raw_request

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/limits.md").read_text(encoding="utf-8")


def test_page_has_the_numbers_of_the_code():
    rows = re.findall(r"^\| [^|]+ \| ([0-9,]+)( MiB)?[^|]* \| [^|]+ \| `([\w.]+)` \|$", PAGE, re.M)

    assert len(rows) == PAGE.count("` |\n") > 40
    for digits, mebibytes, source in rows:
        module, _, name = source.rpartition(".")
        if name.isupper():
            value = getattr(importlib.import_module(module), name)
        else:
            value = attrgetter(source)(ServerConfig())
        assert int(digits.replace(",", "")) << (20 if mebibytes else 0) == value, source


CAPPED = """
import json, resource, sys
from pathlib import Path
import sdp, sipua.cli.commands.sdp
from sipua import Config
from sipua.diagnose.explanation import explain
from sipua.sip.parser import Framer, parse

def endless():
    framer = Framer()
    while True:
        list(framer.feed(b"a" * 4096))

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (100 << 20),) * 2)
outcomes = []
for attempt in (
    endless,
    lambda: parse(b"a:\\n" * 10**7),
    lambda: sdp.parse("v=0\\n" + "a\\n" * 10**7),
    lambda: Config.load("/dev/zero"),
    lambda: sipua.cli.commands.sdp.run("/dev/zero", None, False),
    lambda: sipua.cli.commands.sdp.run(sys.argv[1], None, False),
    lambda: explain(Path(sys.argv[2])).remarks[0].message,
):
    try:
        outcomes.append(str(attempt()))
    except ValueError as error:
        outcomes.append(str(error))
print(json.dumps(outcomes))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads its own size from /proc")
def test_huge_input_under_a_cap_on_memory_and_time(tmp_path):
    returns, capture = tmp_path / "returns.sdp", tmp_path / "huge.pcap"
    returns.write_bytes(b"\r" * 200_000 + OFFER.encode())
    capture.write_bytes(pcap.pcap([]) + struct.pack("<4I", 0, 0, 2**32 - 1, 2**32 - 1))

    done = subprocess.run(
        [sys.executable, "-c", CAPPED, returns, capture],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_CPU, (30, 30)),
        capture_output=True,
        check=True,
        cwd=ROOT,
    )

    expected = "limit is 65535", "limit is 65535", "limit is", "too large", "1 MB", "0", "damaged"
    for words, outcome in zip(expected, json.loads(done.stdout.splitlines()[-1]), strict=True):
        assert words in outcome


@pytest.mark.parametrize(("name", "words"), [("MAX_CALLS", "calls"), ("MAX_MESSAGES", "messages")])
def test_what_a_capture_has_too_much_of_is_reported(tmp_path, monkeypatch, name, words):
    monkeypatch.setattr(traffic, name, 1)
    sent = raw_request("INVITE", 1), raw_request("BYE", 1), raw_request("INVITE", 2)
    ends, path = (("192.0.2.1", 5060), ("192.0.2.2", 5060)), tmp_path / "calls.pcap"
    path.write_bytes(pcap.pcap((n, pcap.udp(*ends, data)[0]) for n, data in enumerate(sent)))

    (remark,) = explain(path).remarks

    assert f"the limit is 1 {words}" in remark.message
