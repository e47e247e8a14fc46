"""MESSAGE-INTEGRITY as in RFC 3489 §11.2.8, which the dialects MS-ICE2 and draft-03 use.

Unlike in RFC 5389, the HMAC covers the header with the message's final length, and its input is
padded with zeros to a multiple of 64 bytes.
"""

import hmac
from dataclasses import replace

from ice.stun.message import Attribute, StunMessage, fingerprint_of


def padded(value: bytes, size: int = 4) -> bytes:
    return value + bytes(-len(value) % size)


def encode(message: StunMessage, key: bytes | None, *, fingerprint: bool) -> bytes:
    attributes = dict(message.attributes)
    if Attribute.USERNAME in attributes:  # in RFC 3489, an attribute's length includes its padding
        attributes[Attribute.USERNAME] = padded(attributes[Attribute.USERNAME])
    if key is None:
        return replace(message, attributes=attributes).encode(fingerprint=fingerprint)
    attributes[Attribute.MESSAGE_INTEGRITY] = bytes(20)
    data = replace(message, attributes=attributes).encode(fingerprint=fingerprint)
    end = len(data) - (8 if fingerprint else 0)
    signed = data[: end - 20] + _signature(data[: end - 24], key)
    return signed + data[end : end + 4] + fingerprint_of(signed) if fingerprint else signed


def verify(message: StunMessage, key: bytes) -> bool:
    given = message.attributes.get(Attribute.MESSAGE_INTEGRITY, b"")
    return bool(message.signed) and hmac.compare_digest(_signature(message.signed, key), given)


def _signature(text: bytes, key: bytes) -> bytes:
    return hmac.digest(key, padded(text, 64), "sha1")
