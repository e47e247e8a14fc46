"""One call through Asterisk, as its log, tcpdump and ngrep each show it."""

import signal
import subprocess

import pytest

from sipua.diagnose.document import document_of
from sipua.diagnose.explanation import explain
from sipua.diagnose.pasted import Pasted
from tests.lab.asterisk import Asterisk
from tests.lab.needs import need
from tests.lab.phones import Sipua, hear_each_other
from tests.lab.process import poll
from tests.lab.servers import Capture

pytestmark = pytest.mark.peers

NGREP_FORMS = ["-t"], ["-t", "-W", "byline"], ["-q", "-T", "-W", "single"], ["-q", "-W", "byline"]


def story(path):
    """What must be the same in every form."""
    document = document_of(explain(path))
    calls = [
        (
            *(call[name] for name in ("call_id", "outcome", "hung_up_by", "codecs", "related")),
            [f["code"] for f in call["findings"] if f["severity"] == "error"],
        )
        for call in document["calls"]
    ]
    return calls, sorted((each["user"], each["outcome"]) for each in document["registrations"])


@pytest.mark.parametrize("transport", ["udp", "tcp", "ws"])
def test_every_form_tells_the_same_story(lab, tmp_path, transport):
    need("ngrep")
    logs = {"logger.conf": {"logfiles": {"full": "notice,warning,error,verbose"}}}
    pbx = Asterisk(lab.host("pbx"), {"alice": {}, "bob": {}}, transport=transport, files=logs)
    capture = Capture(pbx.host, "eth0")
    alice, bob = (
        Sipua(pbx, lab.host(user), user, pitch=pitch, transport=transport).ready()
        for user, pitch in (("alice", 440), ("bob", 900))
    )
    pbx.wait_for("bob")
    alice.call(bob)
    assert hear_each_other(alice, bob)
    alice.hang_up()
    bob.event("ended")
    alice.type("call nobody")
    alice.event("ended", 2)
    console, log = tmp_path / "console", pbx.folder / "full"
    poll(lambda: "404" in log.read_text().rpartition("INVITE sip:nobody")[2], "the refusal")
    poll(lambda: "404" in story(capture.path)[0][-1][1], "its packet", interval=0.2)
    pbx.process.expect("SIP/2.0 404")
    capture._tcpdump.stop(signal.SIGINT)
    console.write_text(pbx.process.output)

    calls, registrations = told = story(capture.path)

    assert [call[1:3] for call in calls] == [("answered", "caller")] * 2 + [("404 Not Found", None)]
    assert calls[0][4] == [{"call_id": calls[1][0], "relation": "leg"}]
    assert [call[5] for call in calls] == [[], [], ["rejected"]]
    assert [outcome for _, outcome in registrations] == ["registered"] * 2
    assert story(log) == story(console) == told
    for form in NGREP_FORMS if transport != "ws" else ():
        command = ["ngrep", *form, "-I", capture.path, "", "port 5060"]
        text = subprocess.run(command, capture_output=True, check=True, timeout=30).stdout
        log.write_bytes(text)
        assert story(log) == told, form
        assert Pasted(text).sdp.media[0].kind == "audio"
