import pytest

import sdp
from ice import Candidate
from sdp import Direction, Format, Media, Origin, RemoteCandidate, SdpError, SessionDescription
from tests.shared import shared

EXAMPLE = """v=0
o=- 0123 7 IN IP4 192.0.2.1
s=-
c=IN IP4 192.0.2.1
b=X-YZ:128
t=0 0
k=prompt
a=ice-lite
a=ice-ufrag:0123
a=ice-pwd:1e10000000000000000000
a=ice-options:trickle ice2
a=ice-options:renomination
a=ice-pacing:20
a=sendonly
m=audio 4000/2 RTP/AVP 0 96 101
a=rtpmap:96 AMR-WB+/72000/2
a=rtpmap:101 telephone-event/8000
a=fmtp:101 0-15
a=rtcp:4011 IN IP6 2001:DB8:0::1
a=rtcp-mux-only
a=x-odd:a\u2028a=inactive
a=candidate:007 1 TCP 10 192.0.2.1 9 typ srflx raddr 10.0.0.1 rport 9 tcptype active network-cost 10
a=candidate:1 1 UDP 2130706431 1f4712db.local 4000 typ host
a=candidate:broken
a=remote-candidates:1 192.0.2.3 45664 2 192.0.2.3 45665
no equals sign here
m=audio 5000 RTP/AVP 8
c=IN IP4 192.0.2.2
a=ice-ufrag:+123
a=rtcp-mux
a=ice-mismatch
a=end-of-candidates
a=recvonly
""".replace("\n", "\r\n")


def test_nothing_is_lost_or_reordered():
    assert str(sdp.parse(EXAMPLE)) == EXAMPLE


def test_typed_values():
    description = sdp.parse(EXAMPLE)
    first, second = description.media

    assert description.origin == Origin("-", "0123", 7, "192.0.2.1")
    assert (first.kind, first.port, first.protocol) == ("audio", 4000, "RTP/AVP")
    assert first.formats == [
        Format(0, "PCMU", 8000),
        Format(96, "AMR-WB+", 72000, 2),
        Format(101, "telephone-event", 8000, parameters="0-15"),
    ]
    assert [description.direction_of(m) for m in description.media] == [
        Direction.SENDONLY,
        Direction.RECVONLY,
    ]
    assert [description.destination_of(m, 2) for m in description.media] == [
        ("2001:db8::1", 4011),
        ("192.0.2.2", 5001),
    ]
    assert (first.rtcp_mux, second.rtcp_mux, first.ice_mismatch, second.ice_mismatch) == (
        False,
        True,
        False,
        True,
    )
    assert first.remote_candidates == [(1, "192.0.2.3", 45664), (2, "192.0.2.3", 45665)]


def test_ice_attributes_of_both_levels():
    description = sdp.parse(EXAMPLE)
    first, second = map(description.ice_of, description.media)

    assert (first.credentials.ufrag, second.credentials.ufrag) == ("0123", "+123")
    assert first.credentials.password == second.credentials.password == "1e10000000000000000000"
    assert (first.lite, first.options, first.pacing) == (
        True,
        ("trickle", "ice2", "renomination"),
        20,
    )
    assert (first.complete, second.complete) == (False, True)
    assert first.candidates[0] == Candidate(
        "007",
        1,
        "tcp",
        10,
        "192.0.2.1",
        9,
        "srflx",
        "10.0.0.1",
        9,
        (("tcptype", "active"), ("network-cost", "10")),
    )
    assert first.candidates[1].address == "1f4712db.local"
    assert [line for line, _ in description.media[0].unusable_candidates] == ["broken"]


