"""Slips that real devices make in SDP are read as they were meant, and noted."""

import pytest

import sdp

VALID = """v=0
o=- 1 2 IN IP4 192.0.2.1
s=-
c=IN IP6 2001:db8::1
t=0 0
m=audio 4000 RTP/AVP 8 101
a=rtpmap:8 PCMA/8000
a=rtpmap:101 telephone-event/8000
a=fmtp:101 0-15
a=ptime:30
a=sendonly
"""


def meaning(description):
    (media,) = description.media
    where, direction = description.destination_of(media), description.direction_of(media)
    return description.origin.version, media.kind, where, direction, media.formats, media.ptime


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("v=0\n", ""),
        ("o=- 1", "o=Door Phone 1"),
        ("o=- 1", "o=1"),
        ("o=- 1", "o=- -1f"),
        ("IN IP6 ", "in  IPV6\t"),
        ("2001:db8::1", "[2001:db8::1]"),
        ("c=", "c = "),
        ("m=audio 4000 ", "m= AUDIO\t4000\t"),
        ("m=", "M="),
        ("a=rtpmap:101 ", "a=RTPMAP:101 "),
        ("event/8000", "event"),
        ("event/8000", "event / 8000"),
        ("event/8000", "event/8000;"),
        ("fmtp:101 ", "fmtp: 101\t"),
        ("ptime:30", "ptime:30ms"),
        ("a=sendonly", "a=SendOnly"),
        ("a=sendonly", "a= sendonly"),
    ],
)
def test_a_slip_changes_nothing_and_is_noted(right, wrong):
    slipped = sdp.parse(VALID.replace(right, wrong))

    assert meaning(slipped) == meaning(sdp.parse(VALID))
    assert len(slipped.slips) == 1 and not sdp.parse(VALID).slips


def test_setting_an_attribute_replaces_its_other_spellings():
    (media,) = sdp.parse(VALID.replace("sendonly", "SendOnly").replace("ptime", "PTime")).media

    media.direction, media.ptime = sdp.Direction.INACTIVE, 20

    assert str(media).splitlines()[-2:] == ["a=ptime:20", "a=inactive"]


def test_an_address_that_could_be_octal_is_not_guessed_at():
    assert sdp.parse("v=0\nc=IN IP4 192.0.2.010").connection is None
