"""The packet that keeps a NAT's binding alive, and asks for no answer (RFC 8445 §11)."""

from random import Random

from ice.stun.message import Class, Method, StunMessage

TR = 15.0  # seconds between keepalives: the timer Tr


def keepalive(rng: Random) -> bytes:
    return StunMessage(Method.BINDING, Class.INDICATION, rng.randbytes(12)).encode()
