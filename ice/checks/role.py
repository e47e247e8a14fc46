"""Who is controlling, and the repair of a conflict about it (RFC 8445 §7.3.1.1, §7.2.5.1)."""

from collections.abc import Callable
from random import Random

from ice.stun.message import Attribute, StunMessage

STUBBORN_AFTER = 1.0  # seconds of answering 487 in vain, after which we switch roles ourselves


class Role:
    """An agent's role, controlling or controlled, and its tie-breaker.

    `fixed` is set when one side is lite. The roles are then given, and no conflict changes them.
    """

    def __init__(self, rng: Random, on_switch: Callable[[], None]) -> None:
        self.controlling = False
        self.fixed = False
        self.renews_tie_breaker = False
        self.tie_breaker = rng.getrandbits(64)
        self.conflicts = 0  # checks, ours or the peer's, that have shown both sides in one role
        self._rng = rng
        self._refusing_since: float | None = None
        self._on_switch = on_switch

    def __str__(self) -> str:
        return "controlling" if self.controlling else "controlled"

    @property
    def attribute(self) -> Attribute:
        return Attribute.ICE_CONTROLLING if self.controlling else Attribute.ICE_CONTROLLED

    def must_refuse(self, request: StunMessage, now: float) -> bool:
        """Settle a role conflict, if the request shows one. Returns whether to answer 487.

        If the peer wins the tie-break, we switch roles. Firefox keeps its role over a restart and
        ignores a 487, so after `STUBBORN_AFTER` we switch even though we have won.
        """
        theirs = request.integer(self.attribute, 8)
        if theirs is None:
            self._refusing_since = None
            return False
        self.conflicts += 1
        if self.fixed:
            return True
        if (self.tie_breaker >= theirs) == self.controlling:
            self._refusing_since = now if self._refusing_since is None else self._refusing_since
            if now - self._refusing_since < STUBBORN_AFTER:
                return True
        self._switch()
        return False

    def refused(self, was_controlling: bool) -> None:
        """Handle a 487 to a check of ours: switch roles, unless we have done so since it left."""
        self.conflicts += 1
        if self.controlling == was_controlling and not self.fixed:
            if self.renews_tie_breaker:
                self.tie_breaker = self._rng.getrandbits(64)
            self._switch()

    def _switch(self) -> None:
        self.controlling = not self.controlling
        self._refusing_since = None
        self._on_switch()
