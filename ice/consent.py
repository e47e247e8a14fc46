"""Keeps the pair in use alive: consent checks (RFC 7675), or else keepalives (RFC 8445 §11)."""

from collections import deque
from functools import partial

from ice.address import Address
from ice.clock import Timer
from ice.failure import Failure
from ice.pair import Pair
from ice.session import Context, Session
from ice.stun.keepalive import TR
from ice.stun.message import Class, Message
from ice.stun.transaction import Schedule, Transaction

INTERVAL = (4.0, 6.0)
EXPIRY = 30.0
_ONCE = Schedule(sends=1, timeout=10.0)


class Keepalive:
    """Sent whether or not data flows: that is cheaper than watching every packet."""

    def __init__(self, context: Context, session: Session, pair: Pair) -> None:
        self._packet = partial(session.wire.keepalive, context.env.rng)
        self._pair = pair
        self._timer = Timer(context.env.clock, self._send)
        self._timer.start(TR)

    def cancel(self) -> None:
        self._timer.cancel()

    def _send(self) -> None:
        self._pair.base.send(self._packet(), self._pair.path[1])
        self._timer.start(TR)


class Consent:
    def __init__(self, context: Context, session: Session, pair: Pair) -> None:
        self._context = context
        self._session = session
        self._pair = pair
        self._checks: deque[Transaction] = deque(maxlen=3)  # older ones have timed out
        self._next = Timer(context.env.clock, self._send)
        self._expiry = Timer(context.env.clock, self._expire)
        self._next.start_at(pair.consented_at + context.env.rng.uniform(*INTERVAL))
        self._expiry.start_at(pair.consented_at + EXPIRY)

    def cancel(self) -> None:
        self._next.cancel()
        self._expiry.cancel()
        for check in self._checks:
            check.cancel()

    def _send(self) -> None:
        rng, pair, remote = self._context.env.rng, self._pair, self._session.remote
        self._next.start(rng.uniform(*INTERVAL))
        if remote:
            wire = self._session.wire
            request = wire.consent_check(rng, pair, self._session.local, remote, self._context.role)
            table = pair.base.transactions
            self._checks.append(
                Transaction(
                    table,
                    request,
                    pair.path[1],
                    self._answered,
                    key=remote.key,
                    format_=wire,
                    schedule=_ONCE,
                )
            )

    def _answered(self, response: Message | None, source: Address) -> None:
        if response is None or source != self._pair.path[1]:
            return
        if response.kind is Class.SUCCESS:
            self._pair.consented_at = self._context.env.clock.time()
            self._expiry.start(EXPIRY)
        elif response.error_code == 403:  # §5.2
            self._expire("withdrew its consent")

    def _expire(self, what: str = f"answered no check for {EXPIRY:.0f} s") -> None:
        failure = Failure("consent-lost", f"The peer {what} on {self._pair}.")
        self._session.lose([self._pair], failure)
