"""Requests to a TURN server under long-term credentials (RFC 5389 §10.2)."""

import base64
import hmac
import unicodedata
from collections.abc import Callable

from ice.address import Address
from ice.config import TurnServer
from ice.environment import Environment
from ice.stun.message import Attribute, Class, Method, StunMessage, long_term_key
from ice.stun.transaction import ONCE, PERSISTENT, STANDARD, StunTransaction, StunTransactions
from ice.turn.link import Link

SECRET_LIFETIME = 24 * 3600
MAX_CHALLENGES = 4  # for each request, not for the allocation: a long call meets many
MAX_TEXT = 763  # bytes of a REALM or NONCE (§15.7, §15.8)

Done = Callable[[StunMessage | None], None]


def credentials(server: TurnServer, now: float) -> tuple[str, str]:
    """The user name and password to use at a server.

    From a shared secret they are derived as in the "TURN REST API", which coturn implements.
    """
    user = unicodedata.normalize("NFKC", server.user)  # §15.3
    if not server.secret:
        return user, server.password
    name = f"{int(now) + SECRET_LIFETIME}:{user or 'sipua'}"
    return name, base64.b64encode(
        hmac.digest(server.secret.encode(), name.encode(), "sha1")
    ).decode()


class TurnClient:
    """Sends requests to one TURN server, and repeats them with credentials when challenged."""

    def __init__(self, env: Environment, server: TurnServer, address: Address, link: Link) -> None:
        self.link = link
        self.heard = False
        self._env = env
        self._address = address
        name, self._password = credentials(server, env.unix_time())
        self._name = name.encode()
        self._challenge: dict[int, bytes] = {}
        self._key: bytes | None = None
        self._transactions = StunTransactions(env.clock, lambda data, _: link.send(data))

    def request(
        self,
        method: Method,
        attributes: dict[int, bytes],
        done: Done,
        peer: Address | None = None,
        challenges: int = 0,
    ) -> None:
        message = StunMessage(method, Class.REQUEST, self._env.rng.randbytes(12), dict(attributes))
        if peer:
            message.set_address(Attribute.XOR_PEER_ADDRESS, peer)
        message.attributes |= self._challenge
        signed = self._key is not None

        def answered(response: StunMessage | None, _source: Address) -> None:
            code = response.error_code if response else None
            self.heard |= response is not None
            again = (code == 438 or (code == 401 and not signed)) and challenges < MAX_CHALLENGES
            if response and again and self._accept_challenge(response):
                self.request(method, attributes, done, peer, challenges + 1)
            else:
                done(response)

        StunTransaction(
            self._transactions,
            message,
            self._address,
            answered,
            key=self._key,
            schedule=ONCE if self.link.reliable else PERSISTENT if self.heard else STANDARD,
            # A server that rejects our key cannot sign its error with it.
            on_unsigned_error=lambda _: True,
        )

    def receive(self, response: StunMessage) -> None:
        self._transactions.receive(response, self._address)

    def cancel_requests(self) -> None:
        self._transactions.cancel()

    def close(self) -> None:
        self.cancel_requests()
        self.link.close()

    def _accept_challenge(self, response: StunMessage) -> bool:
        realm = response.attributes.get(Attribute.REALM, self._challenge.get(Attribute.REALM))
        nonce = response.attributes.get(Attribute.NONCE)
        if realm is None or nonce is None or not self._name:
            return False
        if max(len(realm), len(nonce)) > MAX_TEXT:
            return False
        self._challenge = {
            Attribute.USERNAME: self._name,
            Attribute.REALM: realm,
            Attribute.NONCE: nonce,
        }
        self._key = long_term_key(self._name, realm, self._password)
        return True
