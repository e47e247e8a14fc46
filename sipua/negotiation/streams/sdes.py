"""Reads and writes `a=crypto` lines, which carry SRTP's keys in the SDP (SDES, RFC 4568)."""

import base64
import re
from dataclasses import dataclass, field
from random import Random

from rtp.srtp import SUITES, MasterKey, Suite
from sdp import Media

MAX_KEYS = 16
MAX_MKI_SIZE = 128  # bytes (§6.1)
MAX_LIFETIME = 2**48  # packets (§6.2)

_LINE = re.compile(r"([0-9]{1,9})\s+(\S+)\s+(\S+)(.*)")
_KEY = re.compile(r"inline:([A-Za-z0-9+/]+)=*(?:\|([^|:]*))?(?:\|([^|]*:[^|]*))?", re.IGNORECASE)
_LIFETIME = re.compile(r"2\^([0-9]{1,2})|([0-9]{1,15})")
_MKI = re.compile(r"([0-9]{1,309}):([0-9]{1,3})")
_NAME = re.compile(r"[A-Z][A-Z0-9_]{0,29}")  # It is too short to be a key, so it may be logged.
# Every peer has the first suite. baresip 1.0 takes the first line's key for any suite.
_OFFERED = ("AES_CM_128_HMAC_SHA1_80", "AEAD_AES_128_GCM")


class _UnusableError(Exception):
    """Says what is wrong with a line, in words that never include its key."""


@dataclass(frozen=True, slots=True)
class Crypto:
    """One `a=crypto` line. Its keys protect what its author sends. Ours have one, with no MKI."""

    tag: int
    suite: Suite
    keys: tuple[MasterKey, ...] = field(repr=False)

    @classmethod
    def generate(cls, tag: int, suite: Suite, rng: Random) -> "Crypto":
        return cls(tag, suite, (MasterKey(rng.randbytes(suite.key_size + suite.salt_size)),))

    def encode(self) -> str:
        key = base64.b64encode(self.keys[0].secret).decode()
        return f"{self.tag} {self.suite.sdes_name} inline:{key}"


def fresh_offer(rng: Random) -> list[Crypto]:
    """Make a line with a new key for each suite that we offer."""
    suites = [suite for name in _OFFERED for suite in SUITES if suite.sdes_name == name]
    return [Crypto.generate(tag, suite, rng) for tag, suite in enumerate(suites, 1)]


def read_lines(media: Media) -> tuple[list[Crypto], list[str]]:
    """Return the lines that we can use, best first, and what is wrong with each of the others."""
    usable, problems = [], []
    for value in media.attributes("crypto"):
        try:
            usable.append(_read_line(value))
        except _UnusableError as error:
            problems.append(str(error))
    return sorted(usable, key=lambda crypto: SUITES.index(crypto.suite)), problems


def _read_line(value: str) -> Crypto:
    match = _LINE.fullmatch(value.strip().replace("; ", ";"))
    if match is None:
        raise _UnusableError("a line is malformed")
    suite = next((s for s in SUITES if s.sdes_name == match[2].upper()), None)
    if suite is None:
        raise _UnusableError(f"the suite {_name(match[2])} is not supported")
    keys = tuple(_read_key(text, suite) for text in match[3].rstrip(";").split(";"))
    if len(keys) > MAX_KEYS:
        raise _UnusableError(f"a line has more than {MAX_KEYS} keys")
    mkis = {key.mki for key in keys}
    if len(mkis) < len(keys) or len(set(map(len, mkis))) > 1:
        raise _UnusableError("several keys need different MKIs of one length")
    for parameter in match[4].upper().split():
        # §6.3.7: a parameter must be obeyed unless it begins with a dash. WSH is only a hint,
        # and the FEC parameters apply to a payload format that we never accept.
        harmless = parameter.startswith(("-", "WSH=", "FEC_ORDER=", "FEC_KEY="))
        if not harmless and parameter != "KDR=0":
            name = _name(parameter.partition("=")[0])
            raise _UnusableError(f"the session parameter {name} is not supported")
    return Crypto(int(match[1]), suite, keys)


def _read_key(text: str, suite: Suite) -> MasterKey:
    """Read `inline:key|lifetime|MKI:length`, whose last two parts are optional (§6.1)."""
    match = _KEY.fullmatch(text)
    if match is None:
        raise _UnusableError("a key is not of the form inline:key|lifetime|MKI:length")
    size = suite.key_size + suite.salt_size
    if len(match[1]) != (4 * size + 2) // 3:
        raise _UnusableError(f"a key for {suite.sdes_name} does not have {size} bytes")
    if match[2]:
        _check_lifetime(match[2])
    return MasterKey(base64.b64decode(match[1] + "=="), _read_mki(match[3]) if match[3] else b"")


def _check_lifetime(text: str) -> None:
    """It is the sender's job to change keys in time, so we do not count packets against it."""
    match = _LIFETIME.fullmatch(text)
    if not match or not 0 < (2 ** int(match[1]) if match[1] else int(match[2])) <= MAX_LIFETIME:
        raise _UnusableError("a key's lifetime is not between 1 and 2^48 packets")


def _read_mki(text: str) -> bytes:
    match = _MKI.fullmatch(text)
    if not match or not 0 < int(match[2]) <= MAX_MKI_SIZE or int(match[1]) >> 8 * int(match[2]):
        raise _UnusableError(f"an MKI is not a number that fits its 1 to {MAX_MKI_SIZE} bytes")
    return int(match[1]).to_bytes(int(match[2]))


def _name(text: str) -> str:
    return text.upper() if _NAME.fullmatch(text.upper()) else "(unreadable)"
