"""The wire format, against the vectors of RFC 5769 (R. Denis-Courmont) and libnice's packets."""

import json
from random import Random

import pytest

from ice.stun.message import Attribute, Class, Method, StunError, StunMessage, long_term_key
from tests.shared import shared

KEY = b"VOkJxbRl1RmTxUk/WvJxBt"
REQUEST = bytes.fromhex(
    "000100582112a442b7e7a701bc34d686fa87dfae802200105354554e207465737420636c69656e74002400046e0001ff"
    "80290008932ff9b151263b36000600096576746a3a68367659202020000800149aeaa70cbfd8cb56781ef2b5b2d3f249"
    "c1b571a280280004e57a3bcf"
)
RESPONSE_4 = bytes.fromhex(
    "0101003c2112a442b7e7a701bc34d686fa87dfae8022000b7465737420766563746f7220002000080001a147e112a643"
    "000800142b91f599fd9e90c38c7489f92af9ba53f06be7d780280004c07d4c96"
)
RESPONSE_6 = bytes.fromhex(
    "010100482112a442b7e7a701bc34d686fa87dfae8022000b7465737420766563746f7220002000140002a1470113a9fa"
    "a5d3f179bc25f4b5bed2b9d900080014a382954e4be67bf11784c97c8292c275bfe3ed4180280004c8fb0b4c"
)
LONG_TERM = bytes.fromhex(
    "000100602112a44278ad3433c6ad72c029da412e00060012e3839ee38388e383aae38383e382afe382b900000015001c"
    "662f2f3439396b39353464364f4c33346f4c39465354767936347341"
    "0014000b6578616d706c652e6f72670000080014f67024656dd64a3e02b8e0712e85c9a28ca89666"
)


def test_request_vector():
    message = StunMessage.decode(REQUEST)

    assert (message.method, message.kind) == (Method.BINDING, Class.REQUEST)
    assert message.attributes[Attribute.USERNAME] == b"evtj:h6vY"
    assert message.integer(Attribute.PRIORITY) == 0x6E0001FF
    assert message.integer(Attribute.ICE_CONTROLLED, 8) == 0x932FF9B151263B36
    assert message.verify(KEY) and not message.verify(KEY + b"x")


@pytest.mark.parametrize(
    ("data", "ip"),
    [(RESPONSE_4, "192.0.2.1"), (RESPONSE_6, "2001:db8:1234:5678:11:2233:4455:6677")],
)
def test_response_vectors(data, ip):
    message = StunMessage.decode(data)
    ours = message.success().set_address(Attribute.XOR_MAPPED_ADDRESS, (ip, 32853))

    assert message.kind is Class.SUCCESS and message.verify(KEY)
    assert message.address(Attribute.XOR_MAPPED_ADDRESS) == (ip, 32853)
    assert ours.attributes.items() <= message.attributes.items()


def test_long_term_vector_is_written_byte_for_byte():
    user, realm = "マトリックス".encode(), b"example.org"
    attributes = {
        Attribute.USERNAME: user,
        Attribute.NONCE: b"f//499k954d6OL34oL9FSTvy64sA",
        Attribute.REALM: realm,
    }
    key = long_term_key(user, realm, "The\u00adM\u00aatr\u2168")

    message = StunMessage(Method.BINDING, Class.REQUEST, LONG_TERM[8:20], attributes)

    assert message.encode(key, fingerprint=False) == LONG_TERM


def test_what_follows_the_signature_is_ignored():
    signed = StunMessage(Method.BINDING, Class.REQUEST, bytes(12)).encode(KEY, fingerprint=False)
    forged = signed[:2] + (len(signed) - 16).to_bytes(2) + signed[4:] + b"\0\x25\0\0"

    message = StunMessage.decode(forged)

    assert message.verify(KEY) and Attribute.USE_CANDIDATE not in message.attributes


def test_no_damaged_message_passes_for_whole():
    rng = Random(1)
    damaged = [REQUEST[:size] for size in range(len(REQUEST))]
    for position in range(len(REQUEST) - 8):
        damaged.append(
            REQUEST[:position]
            + bytes([REQUEST[position] ^ rng.randrange(1, 256)])
            + REQUEST[position + 1 :]
        )

    for data in damaged:
        try:
            assert not StunMessage.decode(data).verify(KEY)
        except StunError:
            continue


def test_libnice_packets_verify():
    sessions = json.loads(shared("corpus/stun/libnice.json").read_text())["sessions"]
    packets = next(session for session in sessions if session["mode"] == "rfc5245")["packets"]

    packets = [packet for packet in packets if packet["class"] != "indication"]

    assert packets
    assert all(
        StunMessage.decode(bytes.fromhex(p["hex"])).verify(bytes.fromhex(p["key_hex"]))
        for p in packets
    )
