"""`sipua sdp`."""

import json

import pytest
from click.testing import CliRunner

from sipua import UsageError
from sipua.cli.main import sipua
from tests.lab.process import SIPUA, Process
from tests.shared import shared

PASSWORD, KEY = "p" * 22, "K" * 40
GOOD = f"""v=0
o=- 1 1 IN IP4 192.0.2.1
s=-
c=IN IP4 192.0.2.1
t=0 0
m=audio 4000 RTP/AVP 0 101
a=rtpmap:101 telephone-event/8000
a=ice-ufrag:abcd
a=ice-pwd:{PASSWORD}
a=candidate:1 1 UDP 2130706431 192.0.2.1 4000 typ host
"""
CRYPTO = f"a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{KEY}\n"
WRONG = GOOD.replace("abcd", "ab")
INVITE = "INVITE sip:a@b SIP/2.0\nContent-Type: multipart/mixed;boundary=x\n\n--x\n\n"


def run(*arguments, **options):
    return CliRunner().invoke(
        sipua,
        ["sdp", *map(str, arguments)],
        standalone_mode=False,
        catch_exceptions=False,
        **options,
    )


def findings(data, *more):
    result = run("-", "--json", *more, input=data)
    found = json.loads(result.output)["findings"]
    assert result.return_value == any(finding["severity"] == "error" for finding in found)
    return [(finding["code"], finding["line"]) for finding in found]


@pytest.mark.parametrize(
    ("old", "new", "code", "line"),
    [
        ("s=-\n", "", "missing-line", 1),
        ("- 1 1", "- 1 x", "bad-origin", 2),
        ("audio 4000", "audio 0", "no-media", 1),
        ("audio 4000", "audio port", "not-sdp", 1),
        ("t=0 0\n", "t=0 0\ni=late\n", "line-order", 6),
        ("typ host", "typ host\ngeneration 0", "bad-line", 11),
        ("c=IN IP4", "c=IN IP6", "bad-connection", 4),
        ("c=IN IP4 192.0.2.1\n", "", "no-connection", 5),
        ("host\n", "host\na=rtcp:x\n", "bad-rtcp", 11),
        ("0 101", "0 101 PCMA", "bad-format", 6),
        ("0 101", "0 101 96", "no-rtpmap", 6),
        ("0 101", "0 101 72\na=rtcp-mux", "mux-payload-type", 6),
        ("0 101", "0", "unlisted-format", 7),
        ("RTP/AVP", "RTP/SAVP", "no-keys", 6),
        ("host\n", "host\n" + CRYPTO, "keys-in-sdp", 11),
        ("a=ice-ufrag:abcd\n", "", "no-credentials", 6),
        (PASSWORD, "short", "bad-credentials", 9),
        ("host\n", "host\na=ice-lite\n", "wrong-level", 11),
        ("host\n", "host\na=ice-mismatch\n", "ice-mismatch", 11),
        (" typ host", "", "bad-candidate", 10),
        ("2130706431", "4130706431", "bad-priority", 10),
        ("typ host", "typ srflx", "no-related-address", 10),
        ("c=IN IP4 192.0.2.1", "c=IN IP4 192.0.2.99", "default-not-candidate", 6),
        ("host\n", "host\na=remote-candidates:1 192.0.2.7\n", "bad-remote-candidates", 11),
        ("host\n", "host\na=remote-candidates:1 ::1 2 1 ::1 4\n", "bad-remote-candidates", 11),
        ("1 UDP", "1 TCP-PASS", "dialect", 10),
        ("192.0.2.1", "10.0.0.1", "private-only", 6),
        ("host\n", "host\n" + GOOD, "more-sdp", 11),
    ],
)
def test_each_fault_is_named_with_its_line(old, new, code, line):
    assert findings(GOOD.replace(old, new)) == [(code, line)]


