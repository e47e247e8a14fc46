"""`a=crypto` lines (RFC 4568)."""

import base64
import binascii
import re
from dataclasses import dataclass, field
from random import Random

from rtp.srtp import SUITES, Suite
from sdp import Media

# A lifetime may follow the key. An MKI, or a second key, may not: libsrtp would need them.
_CRYPTO = re.compile(r"([0-9]{1,9})\s+(\w+)\s+inline:([A-Za-z0-9+/]+)=*(?:\|[0-9^]+)?((?:\s+\S+)*)")
# The one that everybody has goes first: baresip 1.0 takes the first line's key for any suite.
_OFFERED = ("AES_CM_128_HMAC_SHA1_80", "AEAD_AES_128_GCM")


@dataclass(frozen=True, slots=True)
class Crypto:
    tag: int
    suite: Suite
    key: bytes = field(repr=False)

    @classmethod
    def generate(cls, tag: int, suite: Suite, rng: Random) -> "Crypto":
        return cls(tag, suite, rng.randbytes(suite.key_size + suite.salt_size))

    def encode(self) -> str:
        return f"{self.tag} {self.suite.sdes_name} inline:{base64.b64encode(self.key).decode()}"


def fresh_offer(rng: Random) -> list[Crypto]:
    suites = [suite for name in _OFFERED for suite in SUITES if suite.sdes_name == name]
    return [Crypto.generate(tag, suite, rng) for tag, suite in enumerate(suites, 1)]


def usable_lines(media: Media) -> list[Crypto]:
    """Best first."""
    found = []
    for match in filter(None, map(_CRYPTO.fullmatch, media.attributes("crypto"))):
        suite = next((s for s in SUITES if s.sdes_name == match[2].upper()), None)
        try:
            key = base64.b64decode(match[3] + "==")
        except binascii.Error:
            continue
        # §6.3.7: a parameter must be obeyed unless it begins with a dash. WSH is only a hint.
        obeyed = all(word.startswith(("-", "WSH=")) or word == "KDR=0" for word in match[4].split())
        if suite and obeyed and len(key) == suite.key_size + suite.salt_size:
            found.append(Crypto(int(match[1]), suite, key))
    return sorted(found, key=lambda crypto: SUITES.index(crypto.suite))
