"""Digest authentication of our own users, as a server (RFC 3261 §22.2, §22.4)."""

import hmac
from collections import OrderedDict

from ice.environment import Environment
from sipua.config import Config
from sipua.net.refusal import Grounds
from sipua.net.stack import Received
from sipua.sip.digest import compute_response, parse_digest
from sipua.sip.fields import quote
from sipua.sip.lenient import read_uri
from sipua.sip.message import Request

NONCE_LIFE = 300
MAX_REMEMBERED = 100_000  # answers that must not be played again, and addresses that have guessed
MAX_GUESSES = 10  # from one address, in `GUESS_PERIOD`
GUESS_PERIOD = 60.0
_NEEDED = {"username", "realm", "nonce", "uri", "response", "qop", "nc", "cnonce"}


class Challenger:
    """Challenges requests, and checks the answers against our users' passwords.

    A nonce is signed and holds for one source address, so no nonce has to be stored. Only MD5 is
    offered, because baresip and JsSIP give up when a challenge names another algorithm.
    """

    def __init__(self, env: Environment, config: Config) -> None:
        self._clock = env.clock
        self._key = b""
        self._rng = env.rng
        self._used: OrderedDict[str, int] = OrderedDict()  # by answer, when its nonce was made
        self._oldest = -1  # nonces up to this time are no longer remembered
        self._guesses: OrderedDict[str, tuple[float, int]] = OrderedDict()
        self.reconfigure(config)

    def reconfigure(self, config: Config) -> None:
        """Check against these users. Nonces stay good, and wrong guesses stay counted."""
        self._realm = config.sip.realm
        self._passwords = {user.name: user.password for user in config.users}
        self._numbers = {user.number for user in config.users}
        if config.users and not self._key:
            self._key = self._rng.randbytes(32)

    def fingerprint(self, user: str) -> str | None:
        """What changes when the user's password does, and is None for one who is not ours."""
        if (password := self._passwords.get(user)) is None:
            return None
        return hmac.digest(_octets(password), _octets(user), "sha256")[:4].hex()

    def is_user(self, name: str) -> bool:
        """Whether this is the name or number of one of our users."""
        return name in self._passwords or name in self._numbers

    def user_of(self, received: Received, grounds: Grounds | None) -> str | None:
        """Return the user who has sent the request. If that is not proved, answer it here.

        `grounds` are reported if the request is challenged for having no credentials.
        """
        request, source = received.request, received.flow.target.ip
        answers = filter(None, map(parse_digest, request.get_all("authorization")))
        fields = next((f for f in answers if f.get("realm") == self._realm), {})
        made = self._time_of(fields["nonce"], source) if fields.keys() >= _NEEDED else None
        if made is None:
            self._challenge(received, grounds, stale=fields.keys() >= _NEEDED)
        elif self._wrong_guesses(source) >= MAX_GUESSES:
            received.respond(403, warning="too many wrong passwords from this address")
        elif not self._is_right(fields, request):
            self._challenge(received, self._count_guess(source, fields["username"]), stale=False)
        elif not self._is_fresh(fields["response"].lower(), made):
            self._challenge(received, None, stale=True)
        else:
            return fields["username"]
        return None

    def _challenge(self, received: Received, grounds: Grounds | None, *, stale: bool) -> None:
        stem = f"{int(self._clock.time()):x}.{self._rng.getrandbits(48):x}"
        nonce = f"{stem}.{self._signature(stem, received.flow.target.ip)}"
        value = f'Digest realm={quote(self._realm)}, nonce="{nonce}", algorithm=MD5, qop="auth"'
        received.respond(
            401, [("WWW-Authenticate", value + ", stale=true" * stale)], grounds=grounds
        )

    def _signature(self, stem: str, source: str) -> str:
        return hmac.digest(self._key, _octets(f"{stem} {source}"), "sha256")[:12].hex()

    def _time_of(self, nonce: str, source: str) -> int | None:
        """When we made this nonce, or None if we did not make it for this source."""
        stem, _, signature = nonce.rpartition(".")
        if not hmac.compare_digest(_octets(signature), _octets(self._signature(stem, source))):
            return None
        return int(stem.partition(".")[0], 16)

    def _is_right(self, fields: dict[str, str], request: Request) -> bool:
        try:
            signed_user = read_uri(fields["uri"])[0].name
        except ValueError:
            return False
        if signed_user not in ("", request.uri.name):  # the answer was made for another number
            return False
        password = self._passwords.get(fields["username"])
        md5 = fields | {"algorithm": "MD5"}
        right = compute_response(md5, password or "", request.method, request.body)
        matches = hmac.compare_digest(_octets(fields["response"].lower()), right.encode())
        return matches and password is not None

    def _is_fresh(self, answer: str, made: int) -> bool:
        """Whether the nonce is recent and the answer is no replay. The answer is remembered."""
        expired = self._clock.time() - NONCE_LIFE
        if made < expired or made <= self._oldest or answer in self._used:
            return False
        self._used[answer] = made
        while len(self._used) > MAX_REMEMBERED or next(iter(self._used.values())) < expired:
            self._oldest = max(self._oldest, self._used.popitem(last=False)[1])
        return True

    def _wrong_guesses(self, source: str) -> int:
        since, count = self._guesses.get(source, (0.0, 0))
        return count if self._clock.time() - since < GUESS_PERIOD else 0

    def _count_guess(self, source: str, name: str) -> Grounds | None:
        """Return grounds to report for an address's first wrong guess, and for its last."""
        count = self._wrong_guesses(source) + 1
        since = self._guesses.pop(source)[0] if count > 1 else self._clock.time()
        self._guesses[source] = since, count
        if len(self._guesses) > MAX_REMEMBERED:
            self._guesses.popitem(last=False)
        if count not in (1, MAX_GUESSES):
            return None
        words = f"{source} gave a wrong name or password as {name[:60]!r}"
        shut_out = ", and is shut out for up to a minute" * (count == MAX_GUESSES)
        key = "user.password" if name in self._passwords else "user.name"
        return Grounds("wrong-password", words + shut_out, key)


def _octets(text: str) -> bytes:
    return text.encode(errors="surrogateescape")
