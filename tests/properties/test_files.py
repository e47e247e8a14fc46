import io
import json
import tempfile
from contextlib import suppress
from pathlib import Path

from hypothesis import strategies as st

from sipua import Config, ConfigError
from sipua.diagnose.reading.errors import DamagedError
from sipua.diagnose.reading.files import frames
from sipua.diagnose.reading.packets import CapturedPacket, FrameDecoder
from sipua.diagnose.reading.streams import CapturedStream
from sipua.net.pcap import PcapFile
from tests.properties import for_all
from tests.properties.test_sip import bodies, request
from tests.properties.values import cut, cuts, hostile, ports, printable, unsigned
from tests.sim import pcap

ends = st.sampled_from([("192.0.2.1", "192.0.2.2"), ("2001:db8::1", "2001:db8::2")]).flatmap(
    lambda ips: st.tuples(*(st.tuples(st.just(ip), ports) for ip in ips))
)
datagrams = st.lists(st.tuples(unsigned(31), ends, st.binary(max_size=40)), max_size=3)


def read(data):
    decoder, found = FrameDecoder(), []
    with suppress(DamagedError):
        for frame in frames(io.BytesIO(data)):
            found += [(p.time, (p.source, p.destination), p.data) for p in decoder.feed(frame)]
    return found


@for_all(datagrams)
def test_our_own_capture_is_read_as_it_was_written(sent):
    with tempfile.TemporaryDirectory() as folder:
        file = PcapFile.open(path := Path(folder, "call.pcap"))
        for time, pair, data in sent:
            file.udp(time, *pair, data)
        file.close()

        assert read(path.read_bytes()) == sent


@for_all(datagrams, st.sampled_from([pcap.pcap, pcap.pcapng]), st.sampled_from("<>"), unsigned(16))
def test_fragments_in_either_format_are_read_up_to_where_the_file_is_cut(sent, write, order, end):
    fragments = [(t, f) for t, pair, data in sent for f in pcap.udp(*pair, data, mtu=16)[::-1]]
    data = write(fragments, order=order)
    some = read(data[: max(4, end % len(data))])

    assert read(data) == sent and some == sent[: len(some)]


@for_all(st.lists(bodies, max_size=3), cuts, unsigned(32), st.randoms(use_true_random=False))
def test_segments_in_any_order_give_the_messages(contents, positions, start, rng):
    sent, segments, at = [request(body=body).encode() for body in contents], [], start + 1
    for piece in cut(b"".join(sent), positions):
        segments.append((CapturedPacket(0, (), (), piece), at % 2**32))
        at += len(piece)
    segments += segments[:2]
    rng.shuffle(segments)
    stream, syn = CapturedStream(), (CapturedPacket(0, (), (), b"", syn=True), start)

    assert [p.data for segment in (syn, *segments) for p in stream.feed(*segment)] == sent


settings = st.fixed_dictionaries(
    {"account.uri": st.just("sip:alice@example.org"), "account.password": hostile},
    optional={
        "sip.user_agent": printable,
        "sip.max_calls": ports,
        "sip.auto_ring": st.booleans(),
        "ice.mode": st.sampled_from(["full", "lite", "off"]),
        "media.codecs": st.lists(st.sampled_from(["PCMU", "pcma"]), max_size=2),
    },
)
encodings = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])


@for_all(settings, encodings, st.sampled_from(["\n", "\r\n"]))
def test_a_file_however_saved_says_what_the_same_keys_say(keys, encoding, end):
    text = end.join(f"{key} = {json.dumps(value)}" for key, value in keys.items())
    with tempfile.NamedTemporaryFile() as file:
        file.write(text.encode(encoding))
        file.flush()

        assert Config.load(file.name) == Config.load(overrides=keys)


KEYS = "sip.listen sip.user_agent sip.keepalive ice.stun ice.ports ice.turn account.uri media"


@for_all(st.sampled_from(KEYS.split()), hostile | st.integers() | st.lists(hostile, max_size=2))
def test_any_value_is_taken_or_refused_by_the_name_of_its_table(key, value):
    try:
        config = Config.load(overrides={key: value})
    except ConfigError as error:
        assert key.partition(".")[0] in str(error)
    else:
        assert config.sip.user_agent.replace("\t", " ").isprintable()
