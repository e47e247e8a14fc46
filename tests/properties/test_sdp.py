import pytest
from hypothesis import strategies as st

import sdp
from ice.candidate import Candidate
from sdp import Direction, Format, Line, Media, Origin, RemoteCandidate, SdpError
from tests.properties import for_all
from tests.properties.values import hostile, hosts, ips, ports, printable, unsigned, words

components = st.integers(1, 256)
candidates = st.builds(
    Candidate,
    words,
    components,
    st.sampled_from(["udp", "tcp"]),
    unsigned(32),
    hosts,
    unsigned(16),
    st.sampled_from(["host", "srflx", "relay", "new"]),
    st.none() | ips,
    st.none() | unsigned(16),
    st.lists(st.tuples(words.map("x{}".format), words), max_size=2).map(tuple),
)
formats = st.builds(Format, unsigned(7), words, ports, st.none() | st.integers(1, 2), words)
number_like = words | st.sampled_from(["0123", "+123", "1e10", "NaN"])
properties = st.fixed_dictionaries(
    {},
    optional={
        "connection": hosts,
        "direction": st.sampled_from(Direction),
        "formats": st.lists(formats, min_size=1, max_size=2, unique_by=lambda f: f.payload_type),
        "candidates": st.lists(candidates, max_size=1),
        "remote_candidates": st.lists(
            st.builds(RemoteCandidate, components, ips, ports), max_size=2
        ),
        "rtcp": st.tuples(st.none() | ips, ports),
        "mid": number_like,
        "ice_ufrag": number_like,
        "ice_options": st.lists(words, max_size=2).map(tuple),
        "ptime": ports,
        "rtcp_mux": st.booleans(),
    },
)


def session():
    description = sdp.SessionDescription.create(Origin("-", "1", 1, "192.0.2.1"))
    description.media = [Media.create("audio", 9, "RTP/AVP", ["0"])]
    return description


@for_all(candidates)
def test_a_candidate_is_read_as_it_was_written(candidate):
    assert Candidate.parse(f"a=candidate:{candidate}") == candidate


@for_all(properties, st.builds(Origin, words, unsigned(62).map(str), unsigned(62), hosts))
def test_a_description_is_read_as_it_was_written(values, origin):
    written = session()
    written.origin = origin
    for name, value in values.items():
        setattr(written.media[0], name, value)

    read = sdp.parse(str(written).encode())

    assert {name: getattr(read.media[0], name) for name in values} == values
    assert read == written and read.origin == origin


@for_all(st.lists(st.tuples(st.sampled_from("abcoxk"), printable)), st.sampled_from(["\n", "\r\n"]))
def test_lines_that_mean_nothing_to_us_are_kept(lines, end):
    rows = ["v=0", "m=audio 9 RTP/AVP 0", *(f"{kind}={value}" for kind, value in lines), ""]

    assert str(sdp.parse(end.join(rows))) == "\r\n".join(rows)


FIELDS = {
    "connection": lambda text: f"a{text}",
    "mid": lambda text: text,
    "ice_options": lambda text: (text,),
    "rtcp": lambda text: (f"a{text}", 9),
    "formats": lambda text: [Format(96, f"a{text}", 8000)],
    "remote_candidates": lambda text: [RemoteCandidate(1, text, 9)],
    "candidates": lambda text: [Candidate("1", 1, "udp", 1, "::1", 9, "host", text, 9)],
}


@for_all(hostile.map("a{}a".format))
def test_text_is_refused_or_stays_in_its_field(text):
    for name, holding in FIELDS.items():
        clean, written = session(), session()
        setattr(clean.media[0], name, holding("a"))
        try:
            setattr(written.media[0], name, holding(text))
        except SdpError:
            continue
        assert len(str(written).splitlines()) == len(str(clean).splitlines())
        assert name == "mid" or len(str(written).split()) == len(str(clean).split())


@pytest.mark.parametrize(
    "write",
    [
        lambda: Media.create("audio 9", 9, "RTP/AVP"),
        lambda: Media.create("audio", 70000, "RTP/AVP"),
        lambda: Media.create("audio", 9, "RTP/AVP", ["0\r\na=inactive"]),
        lambda: sdp.SessionDescription.create(Origin("a b", "1", 1, "192.0.2.1")),
        lambda: session().set_attribute("ice-pwd:x", "y"),
        lambda: str(Media([Line("a", "x\r\na=inactive")])),
    ],
)
def test_other_ways_out_of_a_field_are_closed(write):
    with pytest.raises(SdpError):
        write()
