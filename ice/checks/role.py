"""Who is controlling, and the repair of a conflict about it (RFC 8445 §7.3.1.1, §7.2.5.1)."""

from collections.abc import Callable
from random import Random

from ice.stun.message import Attribute, StunMessage

STUBBORN_AFTER = 1.0


class Role:
    """`fixed` is set where one side is lite, which leaves nothing to dispute."""

    def __init__(self, rng: Random, on_switch: Callable[[], None]) -> None:
        self.controlling = False
        self.fixed = False
        self.renews_tie_breaker = False
        self.tie_breaker = rng.getrandbits(64)
        self._rng = rng
        self._refusing_since: float | None = None
        self._on_switch = on_switch

    def __str__(self) -> str:
        return "controlling" if self.controlling else "controlled"

    @property
    def attribute(self) -> Attribute:
        return Attribute.ICE_CONTROLLING if self.controlling else Attribute.ICE_CONTROLLED

    def must_refuse(self, request: StunMessage, now: float) -> bool:
        """Give way to a request that claims our role, or say that it is to get a 487.

        Firefox keeps its role over a restart and ignores a 487, so in the end we give way anyway.
        """
        theirs = request.integer(self.attribute, 8)
        if theirs is None:
            self._refusing_since = None
            return False
        if self.fixed:
            return True
        if (self.tie_breaker >= theirs) == self.controlling:
            self._refusing_since = now if self._refusing_since is None else self._refusing_since
            if now - self._refusing_since < STUBBORN_AFTER:
                return True
        self._switch()
        return False

    def refused(self, was_controlling: bool) -> None:
        """A check that we sent in that role got a 487."""
        if self.controlling == was_controlling and not self.fixed:
            if self.renews_tie_breaker:
                self.tie_breaker = self._rng.getrandbits(64)
            self._switch()

    def _switch(self) -> None:
        self.controlling = not self.controlling
        self._refusing_since = None
        self._on_switch()
