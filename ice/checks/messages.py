"""The STUN messages of connectivity checks and their responses (RFC 8445 §7.1 to §7.3)."""

from enum import Enum, auto
from random import Random

from ice.address import Address
from ice.candidate import PRFLX, priority_as
from ice.checks.pair import Pair
from ice.checks.role import Role
from ice.description import Credentials
from ice.stun.keepalive import keepalive
from ice.stun.message import Attribute, Class, Method, StunMessage
from ice.stun.transaction import StunFormat


class Fault(Enum):
    """Why a request cannot be authenticated."""

    NO_USERNAME = auto()
    UNKNOWN_USERNAME = auto()
    UNSIGNED = auto()
    WRONG_SIGNATURE = auto()


class Wire(StunFormat):
    """Builds and reads the messages of checks, in the standard format.

    Each session has one. The older dialects have subclasses with their own formats.
    """

    consent_replaces_keepalives = True

    @property
    def peer_gives_consent(self) -> bool:
        """Whether the peer can be expected to answer consent checks (RFC 7675)."""
        return True

    def decode(self, data: bytes) -> StunMessage:
        """Parse a STUN message. Raises StunError."""
        return StunMessage.decode(data)

    def check(
        self, rng: Random, pair: Pair, local: Credentials, remote: Credentials, role: Role
    ) -> StunMessage:
        return self.consent_check(rng, pair, local, remote, role)

    def consent_check(
        self, rng: Random, pair: Pair, local: Credentials, remote: Credentials, role: Role
    ) -> StunMessage:
        attributes: dict[int, bytes] = {
            Attribute.USERNAME: f"{remote.ufrag}:{local.ufrag}".encode(),
            Attribute.PRIORITY: priority_as(pair.base.candidate, PRFLX).to_bytes(4),
            role.attribute: role.tie_breaker.to_bytes(8),
        }
        return StunMessage(Method.BINDING, Class.REQUEST, rng.randbytes(12), attributes)

    def success(self, request: StunMessage, source: Address) -> StunMessage:
        return request.success().set_address(Attribute.XOR_MAPPED_ADDRESS, source)

    def failure(self, request: StunMessage, code: int, reason: str) -> StunMessage:
        return request.failure(code, reason)

    def refusal(self, request: StunMessage, fault: Fault) -> StunMessage | None:
        """The error response to a request that cannot be authenticated (RFC 5389 §10.1.2).

        A dialect may return None, to have the request dropped without a response.
        """
        if fault is Fault.NO_USERNAME or not request.signed:
            return self.failure(request, 400, "Bad Request")
        return self.failure(request, 401, "Unauthorized")

    def keepalive(self, rng: Random) -> bytes:
        return keepalive(rng)
