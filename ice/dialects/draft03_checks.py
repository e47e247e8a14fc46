"""The connectivity checks of draft-03, which use the STUN of RFC 3489.

There are no roles and no nomination: each side chooses for itself where it sends.
"""

import base64
import hmac
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from ice.address import Address
from ice.base import Base, Path
from ice.candidate import PRFLX, Candidate
from ice.checks.checklist import can_pair
from ice.checks.messages import Wire
from ice.checks.pair import Pair, PairState
from ice.checks.responder import InboundCheck, Responder
from ice.clock import Timer
from ice.description import Credentials, Description
from ice.sessions.failure import IceFailure
from ice.sessions.session import IceSession, SessionState
from ice.streams.consent import Keepalive
from ice.stun import classic
from ice.stun.message import Attribute, Class, Method, StunMessage
from ice.stun.transaction import Schedule, StunTransaction

RETRY, GIVE_UP, SWITCH_AFTER = 0.05, 50.0, 2.0  # §5.3.4
RFC3489 = Schedule(rto=0.1, longest=1.6, sends=9, timeout=9.5)
RETRIED_ERRORS = (401, 420, 430, 500)
CHANGE_REQUEST, SOURCE_ADDRESS, CHANGED_ADDRESS = 3, 4, 5


def own_credentials(session: Credentials, candidate: Candidate) -> Credentials:
    """The credentials of one of our candidates, as §5.3.2 wants separate ones for each address.

    They are derived from the session's credentials, so none has to be stored.
    """
    digest = hmac.digest(session.key, str(candidate.transport_address).encode(), "sha256")
    text = base64.b64encode(digest).decode()
    return Credentials(text[:16], text[16:40])


def peer_credentials(candidate: Candidate) -> Credentials:
    return Credentials(*(value for _, value in candidate.extensions))


class ClassicWire(Wire):
    def decode(self, data: bytes) -> StunMessage:
        return StunMessage.decode(data, classic=True)

    def encode(self, message: StunMessage, key: bytes | None) -> list[bytes]:
        return [classic.encode(message, key, fingerprint=False)]

    def verify(self, message: StunMessage, key: bytes) -> bool:
        return classic.verify(message, key)


