"""The DTLS handshake that yields SRTP keys (RFC 5764), on OpenSSL's memory buffers."""

import hashlib
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from OpenSSL import SSL, crypto

from rtp.srtp import SUITES, Cipher

MTU = 1200
HASHES = ("sha-512", "sha-384", "sha-256", "sha-224", "sha-1")  # strongest first
_DTLS_1_2 = 0xFEFD  # 1.3 hides the record lengths by which flights are cut into datagrams
_RECORD_HEADER = 13


class DtlsError(Exception):
    """The handshake has failed. The message says why."""


class Identity:
    """A self-signed certificate. Trust comes from its fingerprint in the SDP (RFC 5763 §5)."""

    def __init__(self, unix_time: float) -> None:
        key = ec.generate_private_key(ec.SECP256R1())
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "sipua")])
        now = datetime.fromtimestamp(unix_time, UTC)
        certificate = (
            x509.CertificateBuilder()
            .subject_name(name)
            .issuer_name(name)
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - timedelta(days=1))
            .not_valid_after(now + timedelta(days=365))
            .sign(key, hashes.SHA256())
        )
        der = certificate.public_bytes(serialization.Encoding.DER)
        self.fingerprint = f"sha-256 {_digest(der, 'sha-256').hex(':').upper()}"
        self.context = context = SSL.Context(SSL.DTLS_METHOD)
        context.set_max_proto_version(_DTLS_1_2)
        context.set_options(SSL.OP_NO_QUERY_MTU | SSL.OP_NO_TICKET | SSL.OP_NO_RENEGOTIATION)
        context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
        context.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT, lambda *_: True)
        context.use_certificate(certificate)
        context.use_privatekey(key)
        context.set_tlsext_use_srtp(":".join(suite.dtls_name for suite in SUITES).encode())


class Handshake:
    """One DTLS handshake, which sends its datagrams by `send` and is driven by `advance`.

    `ciphers` becomes (outbound, inbound) once the peer has shown a certificate with one of
    `fingerprints`. `advance` raises DtlsError when the handshake cannot succeed.
    """

    def __init__(
        self,
        identity: Identity,
        fingerprints: Sequence[str],
        send: Callable[[bytes], object],
        *,
        client: bool,
    ) -> None:
        self.ciphers: tuple[Cipher, Cipher] | None = None
        self.client = client
        self._fingerprints = fingerprints
        self._send = send
        self._closed = False
        self._ssl = SSL.Connection(identity.context)
        self._ssl.set_ciphertext_mtu(MTU)
        if client:
            self._ssl.set_connect_state()
        else:
            self._ssl.set_accept_state()

    @property
    def timeout(self) -> float | None:
        """Seconds until `advance` is due. OpenSSL counts them on the real clock."""
        return None if self.ciphers else self._ssl.DTLSv1_get_timeout()

    def advance(self, data: bytes = b"") -> None:
        """Start, take a datagram, or retransmit."""
        if self._closed:  # OpenSSL reads no more, so datagrams would pile up in its buffer
            return
        try:
            if data:
                self._ssl.bio_write(data)
            else:
                self._ssl.DTLSv1_handle_timeout()
            if self.ciphers:
                # This repeats our last flight if it was lost. It takes a record at a time.
                while self._ssl.recv(MTU):
                    pass
            else:
                self._ssl.do_handshake()
                self._finish()
        except SSL.WantReadError:
            pass
        except SSL.Error as error:
            self._closed = True
            if not self.ciphers:
                raise DtlsError(f"the DTLS handshake failed: {_reason(error)}") from None
        finally:
            self._flush()

    def _finish(self) -> None:
        certificate = self._ssl.get_peer_certificate()
        # It is hashed and never parsed: cryptography objects to FreeSWITCH's serial number of 0.
        der = certificate and crypto.dump_certificate(crypto.FILETYPE_ASN1, certificate)
        if not der or not _matches(der, self._fingerprints):
            raise DtlsError("the peer's certificate does not have the fingerprint of its SDP")
        selected = self._ssl.get_selected_srtp_profile().decode()
        suite = next((suite for suite in SUITES if suite.dtls_name == selected), None)
        if suite is None:
            raise DtlsError("the peer has no SRTP profile in common with us")
        key, salt = suite.key_size, suite.salt_size
        material = self._ssl.export_keying_material(b"EXTRACTOR-dtls_srtp", 2 * (key + salt))
        clients = material[:key] + material[2 * key : 2 * key + salt]  # RFC 5764 §4.2
        servers = material[key : 2 * key] + material[2 * key + salt :]
        ours, theirs = (clients, servers) if self.client else (servers, clients)
        self.ciphers = Cipher(suite, ours, inbound=False), Cipher(suite, theirs, inbound=True)

    def _flush(self) -> None:
        """Send the records that OpenSSL has written, in datagrams that fit the MTU."""
        try:
            records = self._ssl.bio_read(65536)
        except SSL.WantReadError:
            return
        datagram = b""
        while records:
            size = _RECORD_HEADER + int.from_bytes(records[11:_RECORD_HEADER])
            if datagram and len(datagram) + size > MTU:
                self._send(datagram)
                datagram = b""
            datagram, records = datagram + records[:size], records[size:]
        self._send(datagram)


def _digest(der: bytes, name: str) -> bytes:
    return hashlib.new(name.replace("-", ""), der).digest()


def _matches(der: bytes, fingerprints: Sequence[str]) -> bool:
    """Whether the certificate has a fingerprint of the strongest hash given (RFC 8122 §5.1)."""
    given = [fingerprint.lower().split() for fingerprint in fingerprints]
    name = next((name for name in HASHES if any(words[:1] == [name] for words in given)), None)
    return name is not None and [name, _digest(der, name).hex(":")] in given


def _reason(error: SSL.Error) -> str:
    if isinstance(error, SSL.ZeroReturnError):
        return "the peer closed it"
    queue = error.args[0] if error.args else None
    return ", ".join(entry[-1] for entry in queue) if isinstance(queue, list) else str(error)
