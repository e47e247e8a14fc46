"""Public captures get the verdicts of their README, which are model-labelled."""

import pytest

from sipua.diagnose.document import KINDS, document_of
from sipua.diagnose.explanation import explain
from tests.shared import shared

# The outcome of each call, and the code of every error and warning in the file.
OK = "answered"
VERDICTS = {
    "hep-hep.pcap": (["407"], ""),
    "ndpi-FAX-Call-t38-CA-TDM-SIP-FB-1.pcap": ([OK] * 2, "fax-refused audio-gap"),
    "ndpi-rtp.pcapng": ([], ""),
    "ndpi-sip_hello.pcapng": ([], ""),
    "ndpi-stun_dtls_rtp.pcapng": ([], ""),
    "ndpi-stun_google_meet.pcapng": ([], ""),
    "nextcaller-sip-i.pcap": (["unanswered"], ""),
    "nextcaller-sip-tcp.pcap": ([OK] * 5, ""),
    "open5gs-ipsec_reg.pcapng": ([], ""),
    "open5gs-ipsec_to_ipsec_call.pcapng": ([OK], ""),
    "open5gs-ipsec_to_nonipsec_call.pcapng": ([OK], "no-response"),
    "open5gs-nonipsec_reg.pcapng": ([], ""),
    "open5gs-nonipsec_to_ipsec_call.pcapng": ([OK], ""),
    "pcpp-sip_non_default_port.pcap": (["unanswered"], ""),
    "pkts-cancel.pcap": (["487"], ""),
    "pkts-fragmented_tcp_sip.pcap": ([OK], ""),
    "pkts-fragmented_udp_sip.pcap": ([OK], ""),
    "pkts-my_traffic.pcap": ([OK], ""),
    "pkts-sip_rtp.pcap": ([OK], "one-way-audio"),
    "pkts-sipp.pcap": ([OK] * 5, ""),
    "sipnab-Asterisk_ZFONE_XLITE.pcap": ([OK], "audio-gap"),
    "sipnab-DTMFsipinfo.pcap": ([OK], ""),
    "sipnab-SIP_DTMF2.cap": (["603", OK], ""),
    "sipnab-codec-negotiation.pcap": ([OK], ""),
    "sipnab-h263-over-rtp.pcap": ([OK], ""),
    "sipnab-invite-opus-bye.pcap": ([OK], ""),
    "sipnab-register-invite-reinvite-bye.pcap": ([OK], ""),
    "sipnab-sip-rtp-g711.pcap": ([OK] * 2, ""),
    "sipnab-sip-rtp-g722.pcap": ([OK], ""),
    "sipnab-sip-rtp-g729a.pcap": ([OK], ""),
    "sipnab-sip-rtp-opus-hybrid.pcap": ([OK], "audio-gap"),
    "sngrep-aaa.pcap": (["408", "403", "403", "480"], "rejected sip-credentials"),
    "sngrep-ipip.pcap": ([OK], ""),
    "sngrep-ipv6frag.pcap": ([OK], ""),
    "wdd-one.pcap": ([], "audio-stopped"),
}


def read(name):
    return document_of(explain(shared(f"corpus/captures/{name}")))


@pytest.mark.parametrize("name", VERDICTS)
def test_verdict(name):
    outcomes, codes = VERDICTS[name]

    document = read(name)

    findings = [f for kind in KINDS for entry in document[kind] for f in entry["findings"]]
    assert [call["outcome"].split()[0] for call in document["calls"]] == outcomes
    assert {f["code"] for f in findings if f["severity"] != "note"} == set(codes.split())


@pytest.mark.parametrize("name", ["ndpi-sip_hello", "open5gs-ipsec_reg", "open5gs-nonipsec_reg"])
def test_registration_succeeds(name):
    assert [each["outcome"] for each in read(f"{name}.pcapng")["registrations"]] == ["registered"]


@pytest.mark.parametrize(
    ("name", "field", "value"),
    [
        ("hep-hep.pcap", "began_before_capture", False),
        ("sipnab-Asterisk_ZFONE_XLITE.pcap", "encryption", "ZRTP"),
        ("sipnab-DTMFsipinfo.pcap", "keys", {"caller": "1342", "callee": ""}),
        ("sipnab-SIP_DTMF2.cap", "keys", {"caller": "", "callee": "6789123"}),
        ("sngrep-ipv6frag.pcap", "hung_up_by", "caller"),
    ],
)
def test_detail(name, field, value):
    assert read(name)["calls"][-1][field] == value


def test_fax_call_is_one_story():
    calls = read("ndpi-FAX-Call-t38-CA-TDM-SIP-FB-1.pcap")["calls"]

    assert calls[0]["related"] == [{"call_id": calls[1]["call_id"], "relation": "leg"}]
