"""Who is controlling, and the repair of a conflict about it (RFC 8445 §7.3.1.1, §7.2.5.1)."""

from collections.abc import Callable
from random import Random

from ice.stun.message import Attribute, Message


class Role:
    """`fixed` is set where one side is lite, which leaves nothing to dispute."""

    def __init__(self, rng: Random, on_switch: Callable[[], None]) -> None:
        self.controlling = False
        self.fixed = False
        self.renews_tie_breaker = False
        self.tie_breaker = rng.getrandbits(64)
        self._rng = rng
        self._on_switch = on_switch

    def __str__(self) -> str:
        return "controlling" if self.controlling else "controlled"

    @property
    def attribute(self) -> Attribute:
        return Attribute.ICE_CONTROLLING if self.controlling else Attribute.ICE_CONTROLLED

    def must_refuse(self, request: Message) -> bool:
        """Give way to a request that claims our role, or say that it is to get a 487."""
        theirs = request.integer(self.attribute, 8)
        if theirs is None:
            return False
        if self.fixed or (self.tie_breaker >= theirs) == self.controlling:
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
        self._on_switch()
