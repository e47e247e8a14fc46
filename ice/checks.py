"""The Binding request of a connectivity check (RFC 8445 §7.1, §7.2.2)."""

from random import Random

from ice.candidate import PRFLX
from ice.description import Credentials
from ice.pair import Pair
from ice.role import Role
from ice.stun.message import Attribute, Class, Message, Method


def check_request(
    rng: Random, pair: Pair, local: Credentials, remote: Credentials, role: Role, nominate: bool
) -> Message:
    attributes: dict[int, bytes] = {
        Attribute.USERNAME: f"{remote.ufrag}:{local.ufrag}".encode(),
        Attribute.PRIORITY: pair.base.candidate.priority_as(PRFLX).to_bytes(4),
        role.attribute: role.tie_breaker.to_bytes(8),
    }
    if nominate:
        attributes[Attribute.USE_CANDIDATE] = b""
    return Message(Method.BINDING, Class.REQUEST, rng.randbytes(12), attributes)