def test_lite_agent_with_a_relay_and_the_old_way_to_hold():
    lite = GOOD.replace("t=0 0", "t=0 0\na=ice-lite").replace("host", "relay raddr ::1 rport 1")
    held = GOOD.partition("a=ice")[0].replace("c=IN IP4 192.0.2.1", "c=IN IP4 0.0.0.0")

    assert findings(lite) + findings(held) == [("lite-not-host", 11), ("old-hold", 6)]


@pytest.mark.parametrize(
    ("offer", "answer", "expected"),
    [
        (GOOD, GOOD, []),
        (GOOD + "m=video 0 RTP/AVP 31\n", GOOD, ["stream-count"]),
        (GOOD.replace("audio", "video"), GOOD, ["stream-kind"]),
        (GOOD.replace("audio 4000", "audio 0"), GOOD, ["stream-revived"]),
        (GOOD.replace("0 101", "8 101"), GOOD, ["no-common-codec"]),
        (GOOD + "a=sendonly\n", GOOD, ["bad-direction"]),
        (GOOD, GOOD + "a=rtcp-mux\n", ["mux-not-offered"]),
        (GOOD.replace("AVP", "SAVP"), GOOD, ["srtp-mismatch"]),
        (GOOD + CRYPTO.replace(":1", ":2"), GOOD + CRYPTO, ["keys-in-sdp", "bad-crypto"]),
        (GOOD, GOOD + "a=setup:actpass\n", ["bad-setup"]),
        (GOOD.partition("a=ice")[0], GOOD, ["ice-not-used"]),
        (GOOD.replace("192.0.2.1 4000", "2001:db8::1 4000"), GOOD, ["no-pairs"]),
    ],
    ids=lambda value: "-".join(value) if isinstance(value, list) else "",
)
def test_answer_against_its_offer(tmp_path, offer, answer, expected):
    (tmp_path / "offer").write_text(offer)

    assert [code for code, _ in findings(answer, "--offer", tmp_path / "offer")] == expected


@pytest.mark.parametrize(
    ("data", "line"),
    [
        *((WRONG.replace("\n", end), 8) for end in ("\r\n", "\r", "\r\r\n", "  \n", "\n> ")),
        *(
            (WRONG.encode(e), 8)
            for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("    " + WRONG.replace("\n", "\n    ").replace(" ", "\xa0"), 8),
        (WRONG.replace("\n", "\n\n"), 15),
        (INVITE + WRONG + "--x--\n", 13),
        ("Is this right?\n" + WRONG + "\nThanks\n", 9),
        (json.dumps({"type": "offer", "sdp": WRONG.replace("\n", "\r\n")}), 8),
    ],
    ids=lambda value: str(value) if isinstance(value, int) else "",
)
def test_it_reads_what_people_paste(data, line):
    assert findings(data) == [("bad-credentials", line)]


def test_words_hold_no_secret_and_cannot_steer_a_terminal():
    text = run("-", input=GOOD.replace("telephone", "\x1b[2J") + CRYPTO).output

    assert "audio to 192.0.2.1:4000, sendrecv, encrypted by SDES" in text
    assert "line 11: note keys-in-sdp" in text and "(RFC 4568 §8.3)" in text
    assert not any(secret in text for secret in (PASSWORD, KEY, "\x1b"))


def test_exit_status_and_a_missing_file(tmp_path):
    (tmp_path / "wrong.sdp").write_text(WRONG)

    with Process([*SIPUA, "sdp", "wrong.sdp"], cwd=tmp_path) as process:
        assert process.wait() == 1
    with pytest.raises(UsageError, match="No such file"):
        run(tmp_path / "absent")


def test_only_baresips_final_offers_have_errors_among_real_ones():
    errors = {}
    for path in shared("corpus/sdp").glob("*.sdp"):
        offer = path.with_name(path.name.replace("answer", "offer"))
        more = ["--offer", offer] if offer != path and offer.exists() else []
        if not path.name.startswith("libnice") and run(path, *more).return_value:
            errors[path.stem] = [code for code, _ in findings(path.read_bytes())]

    assert errors == {
        f"baresip-{name}-offer": ["bad-remote-candidates"]
        for name in ("final", "moved", "prflx-final")
    }
