"""Telling the user of the requests that we refuse, at a rate that scanners cannot raise."""

from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import suppress
from enum import Enum, auto
from functools import partial

from ice.address import format_address, parse_ip
from ice.clock import Clock, Timer
from sipua.events import Error
from sipua.net.refusal import RefusedRequest
from sipua.signalling.admission import Gate
from sipua.signalling.call_table import CallTable
from sipua.sip.dialog import dialog_id
from sipua.text import harmless

PERIOD = 60.0
MAX_FIRST_REPORTS = 20  # in a period and for each standing, about sources not reported lately
MAX_REPEATED_REPORTS = 10  # the same, about the others
REMEMBER_FOR = 600.0
CHALLENGE_PATIENCE = 4.0  # A challenge counts as a refusal if no credentials follow in this time.
MAX_OPEN_CHALLENGES = 200


class _Standing(Enum):
    """How likely it is that the user cares about a request."""

    TRUSTED = auto()  # It is within a call, or comes from a source that the settings name.
    FOR_US = auto()  # It is addressed to one of our accounts.
    STRANGER = auto()


class RefusalReporter:
    """Turns refusals into `error` events, and counts those that exceed the rate.

    Each standing has its own allowance, and within that, sources that have not been reported
    lately have theirs. So a scanner that repeats itself uses up only the allowance for repeats,
    and one with many addresses only that of strangers, unless it knows the name of an account.
    `emit` takes the id of a call, or None, and then what `Emit` takes.
    """

    def __init__(
        self, clock: Clock, gate: Gate, calls: CallTable, emit: Callable[..., None]
    ) -> None:
        self._clock = clock
        self._gate = gate
        self._calls = calls
        self._emit = emit
        self._used: Counter[tuple[_Standing, bool]] = Counter()
        self._reported: dict[Hashable, float] = {}  # when each source was first reported
        self._left_out: Counter[str] = Counter()  # by cause
        self._challenged: dict[str, Timer] = {}  # by Call-ID
        self._period = Timer(clock, self._end_period)

    def report(self, refusal: RefusedRequest) -> None:
        """Emit an event for the refusal, or count it. A challenge first gets time for an answer."""
        request = refusal.request
        is_challenge = request and refusal.status == 401 and not request.get("authorization")
        if not request or not is_challenge or len(self._challenged) >= MAX_OPEN_CHALLENGES:
            self._report_now(refusal)
        elif (call_id := request.call_id) not in self._challenged:
            timer = Timer(self._clock, partial(self._unanswered, call_id, refusal))
            self._challenged[call_id] = timer
            timer.start(CHALLENGE_PATIENCE)

    def challenge_answered(self, call_id: str) -> None:
        """The request has come again with credentials, so its challenge was no refusal."""
        if timer := self._challenged.pop(call_id, None):
            timer.cancel()

    def close(self) -> None:
        """Stop the timers, and say how many refusals have been left out so far."""
        while self._challenged:
            self._challenged.popitem()[1].cancel()
        self._period.cancel()
        self._end_period()

    def _unanswered(self, call_id: str, refusal: RefusedRequest) -> None:
        del self._challenged[call_id]
        self._report_now(refusal)

    def _report_now(self, refusal: RefusedRequest) -> None:
        now, standing = self._clock.time(), self._standing_of(refusal)
        if not self._period.running:
            self._period.start(PERIOD)
            self._reported = {s: at for s, at in self._reported.items() if now - at < REMEMBER_FOR}
        # A provider's refused OPTIONS must not make its refused call count as a repeat.
        source = (
            standing,
            _network_of(refusal.source[0]),
            refusal.request is not None and refusal.request.method == "INVITE",
            refusal.grounds.cause if standing is _Standing.TRUSTED else "",
        )
        first = source not in self._reported
        if self._used[standing, first] >= (MAX_FIRST_REPORTS if first else MAX_REPEATED_REPORTS):
            self._left_out[refusal.grounds.cause] += 1
            return
        self._used[standing, first] += 1
        self._reported.setdefault(source, now)
        self._tell(refusal)

    def _standing_of(self, refusal: RefusedRequest) -> _Standing:
        if self._gate.knows(refusal.source[0]):
            return _Standing.TRUSTED
        if refusal.request is None:
            return _Standing.STRANGER
        with suppress(ValueError):
            if dialog_id(refusal.request) in self._calls.dialogs:
                return _Standing.TRUSTED
        return (
            _Standing.FOR_US if self._gate.is_for_account(refusal.request) else _Standing.STRANGER
        )

    def _tell(self, refusal: RefusedRequest) -> None:
        request, address, status, (cause, explanation, key) = refusal
        sender = call = method = None
        if request:
            method = request.method[:20]
            with suppress(ValueError):
                sender = harmless(str(request.sender.uri))[:200]
                call = self._calls.owner_of(dialog_id(request))
        source = format_address(address)
        what = "a call" if method == "INVITE" and call is None else method or "a connection"
        who = f"{sender} at {source}" if sender else source
        how = f" with {status}" if status else ""
        words = f"refused {what} from {who}{how}: {harmless(explanation)[:500]}"
        words += f" (see the key {key})" if key else ""
        details = {"source": source, "sender": sender, "method": method, "status": status}
        self._emit(call, Error, cause=cause, message=words, key=key, **details)

    def _end_period(self) -> None:
        self._used.clear()
        if count := self._left_out.total():
            causes = ", ".join(f"{n} {cause}" for cause, n in self._left_out.most_common())
            words = f"{count} more refused request(s) were not reported one by one: {causes}"
            self._left_out.clear()
            self._emit(None, Error, cause="more-refused", message=words, left_out=count)


def _network_of(source: str) -> Hashable:
    """An IPv6 host has a whole /64 to send from, so that counts as one source."""
    ip = parse_ip(source) if ":" in source else None
    return source if ip is None else int(ip) >> 64
