"""The STUN wire format (RFC 5389 §6, §15), with the attributes of TURN and ICE."""

import hashlib
import hmac
import stringprep
import struct
import unicodedata
import zlib
from dataclasses import dataclass, field
from enum import IntEnum
from ipaddress import ip_address

from ice.address import Address, parse_ip

COOKIE = b"\x21\x12\xa4\x42"
HEADER_SIZE = 20
_FINGERPRINT_MASK = 0x5354554E
_PAIR = struct.Struct("!HH")


class StunError(ValueError):
    """The bytes are not a STUN message."""


class Class(IntEnum):
    REQUEST = 0x000
    INDICATION = 0x010
    SUCCESS = 0x100
    ERROR = 0x110


class Method(IntEnum):
    BINDING = 1
    ALLOCATE = 3
    REFRESH = 4
    SEND = 6
    DATA = 7
    CREATE_PERMISSION = 8
    CHANNEL_BIND = 9


class Attribute(IntEnum):
    MAPPED_ADDRESS = 0x0001
    USERNAME = 0x0006
    MESSAGE_INTEGRITY = 0x0008
    ERROR_CODE = 0x0009
    UNKNOWN_ATTRIBUTES = 0x000A
    CHANNEL_NUMBER = 0x000C
    LIFETIME = 0x000D
    XOR_PEER_ADDRESS = 0x0012
    DATA = 0x0013
    REALM = 0x0014
    NONCE = 0x0015
    XOR_RELAYED_ADDRESS = 0x0016
    REQUESTED_ADDRESS_FAMILY = 0x0017
    REQUESTED_TRANSPORT = 0x0019
    XOR_MAPPED_ADDRESS = 0x0020
    PRIORITY = 0x0024
    USE_CANDIDATE = 0x0025
    ALTERNATE_SERVER = 0x8023
    FINGERPRINT = 0x8028
    ICE_CONTROLLED = 0x8029
    ICE_CONTROLLING = 0x802A


_KNOWN = frozenset(Attribute)
_XORED = (Attribute.XOR_MAPPED_ADDRESS, Attribute.XOR_PEER_ADDRESS, Attribute.XOR_RELAYED_ADDRESS)


def is_stun(data: bytes) -> bool:
    """Whether a packet is STUN, by its first byte (RFC 7983 §7) and the magic cookie."""
    return data[4:8] == COOKIE and data[0] < 4


