"""Messages, URIs and digests."""

from random import Random

import pytest

from sipua.net.locate import Srv, in_srv_order
from sipua.sip.body import parts_of
from sipua.sip.digest import compute_response
from sipua.sip.fields import NameAddress
from sipua.sip.parser import Framer, SipSyntaxError, parse
from sipua.sip.uri import dial, parse_uri

MESSAGE = (
    b"MESSAGE sip:bob@example.org SIP/2.0\r\n"
    b"v: SIP/2.0/UDP [2001:db8::1]:5070\r\n ;branch=z9hG4bK1;rport, SIP/2.0/TCP example.org\r\n"
    b'f: "Smith, \\"Al\\" <x>" <sip:al@example.org;user=phone>;tag=a\r\n'
    b"t: sip:bob@example.org\r\n"
    b"i: call\r\nCSeq: 007 MESSAGE\r\nl: 5\r\n\r\nhello"
)


def test_compact_folded_and_quoted_fields():
    request = parse(MESSAGE + b" and what a datagram may have after it")

    assert (request.via.host, request.via.port, request.via.branch) == (
        "2001:db8::1",
        5070,
        "z9hG4bK1",
    )
    assert (request.sender.name, request.sender.tag) == ('Smith, "Al" <x>', "a")
    assert (request.cseq, request.body, len(request.items("Via"))) == ((7, "MESSAGE"), b"hello", 2)
    assert parse(request.encode()).headers[:-1] == request.headers[:-1]


def test_a_display_name_stays_in_its_quotes():
    address = NameAddress(parse_uri("sip:a@example.org"), 'x"\r\nEvil: <sip:b@c>\\')

    assert NameAddress.parse(str(address)).uri == address.uri and "\n" not in str(address)


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_stream_is_cut_into_messages_whatever_its_pieces(size):
    data, framer = b"\r\n\r\n" + MESSAGE + MESSAGE + b"\r\n", Framer()

    frames = [frame for n in range(0, len(data), size) for frame in framer.feed(data[n : n + size])]

    assert [frame for frame in frames if frame.strip()] == [MESSAGE, MESSAGE]


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (MESSAGE.replace(b"l: 5", b"l: 99999999"), 513),
        (MESSAGE.replace(b"l: 5", b"l: -5"), 400),
        (b"x" * 70000, 513),
    ],
    ids=["body", "length", "header"],
)
def test_stream_that_cannot_be_followed(data, status):
    with pytest.raises(SipSyntaxError) as error:
        list(Framer().feed(data))

    assert error.value.status == status


def test_damaged_messages_raise_only_syntax_errors():
    rng, outcomes = Random(1), set()
    for _ in range(5000):
        data = bytearray(MESSAGE)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data))
            data[at : at + rng.randint(0, 3)] = rng.choice(
                [b"", b"\r", b"\n", b'"', b"<", b";", b":", b"\xff", b"\xc2\xb2", b" "]
            )
        try:
            outcomes.add(parse(bytes(data)).response(200, tag="t").encode().count(b"\r\n\r\n"))
        except SipSyntaxError as error:
            outcomes.add(
                error.request.response(400).encode().count(b"\r\n\r\n") if error.request else None
            )

    assert outcomes == {1, None}


def test_nested_multipart():
    inner = b"--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\n\r\n--b--"
    body = (
        b"preamble\r\n--a\r\n\r\nplain\r\n--a\r\n"
        b"Content-Type: multipart/alternative; boundary=b\r\n\r\n" + inner + b"\r\n--a--\r\n"
    )
    request = parse(MESSAGE)
    request.set_body('Multipart/Mixed; boundary="a"', body)

    assert [(p.media_type, p.data) for p in parts_of(request)] == [
        ("text/plain", b"plain"),
        ("application/sdp", b"v=0\r\n"),
    ]


@pytest.mark.parametrize(
    ("typed", "uri"),
    [
        ("bob", "sip:bob@example.org"),
        ("bob.smith", "sip:bob.smith@example.org"),
        (" +1 (555) 010-0199 ", "sip:+15550100199@example.org"),
        ("tel:+1-555-0100;phone-context=x", "sip:+15550100@example.org"),
        ("*21#", "sip:*21%23@example.org"),
        ("SIP:Bob@Other.EXAMPLE;Transport=TCP", "sip:Bob@other.example;Transport=TCP"),
        ('"Bob" <sips:bob@other.example:5061>', "sips:bob@other.example:5061"),
        ("bob@[2001:DB8::1]:5070", "sip:bob@[2001:db8::1]:5070"),
        ("192.0.2.1:5070", "sip:192.0.2.1:5070"),
        ("jörg m", "sip:j%C3%B6rg%20m@example.org"),
    ],
)
def test_targets_as_people_type_them(typed, uri):
    assert str(dial(typed, parse_uri("sip:example.org"))) == uri


@pytest.mark.parametrize(
    "typed", ["", "sip:", "sip:bob@", "bob@a b", "http://x", "a@b:99999", "a@10.1", "a\r\nb@c"]
)
def test_targets_that_make_no_sense(typed):
    with pytest.raises(ValueError, match=r"URI"):
        dial(typed, parse_uri("sip:example.org"))


@pytest.mark.parametrize(
    ("algorithm", "response"),
    [
        ("MD5", "8ca523f5e9506fed4657c9700eebdbec"),
        ("SHA-256", "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1"),
    ],
)
def test_digest_vectors_of_rfc_7616(algorithm, response):
    fields = {
        "username": "Mufasa",
        "realm": "http-auth@example.org",
        "uri": "/dir/index.html",
        "algorithm": algorithm,
        "nonce": "7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v",
        "nc": "00000001",
        "cnonce": "f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ",
        "qop": "auth",
    }

    assert compute_response(fields, "Circle of Life", "GET", b"") == response


def test_srv_weights_share_the_load():
    rng, records = (
        Random(1),
        [Srv(2, 100, 1, "spare"), Srv(1, 10, 1, "small"), Srv(1, 30, 1, "large")],
    )

    orders = [[record.host for record in in_srv_order(records, rng)] for _ in range(2000)]

    assert {order[2] for order in orders} == {"spare"}
    assert sum(order[0] == "large" for order in orders) / 2000 == pytest.approx(0.75, abs=0.03)