class ClassicSession(IceSession):
    """A session of draft-03.

    What the draft calls a connection is a `Pair` here. Its states INIT and HANDSHAKING are
    In-Progress, GOOD is Succeeded, and BAD is Failed.
    """

    narrows = False  # §5.3.6, §9.3: the peer may send to any candidate, for as long as it is listed

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._timers: dict[Pair, list[Timer]] = {}
        self._keepalives: dict[Path, Keepalive] = {}

    def close(self) -> None:
        super().close()
        for keepalive in self._keepalives.values():
            keepalive.cancel()

    def stop_checking(self) -> None:
        super().stop_checking()
        self._context.scheduler.remove(self.checklist)
        # The timers may include those of pairs that the checklist has dropped to make room.
        for pair in [*self.checklist, *self._timers]:
            self._stop_pair(pair)

    def add_remote(self, candidates: Iterable[Candidate]) -> None:
        """Take the peer's full list of candidates.

        One that is no longer listed, or has other credentials now, is BAD and loses its pairs
        (§9.3).
        """
        listed = list(candidates)
        known = {(c.transport_address, c.extensions) for c in listed}
        gone = {
            c.extensions
            for c in self.remote_candidates.values()
            if (c.transport_address, c.extensions) not in known
        }
        self.remote_candidates = {
            k: c for k, c in self.remote_candidates.items() if c.extensions not in gone
        }
        for pair in [p for p in self.checklist if p.remote.extensions in gone]:
            self._stop_pair(pair)
            self.checklist.remove(pair)
        if self.state is SessionState.COMPLETED and (
            gone or len(known) > len(self.remote_candidates)
        ):
            self.state = SessionState.RUNNING
            self._checks_timer.start(self._context.config.timeout)
        super().add_remote(listed)
        if gone:
            self._form_pairs()
            self._update()

    def match(self, base: Base, username: str) -> tuple[Credentials, Candidate | None] | None:
        """Split a check's USERNAME into our credentials and the peer's candidate (§5.3.5).

        It begins with our fragment, and the rest is the peer's. Returns None if the beginning is
        not ours.
        """
        for candidate, its_base in self.local_candidates.items():
            ours = own_credentials(self.local, candidate)
            if its_base is base and username.startswith(ours.ufrag):
                rest, theirs = username[len(ours.ufrag) :], self.remote_candidates.values()
                return ours, next((c for c in theirs if peer_credentials(c).ufrag == rest), None)
        return None

    def heard_from(self, base: Base, source: Address, remote: Candidate) -> None:
        """Take note of a valid check, and learn its source as a candidate if that is new."""
        self.accept_data(base, source)
        if all(pair.path[1] != source for pair in self.checklist):
            learned = replace(
                remote, address=source[0], port=source[1], type=PRFLX, foundation=str(source)
            )
            bases = dict.fromkeys(self.local_candidates.values())
            self._connect([(b, learned) for b in bases if can_pair(b.candidate, learned)])
        if pair := self.checklist.find(base, source):
            pair.heard = True
            # The peer may choose this connection to send on, whichever we choose.
            if pair.path not in self._keepalives and pair.path in self.sources:
                self._keepalives[pair.path] = Keepalive(self._context, self, pair.path)

    def receive_check(self, check: InboundCheck) -> None:
        """Do nothing. No early check is kept here: it gets 430, and the peer sends it again."""

    def _begin(self, remote: Description) -> None:
        self._context.scheduler.add(self.checklist, self._send)

    def _form_pairs(self) -> None:
        self._connect(self._possible_pairs())

    def _connect(self, connections: list[tuple[Base, Candidate]]) -> None:
        for base, remote in connections:
            in_use = self.checklist.selected(remote.component)
            better = in_use is None or remote.priority > in_use.remote.priority
            if better and self.checklist.find(base, remote.transport_address) is None:
                self.checklist.add(base, remote).state = PairState.WAITING
                base.admit(remote.transport_address)
        self.checklist.limit(self._context.scheduler.pairs_per_checklist)
        self._context.scheduler.wake()

    def _send(self, pair: Pair) -> None:
        rng, theirs = self._context.env.rng, peer_credentials(pair.remote)
        local = next(c for c, base in self.local_candidates.items() if base is pair.base)
        username = theirs.ufrag + own_credentials(self.local, local).ufrag
        request = StunMessage(
            Method.BINDING,
            Class.REQUEST,
            rng.randbytes(12),
            {Attribute.USERNAME: username.encode()},
            rng.randbytes(4),
        )
        if pair.state is not PairState.IN_PROGRESS:
            self._note(f"check {pair}")
        pair.state = PairState.IN_PROGRESS
        pair.checks[:] = [
            StunTransaction(
                pair.base.transactions,
                request,
                pair.path[1],
                partial(self._answered, pair),
                key=theirs.key,
                format_=self.wire,
                schedule=RFC3489,
                on_unsigned_error=lambda _: True,  # a server of RFC 3489 signs no error
                may_send=self._context.scheduler.allowance.spend,
            )
        ]

    def _answered(self, pair: Pair, response: StunMessage | None, _source: Address) -> None:
        if response and response.kind is Class.SUCCESS:
            self._succeed(pair, response.address(Attribute.MAPPED_ADDRESS))
        elif response and response.error_code not in RETRIED_ERRORS:
            self._fail_pair(pair, response.error)
        elif pair in self._timers:  # HANDSHAKING already
            self._timers[pair][0].start(RETRY)
        else:
            self._after(RETRY, pair, partial(self._send, pair))
            self._after(GIVE_UP, pair, partial(self._fail_pair, pair, ""))

    def _succeed(self, pair: Pair, mapped: Address | None) -> None:
        self._stop_pair(pair)
        pair.state = PairState.SUCCEEDED
        if mapped:
            pair.local = self._local_at(pair, mapped)
        self._note(f"valid {pair}")
        self.accept_data(*pair.path)
        for other in self.checklist:
            no_better = other.remote.priority <= pair.remote.priority
            if other.component == pair.component and other.undecided and no_better:
                self._stop_pair(other)
                self.checklist.remove(other)
        if self.checklist.selected(pair.component):
            self._after(SWITCH_AFTER, pair, partial(self._switch, pair))
        self._update()

    def _switch(self, pair: Pair) -> None:
        """Move to a pair that succeeded later, if it is still better than the one in use."""
        in_use = self.checklist.selected(pair.component)
        if pair.valid and (in_use is None or pair.remote.priority > in_use.remote.priority):
            self._adopt(pair)

    def _fail_pair(self, pair: Pair, refusal: str) -> None:
        self._stop_pair(pair)
        self._note(f"failed {pair}: {refusal or 'no answer'}")
        pair.refusal = refusal
        self.lose([pair], IceFailure("path-lost", refusal))

    def _update(self) -> None:
        for best in filter(None, map(self.checklist.best, self.components)):
            best.nominated = True
        super()._update()

    def _after(self, delay: float, pair: Pair, action: "partial[None]") -> None:
        self._timers.setdefault(pair, []).append(timer := Timer(self._context.env.clock, action))
        timer.start(delay)

    def _stop_pair(self, pair: Pair) -> None:
        pair.cancel_checks()
        for timer in self._timers.pop(pair, ()):
            timer.cancel()


class ClassicResponder(Responder):
    def receive_request(self, base: Base, request: StunMessage, source: Address) -> None:
        if request.method == Method.BINDING:
            response, key = self._respond(base, request, source)
            base.send(self.wire.encode(response, key)[0], source)

    def _respond(
        self, base: Base, request: StunMessage, source: Address
    ) -> tuple[StunMessage, bytes | None]:
        """Make the response to a check, with the key to sign it (RFC 3489 §8.1, draft §5.3.5).

        The reason phrases are padded with spaces, as RFC 3489 wants a multiple of 4 bytes.
        """
        padded = request.attributes.get(Attribute.USERNAME, b"")
        username = padded.rstrip(b"\0").decode(errors="replace")
        sessions = [s for s in self.sessions if isinstance(s, ClassicSession)]
        matches = [(s, *found) for s in sessions if (found := s.match(base, username))]
        if not request.signed:
            return request.failure(401, "Unauthorized"), None
        if not username:
            return request.failure(432, "Missing Username"), None
        if not matches or any(request.attributes.get(CHANGE_REQUEST, b"")):
            return request.failure(400, "Bad Request "), None
        session, ours, remote = max(matches, key=lambda match: match[2] is not None)
        if not self.wire.verify(request, ours.key):
            session.refused_checks += 1
            return request.failure(431, "Integrity Check Failure "), None
        if remote is None:
            return request.failure(430, "Stale Credentials   "), None
        session.heard_from(base, source, remote)
        response = request.success().set_address(Attribute.MAPPED_ADDRESS, source)
        for name in (SOURCE_ADDRESS, CHANGED_ADDRESS):
            response.set_address(name, base.candidate.transport_address)
        return response, ours.key
