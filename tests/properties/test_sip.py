import hashlib
from random import Random
from urllib.parse import quote as escape

from hypothesis import strategies as st

from sipua.sip.body import Part, attach, parts_of
from sipua.sip.dialog import new_request
from sipua.sip.digest import challenges_of, parse_digest
from sipua.sip.fields import NameAddress, Via, on_one_line, quote, split, unquote
from sipua.sip.message import COMPACT, Request, Response
from sipua.sip.parser import Framer, parse
from sipua.sip.uri import Uri, dial, parse_uri
from tests.properties import for_all
from tests.properties.values import cut, cuts, hostile, hosts, ports, printable, unsigned, words

ALICE = NameAddress(parse_uri("sip:alice@example.org"))

parameters = st.lists(st.tuples(words, st.none() | words), max_size=2).map(tuple)
uris = st.builds(
    Uri, st.sampled_from(["sip", "sips"]), hostile.map(escape), hosts, st.none() | ports, parameters
)
addresses = st.builds(NameAddress, uris, printable, parameters)
vias = st.builds(
    Via, st.sampled_from(["udp", "tls", "ws"]), hosts, st.none() | ports, parameters, st.just("2.0")
)
bodies = st.binary(max_size=30) | hostile.map(str.encode)


def request(method="INVITE", uri=ALICE.uri, cseq=1, fields=(), body=b""):
    made = new_request(method, uri, ALICE.with_tag("a"), ALICE, "call", cseq, [])
    made.set("Via", "SIP/2.0/UDP example.org;branch=z9hG4bK1")
    return Request(method, uri, [*made.headers, *fields], body)


extras = st.lists(st.tuples(words.map("X-{}".format), printable), max_size=3)
requests = st.builds(request, words.map(str.upper), uris, unsigned(32), extras, bodies)


def meaning(message):
    fields = message.via, message.sender, message.recipient, message.call_id, message.cseq
    return message.start_line, *fields, message.body


@for_all(requests, st.integers(100, 699))
def test_a_message_is_read_as_it_was_written(sent, status):
    for message in (sent, sent.response(status, tag="b")):
        read = parse(message.encode())

        assert meaning(read) == meaning(message)
        assert read.headers == [*message.headers, ("Content-Length", str(len(message.body)))]


@for_all(requests, st.sampled_from([":", " \t: ", ":\r\n\t"]), st.sampled_from(["\r\n", "\n"]))
def test_spelling_of_fields_changes_nothing(sent, colon, end):
    short = {name: letter for letter, name in COMPACT.items()}
    lines = [f"{short.get(n.lower(), n).swapcase()}{colon}{v}" for n, v in reversed(sent.headers)]

    data = end.join([sent.start_line, *lines, "", ""]).encode() + sent.body

    assert meaning(parse(data)) == meaning(sent)


@for_all(hostile, hostile)
def test_no_value_can_add_a_line(value, reason):
    response = request().response(200, [("Subject", value)], reason=reason)

    read = parse(response.encode())

    assert [n for n, _ in read.headers] == [*(n for n, _ in response.headers), "Content-Length"]
    assert read.reason.isprintable() and not read.body


@for_all(st.lists(bodies, max_size=4), st.sampled_from([b"", b"\r\n", b"\r\n\r\n"]), cuts)
def test_a_stream_gives_its_messages_however_it_is_cut(contents, keepalive, positions):
    sent, framer = [request(body=body).encode() for body in contents], Framer()

    frames = [f for piece in cut(keepalive.join(sent), positions) for f in framer.feed(piece)]

    assert [frame for frame in frames if frame.strip()] == sent and not framer.unfinished


@for_all(uris)
def test_a_uri_is_read_as_it_was_written(uri):
    assert parse_uri(str(uri)) == uri


@for_all(hostile)
def test_what_is_dialled_stays_in_its_uri(typed):
    try:
        uri = dial(typed, ALICE.uri)
    except ValueError as error:
        assert str(error).isprintable()
    else:
        assert parse(request(uri=uri).encode()).uri == uri


@for_all(st.lists(addresses, min_size=1, max_size=2))
def test_a_list_of_addresses_is_read_as_it_was_written(listed):
    assert [NameAddress.parse(item) for item in split(", ".join(map(str, listed)), ",")] == listed


@for_all(vias, ports)
def test_a_via_tells_its_sender_where_it_was_seen(via, port):
    asking = Via(via.transport, via.host, via.port, (*via.parameters, ("rport", None)))

    assert Via.parse(str(via)) == via
    assert Via.parse(str(asking.stamped(("2001:db8::7", port)))).seen_as == ("2001:db8::7", port)


@for_all(hostile)
def test_quoted_text_stays_in_its_quotes(text):
    assert unquote(quote(text)) == on_one_line(text)
    assert split(f"{quote(text)};a", ";") == [quote(text), "a"]


@for_all(printable, printable, printable, hostile, st.sampled_from(["MD5", "SHA-256"]))
def test_a_server_can_verify_our_digest(user, realm, nonce, password, algorithm):
    value = f'Digest realm={quote(realm)},nonce={quote(nonce)},qop="auth",algorithm={algorithm}'
    (challenge,) = challenges_of(Response(401, "", [("WWW-Authenticate", value)]))

    given = parse_digest(challenge.answer(request(), user, password, Random(1)))

    def h(text):
        return hashlib.new(algorithm.replace("-", ""), text.encode()).hexdigest()

    secret, asked = h(f"{user}:{realm}:{password}"), h(f"INVITE:{ALICE.uri}")
    assert (given["username"], given["realm"], given["nonce"]) == (user, realm, nonce)
    assert given["response"] == h(f"{secret}:{nonce}:00000001:{given['cnonce']}:auth:{asked}")


contents = bodies | st.sampled_from([b"--b0undary2\r\n", b"\r\n--b0undary x", b"\r"])


@for_all(
    st.lists(
        st.builds(Part, words.map("text/{}".format), contents, optional=st.booleans()), max_size=4
    )
)
def test_parts_are_read_as_they_were_attached(parts):
    message = request()
    attach(message, parts, "b0undary")

    assert parts_of(parse(message.encode())) == [part for part in parts if part.data]
