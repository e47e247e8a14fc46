"""Something that a TURN server gives for a time: an allocation, a permission or a channel."""

from collections.abc import Callable

from ice.clock import Clock, Timer
from ice.stun.message import Class, StunMessage
from ice.turn.client import Done

MARGIN = 60.0  # This leaves time for a request to be retransmitted, or made anew (§7).
MAX_RETRIES = 4  # The limit of RFC 8489 §6.3.4. It applies only while we hold no valid grant.
MIN_PAUSE, MAX_PAUSE = 1.0, 30.0


def is_temporary(response: StunMessage | None) -> bool:
    """Whether a failure is temporary: a timeout, a stale nonce, a full quota or a 5xx."""
    code = (response.error_code or 0) if response else 500
    return code in (438, 486) or code >= 500


class Grant:
    """Requests something that a TURN server grants for a time, and renews it before it expires.

    `stands` is true while we hold it. After a temporary failure, the request is repeated until the
    grant expires. If we hold none, it is repeated `MAX_RETRIES` times, and after that only when
    `want` is called. Any other error is final. `on_answer` gets the outcome of each request, after
    `stands` has been updated.
    """

    def __init__(
        self,
        clock: Clock,
        request: Callable[[Done], None],
        lifetime: Callable[[StunMessage], float],
        on_answer: Done,
        renew_after: float = float("inf"),
    ) -> None:
        self.stands = False
        self.over = False  # It was refused or closed, and asks no more.
        self._clock = clock
        self._request = request
        self._lifetime = lifetime
        self._on_answer = on_answer
        self._renew_after = renew_after
        self._asking = False
        self._failures = 0
        self._expires = self._backoff_until = float("-inf")
        self._timer = Timer(clock, self.ask)

    def want(self) -> None:
        """Send the request, unless one is under way or scheduled, or we are backing off."""
        in_hand = self.over or self._asking or self._timer.running
        if not in_hand and self._clock.time() >= self._backoff_until:
            self.ask()

    def ask(self) -> None:
        self._timer.cancel()
        self._asking = True
        self._request(self.receive)

    def receive(self, response: StunMessage | None) -> None:
        if self.over:
            return
        self._asking = False
        if response and response.kind is Class.SUCCESS:
            lifetime = self._lifetime(response)
            self.stands, self._failures = True, 0
            self._expires = self._clock.time() + lifetime
            self._timer.start(min(max(lifetime - MARGIN, lifetime / 2), self._renew_after))
        elif is_temporary(response):
            self._back_off()
        else:
            self.close()
        self._on_answer(response)

    def close(self) -> None:
        self.stands, self.over = False, True
        self._timer.cancel()

    def _back_off(self) -> None:
        now = self._clock.time()
        if self.stands and now >= self._expires:
            self.stands, self._failures = False, 0
        pause = min(MIN_PAUSE * 2 ** min(self._failures, 16), MAX_PAUSE)
        self._failures += 1
        if self.stands:  # Near the expiry, retry more often, so that the last tries are in time.
            self._timer.start(max(min(pause, (self._expires - now) / 2), MIN_PAUSE))
        elif self._failures <= MAX_RETRIES:
            self._timer.start(pause)
        else:
            self._backoff_until = now + pause