def test_writing():
    description = SessionDescription.create(Origin("-", "1", 2, "2001:db8::1"))
    description.ice_lite, description.ice_options, description.ice_pacing = True, ("ice2",), 5
    description.connection = "2001:db8::1"
    media = Media.create("audio", 4000, "RTP/AVP")
    media.formats = [Format(111, "opus", 48000, 2, "useinbandfec=1"), Format(0)]
    media.rtcp, media.rtcp_mux, media.direction = ("192.0.2.1", 4001), True, Direction.INACTIVE
    media.direction, media.ice_ufrag, media.ice_pwd = Direction.SENDRECV, "0123", "p" * 22
    media.candidates = [
        Candidate("1", 1, "udp", 9, "192.0.2.1", 4000, "host", extensions=(("generation", "0"),))
    ] * 2
    media.remote_candidates, media.end_of_candidates = [RemoteCandidate(1, "192.0.2.9", 5)], True
    media.connection = "192.0.2.1"
    description.media.append(media)

    assert str(description).split("\r\n") == [
        *("v=0", "o=- 1 2 IN IP6 2001:db8::1", "s=-", "c=IN IP6 2001:db8::1", "t=0 0"),
        *("a=ice-lite", "a=ice-options:ice2", "a=ice-pacing:5"),
        *("m=audio 4000 RTP/AVP 111 0", "c=IN IP4 192.0.2.1"),
        *("a=rtpmap:111 opus/48000/2", "a=fmtp:111 useinbandfec=1", "a=rtcp:4001 IN IP4 192.0.2.1"),
        *("a=rtcp-mux", "a=sendrecv", "a=ice-ufrag:0123", "a=ice-pwd:" + "p" * 22),
        "a=candidate:1 1 UDP 9 192.0.2.1 4000 typ host generation 0",
        *("a=remote-candidates:1 192.0.2.9 5", "a=end-of-candidates", ""),
    ]


@pytest.mark.parametrize("text", ["a\r\na=ice-lite", "a\nb", "a\u2028b", "a\x85b", "a\0"])
def test_a_value_cannot_start_a_line(text):
    with pytest.raises(SdpError):
        Media.create("audio", 9, "RTP/AVP").ice_ufrag = text


@pytest.mark.parametrize(
    "mangle",
    [
        lambda text: text.replace("\r\n", "\n"),
        lambda text: text.replace("\r\n", "\r"),
        lambda text: "\ufeff\r\n  " + text.replace("\r\n", "\r\n\r\n\t"),
        lambda text: text.encode() + b"\0",
    ],
)
def test_line_endings_and_indentation_do_not_matter(mangle):
    assert sdp.parse(mangle(EXAMPLE)) == sdp.parse(EXAMPLE)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "v=0"),
        ("hello", "v=0"),
        ("v=1", "version"),
        ("v=0\nm=audio 70000 RTP/AVP 0", "line 2"),
        ("v=0\n" * 3000, "limit"),
    ],
    ids=range(5),
)
def test_what_is_not_sdp(text, words):
    with pytest.raises(SdpError, match=words):
        sdp.parse(text)


@pytest.mark.parametrize(
    "line",
    [
        "a=rtcp:",
        "a=rtcp:x",
        "a=ptime:²",
        "c=IN IP4",
        "a=rtpmap:",
        "a=remote-candidates:1 x",
        "a=fmtp:",
    ],
)
def test_a_bad_line_reads_as_absent(line):
    (media,) = sdp.parse(f"v=0\nm=audio 9 RTP/AVP 0\n{line}").media

    assert (media.rtcp, media.ptime, media.connection, media.remote_candidates) == (
        None,
        None,
        None,
        [],
    )
    assert media.formats == [Format(0, "PCMU", 8000)]


def test_corpus():
    files = sorted(shared("corpus/sdp").glob("*.sdp"))
    assert len(files) > 40
    for file in files:
        data = file.read_bytes()
        # libnice writes no session lines, so its descriptions are fragments.
        description = (sdp.parse_fragment if "libnice" in file.name else sdp.parse)(data)
        assert str(description).splitlines() == data.decode().splitlines(), file.name
        for media in description.media:
            assert [str(c) for c in media.candidates] == media.attributes("candidate"), file.name
            assert (description.ice_of(media) is None) == ("no-ice" in file.name)
            assert description.destination_of(media, 2) and all(f.name for f in media.formats)
