"""Digest authentication as a client (RFC 3261 §22, RFC 7616, RFC 8760)."""

import hashlib
import re
from dataclasses import dataclass
from random import Random

from sipua.sip.fields import QUOTED, quote, split, unquote
from sipua.sip.message import Request, Response

ALGORITHMS = {"MD5": "md5", "SHA-256": "sha256", "SHA-512-256": "sha512_256"}
_ANSWERS = {"WWW-Authenticate": "Authorization", "Proxy-Authenticate": "Proxy-Authorization"}
_WITHOUT_COMMA = re.compile(rf"([\w-]+=(?:{QUOTED}|[\w-]+))[ \t;]+(?=[\w-]+=)")


def parse_digest(value: str) -> dict[str, str] | None:
    """The parameters of a challenge or of credentials. None for another scheme."""
    scheme, *rest = value.split(maxsplit=1) or [""]
    if scheme.lower() != "digest" or not rest:
        return None
    items = []
    for item in split(rest[0], ","):
        start = 0
        while match := _WITHOUT_COMMA.match(item, start):  # a space or semicolon in its place
            items.append(match[1])
            start = match.end()
        items.append(item[start:])
    pairs = (item.partition("=") for item in items)
    return {name.strip().lower(): unquote(given.strip()) for name, _, given in pairs}


def compute_response(fields: dict[str, str], password: str, method: str, body: bytes) -> str:
    """The digest that proves the password, for the `fields` of an Authorization header."""
    algorithm = fields.get("algorithm", "MD5").upper()
    name = ALGORITHMS[algorithm.removesuffix("-SESS")]

    def digest(*pieces: str) -> str:
        return hashlib.new(name, ":".join(pieces).encode(errors="surrogateescape")).hexdigest()

    secret = digest(fields["username"], fields["realm"], password)
    if algorithm.endswith("-SESS"):
        secret = digest(secret, fields["nonce"], fields["cnonce"])
    request = [method, fields["uri"]]
    if fields.get("qop") == "auth-int":
        request.append(hashlib.new(name, body).hexdigest())
    protection = [fields["nc"], fields["cnonce"], fields["qop"]] if "qop" in fields else []
    return digest(secret, fields["nonce"], *protection, digest(*request))


@dataclass(slots=True)
class Challenge:
    """One challenge from a server, and how many times we have answered it."""

    header: str  # Authorization or Proxy-Authorization, whichever carries the answer
    fields: dict[str, str]
    uses: int = 0

    @property
    def key(self) -> tuple[str, str]:
        return self.header, self.fields["realm"]

    @property
    def stale(self) -> bool:
        return self.fields.get("stale", "").lower() == "true"

    def answer(self, request: Request, user: str, password: str, rng: Random) -> str:
        self.uses += 1
        fields = {"username": user, "uri": str(request.uri)}
        fields |= {k: v for k, v in self.fields.items() if k in ("realm", "nonce", "opaque")}
        if algorithm := self.fields.get("algorithm"):
            fields["algorithm"] = algorithm
        offered = [qop.strip().lower() for qop in self.fields.get("qop", "").split(",")]
        if qop := next((qop for qop in ("auth", "auth-int") if qop in offered), None):
            fields |= {"qop": qop, "nc": f"{self.uses:08x}"}
        if qop or (algorithm or "").upper().endswith("-SESS"):
            fields["cnonce"] = rng.randbytes(8).hex()
        fields["response"] = compute_response(fields, password, request.method, request.body)
        bare = ("algorithm", "qop", "nc")
        return "Digest " + ", ".join(
            f"{k}={v if k in bare else quote(v)}" for k, v in fields.items()
        )


def challenges_of(response: Response) -> list[Challenge]:
    """For each realm, the first challenge that we can answer (RFC 8760 §2.4)."""
    found: dict[tuple[str, str], Challenge] = {}
    for name, answer in _ANSWERS.items():
        for fields in filter(None, map(parse_digest, response.get_all(name))):
            algorithm = fields.get("algorithm", "MD5").upper().removesuffix("-SESS")
            if algorithm in ALGORITHMS and {"realm", "nonce"} <= fields.keys():
                found.setdefault((answer, fields["realm"]), Challenge(answer, fields))
    return list(found.values())


class Authenticator:
    """The challenges of one registration or call, which later requests answer in advance."""

    def __init__(self, user: str, password: str | None, rng: Random) -> None:
        """With None for a password it answers no challenge. An empty one is a password."""
        self._user = user
        self._password = password
        self._rng = rng
        self._challenges: dict[tuple[str, str], Challenge] = {}

    def accept(self, response: Response, answered: set[tuple[str, str]]) -> bool:
        """Whether to try again. `answered` gathers the realms that this request has answered
        afresh: only the refusal of such an answer means that the password is wrong.
        """
        challenges = challenges_of(response)
        if not challenges:
            # FreeSWITCH refuses a nonce that it has forgotten without giving a new one.
            # A request without credentials gets a proper challenge.
            answered_in_advance = bool(self._challenges) and not answered
            self._challenges.clear()
            return answered_in_advance
        if self._password is None:
            return False
        if any(c.key in answered and not c.stale for c in challenges):
            self._challenges.clear()
            return False
        answered.update(challenge.key for challenge in challenges)
        self._challenges |= {challenge.key: challenge for challenge in challenges}
        return True

    def sign(self, request: Request) -> None:
        password = self._password or ""
        for header in _ANSWERS.values():
            challenges = [c for c in self._challenges.values() if c.header == header]
            answers = (c.answer(request, self._user, password, self._rng) for c in challenges)
            request.set(header, *answers)
