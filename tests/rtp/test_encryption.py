import hashlib
import time

import pytest
from cryptography import x509
from OpenSSL import SSL, crypto

from rtp import Packet
from rtp.dtls import MTU, DtlsError, Handshake, Identity
from rtp.srtp import MAX_SOURCES, SUITES, Cipher


def packet(sequence, ssrc=1):
    return Packet(0, sequence & 0xFFFF, 0, ssrc, b"audio").encode()


@pytest.mark.parametrize("suite", SUITES, ids=lambda suite: suite.sdes_name)
def test_wrap_new_ssrc_replay_and_forgery(suite):
    key = bytes(range(suite.key_size + suite.salt_size))
    sender, receiver = Cipher(suite, key, inbound=False), Cipher(suite, key, inbound=True)
    clear = [packet(n) for n in range(65530, 65540)] + [packet(n, ssrc=2) for n in range(3)]

    sent = [sender.rtp(data) for data in clear]

    assert [receiver.rtp(data) for data in sent] == clear and b"audio" not in b"".join(sent)
    assert (
        receiver.rtp(sent[-1]) is None
        and receiver.rtp(sender.rtp(packet(9, 2))[:-1] + b"?") is None
    )
    assert receiver.rtp(bytes(2000)) is None and sender.rtp(clear[-1]) is None
    assert (receiver.replays, receiver.failures) == (1, 2)


def test_sources_are_limited_and_forgeries_take_none():
    suite, key = SUITES[2], bytes(30)
    sender, other = Cipher(suite, key, inbound=False), Cipher(suite, key, inbound=False)
    receiver = Cipher(suite, key, inbound=True)

    for ssrc in range(MAX_SOURCES):
        assert receiver.rtp(packet(1, MAX_SOURCES + ssrc) + bytes(10)) is None
        assert receiver.rtp(sender.rtp(packet(1, ssrc)))

    assert receiver.rtp(other.rtp(packet(1, MAX_SOURCES))) is None
    assert receiver.rtp(sender.rtp(packet(2, 0))) == packet(2, 0)


def shake(wrong_side=None, lose=()):
    identities, wires, sent = [Identity(time.time()) for _ in range(3)], ([], []), []
    sides = [
        Handshake(
            identities[n],
            [identities[2 if wrong_side == n else 1 - n].fingerprint],
            wires[1 - n].append,
            client=n == 0,
        )
        for n in (0, 1)
    ]
    sides[0].advance()
    while not all(side.ciphers for side in sides):
        if not any(wires):
            time.sleep(
                min(side.timeout for side in sides if side.timeout is not None)
            )  # OpenSSL's own clock
            for side in sides:
                side.advance()
        for side, wire in zip(sides, wires, strict=True):
            while wire:
                sent.append(data := wire.pop(0))
                if len(sent) not in lose:
                    side.advance(data)
    return sides, sent


@pytest.mark.parametrize(
    "lose", [(), (1,), (4,)], ids=["whole", "first flight lost", "last flight lost"]
)
def test_dtls_yields_matching_keys(lose):
    (client, server), sent = shake(lose=lose)

    assert server.ciphers[1].rtp(client.ciphers[0].rtp(packet(1))) == packet(1)
    assert client.ciphers[1].rtp(server.ciphers[0].rtp(packet(2))) == packet(2)
    assert max(map(len, sent)) <= MTU and len(sent) >= 4 + len(lose)


@pytest.mark.parametrize("side", [0, 1])
def test_dtls_refuses_another_certificate(side):
    with pytest.raises(DtlsError, match="fingerprint"):
        shake(wrong_side=side)


def unread(handshake):
    return SSL._lib.BIO_read(handshake._ssl._into_ssl, SSL._ffi.new("char[]", 1), 1) > 0


@pytest.mark.parametrize("closed", [False, True])
def test_dtls_after_the_handshake_does_not_pile_up(closed):
    (client, server), _ = shake()
    for _ in range(20):
        client._ssl.send(b"one record")
        client._ssl.send(b"and another")
        server.advance(client._ssl.bio_read(MTU))
    if closed:
        client._ssl.shutdown()
        server.advance(alert := client._ssl.bio_read(MTU))
        server.advance(alert)

    assert not unread(server)
    assert server.ciphers[1].rtp(client.ciphers[0].rtp(packet(1))) == packet(1)


def test_dtls_takes_a_certificate_with_serial_number_0(monkeypatch):
    """FreeSWITCH makes those. cryptography warns when it parses one, which fails a test here."""
    monkeypatch.setattr(x509, "random_serial_number", lambda: 1)
    ours, theirs = Identity(time.time()), Identity(time.time())
    der = crypto.dump_certificate(
        crypto.FILETYPE_ASN1, SSL.Connection(theirs.context).get_certificate()
    ).replace(bytes.fromhex("a003020102020101"), bytes.fromhex("a003020102020100"))
    certificate = crypto.load_certificate(crypto.FILETYPE_ASN1, der)
    SSL._lib.SSL_CTX_use_certificate(theirs.context._context, certificate._x509)
    fingerprint, to_us, to_them = f"sha-256 {hashlib.sha256(der).digest().hex(':')}", [], []
    client = Handshake(ours, [fingerprint], to_them.append, client=True)
    server = Handshake(theirs, [ours.fingerprint], to_us.append, client=False)

    client.advance()
    while to_us or to_them:
        (client if to_us else server).advance((to_us or to_them).pop(0))

    assert bytes.fromhex("a003020102020100") in der and client.ciphers and server.ciphers