@dataclass(slots=True)
class StunMessage:
    """A STUN message, with its attributes as raw bytes.

    `integer` and `address` decode an attribute, and return None if it is absent or malformed.
    """

    method: int
    kind: Class
    transaction_id: bytes
    attributes: dict[int, bytes] = field(default_factory=dict)
    cookie: bytes = COOKIE  # in RFC 3489, the first part of the transaction ID
    signed: bytes = field(default=b"", repr=False, compare=False)  # what came before the signature

    @classmethod
    def decode(cls, data: bytes, *, classic: bool = False) -> "StunMessage":
        if len(data) < HEADER_SIZE or not (data[0] < 4 if classic else is_stun(data)):
            raise StunError("no STUN header")
        kind, length = _PAIR.unpack_from(data)
        if length % 4 or length != len(data) - HEADER_SIZE:
            raise StunError("the length field does not fit the message")
        message = cls(kind & ~Class.ERROR, Class(kind & Class.ERROR), data[8:HEADER_SIZE])
        message.cookie, offset = data[4:8], HEADER_SIZE
        while offset < len(data):
            name, size = _PAIR.unpack_from(data, offset)
            end = offset + 4 + size
            if end > len(data):
                raise StunError("an attribute runs past the end")
            value = data[offset + 4 : end]
            if name == Attribute.FINGERPRINT:
                if end != len(data) or value != fingerprint_of(data[:offset]):
                    raise StunError("wrong FINGERPRINT")
                message.attributes[name] = value
            elif not message.signed:  # §15.4: what follows the signature is not covered by it
                message.attributes.setdefault(name, value)
                if name == Attribute.MESSAGE_INTEGRITY:
                    message.signed = data[:offset]
            offset = end + -size % 4
        return message

    def encode(self, key: bytes | None = None, *, fingerprint: bool = True) -> bytes:
        body = b"".join(_attribute(name, value) for name, value in self.attributes.items())
        header = _PAIR.pack(self.method | self.kind, len(body)) + self.cookie + self.transaction_id
        data = header + body
        if key is not None:
            data = _with_longer_length(data, 24)
            data += _attribute(Attribute.MESSAGE_INTEGRITY, hmac.digest(key, data, "sha1"))
        if fingerprint:
            data = _with_longer_length(data, 8)
            data += _attribute(Attribute.FINGERPRINT, fingerprint_of(data))
        return data

    def verify(self, key: bytes) -> bool:
        """Whether the decoded message carries a MESSAGE-INTEGRITY made with `key`."""
        return bool(self.signed) and hmac.compare_digest(
            hmac.digest(key, _with_longer_length(self.signed, 24), "sha1"),
            self.attributes[Attribute.MESSAGE_INTEGRITY],
        )

    def unknown_attributes(self) -> list[int]:
        """The comprehension-required attributes that we do not know (§7.3)."""
        return [name for name in self.attributes if name < 0x8000 and name not in _KNOWN]

    def success(self) -> "StunMessage":
        return StunMessage(self.method, Class.SUCCESS, self.transaction_id, {}, self.cookie)

    def failure(self, code: int, reason: str) -> "StunMessage":
        value = bytes((0, 0, code // 100, code % 100)) + reason.encode()
        return StunMessage(
            self.method,
            Class.ERROR,
            self.transaction_id,
            {Attribute.ERROR_CODE: value},
            self.cookie,
        )

    @property
    def error_code(self) -> int | None:
        if self.kind is not Class.ERROR:
            return None
        value = self.attributes.get(Attribute.ERROR_CODE, b"")
        return (value[2] & 7) * 100 + value[3] if len(value) >= 4 else 0

    @property
    def error(self) -> str:
        """Code and reason phrase, safe to show."""
        reason = self.attributes.get(Attribute.ERROR_CODE, b"")[4:132].decode(errors="replace")
        return f"{self.error_code} {''.join(filter(str.isprintable, reason))}".strip()

    def integer(self, name: Attribute, size: int = 4) -> int | None:
        value = self.attributes.get(name, b"")
        return int.from_bytes(value) if len(value) == size else None

    def address(self, name: Attribute) -> Address | None:
        value = self.attributes.get(name, b"")
        if (len(value), value[1:2]) not in ((8, b"\x01"), (20, b"\x02")):
            return None
        value = self._mask(name, value[2:])
        ip = ".".join(map(str, value[2:])) if len(value) == 6 else str(ip_address(value[2:]))
        return ip, int.from_bytes(value[:2])

    def set_address(self, name: int, address: Address) -> "StunMessage":
        ip = parse_ip(address[0]) or ip_address(address[0].partition("%")[0])
        prefix = b"\0\x01" if ip.version == 4 else b"\0\x02"
        self.attributes[name] = prefix + self._mask(name, address[1].to_bytes(2) + ip.packed)
        return self

    def _mask(self, name: int, port_and_ip: bytes) -> bytes:
        if name not in _XORED:
            return port_and_ip
        size = len(port_and_ip)
        mask = (COOKIE[:2] + COOKIE + self.transaction_id)[:size]
        return (int.from_bytes(port_and_ip) ^ int.from_bytes(mask)).to_bytes(size)


def long_term_key(username: bytes, realm: bytes, password: str) -> bytes:
    """Derive the key of long-term credentials (§15.4).

    Of SASLprep, the mapping and normalisation steps are applied to the password.
    """
    mapped = "".join(
        " " if stringprep.in_table_c12(c) else c for c in password if not stringprep.in_table_b1(c)
    )
    prepared = unicodedata.normalize("NFKC", mapped).encode()
    return hashlib.md5(b":".join((username, realm, prepared))).digest()


def _attribute(name: int, value: bytes) -> bytes:
    return _PAIR.pack(name, len(value)) + value + bytes(-len(value) % 4)


def _with_longer_length(data: bytes, more: int) -> bytes:
    """Make the length field count an attribute that is about to be appended."""
    return data[:2] + (len(data) - HEADER_SIZE + more).to_bytes(2) + data[4:]


def fingerprint_of(data: bytes) -> bytes:
    return (zlib.crc32(data) ^ _FINGERPRINT_MASK).to_bytes(4)
