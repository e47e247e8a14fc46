"""Where our own users are (RFC 3261 §10.3). They are called over the flow that they came on."""

from dataclasses import dataclass, replace
from functools import partial

from ice.clock import Clock, Timer
from sipua.events import Emit, UserRegistered
from sipua.net.flow import Flow
from sipua.net.refusal import Grounds
from sipua.net.stack import Received
from sipua.sip.fields import NameAddress, number
from sipua.sip.uri import Uri

LONGEST = 3600
MAX_BINDINGS = 8  # of one user; one more replaces the oldest


@dataclass(eq=False, slots=True)
class Binding:
    """One registered device of a user, and the flow over which it is called."""

    contact: NameAddress
    flow: Flow
    order: tuple[str, int]  # Call-ID and CSeq
    until: float
    timer: Timer

    @property
    def target(self) -> Uri:
        return replace(self.contact.uri, headers="")


class Registrar:
    """Answers our users' REGISTER requests, and keeps their bindings until they expire."""

    def __init__(self, clock: Clock, emit: Emit) -> None:
        self._clock = clock
        self._emit = emit
        self._bindings: dict[str, dict[Uri, Binding]] = {}

    def find(self, user: str) -> Binding | None:
        """Return the user's newest binding, or None. A refresh does not make a binding newer."""
        return next(reversed(self._bindings.get(user, {}).values()), None)

    def receive(self, received: Received, user: str) -> None:
        """Handle a REGISTER from `user`, who has been authenticated."""
        request = received.request
        bindings = self._bindings.setdefault(user, {})
        default = number(request.get("expires"))
        everything = request.items("contact") == ["*"]
        if everything:
            contacts = [binding.contact for binding in bindings.values()]
        else:
            contacts = request.addresses("contact")[:MAX_BINDINGS]
        known = [bindings[contact.uri].order for contact in contacts if contact.uri in bindings]
        if request.recipient.uri.name != user:
            words = "a user may register only its own address"
            received.respond(
                403, warning=words, grounds=Grounds("unknown-user", words, "user.name")
            )
        elif (everything and default != 0) or not all(c.uri.is_sip for c in contacts):
            received.respond(400, warning="a Contact must be a SIP URI, or * with Expires: 0")
        elif any(id_ == request.call_id and cseq >= request.cseq[0] for id_, cseq in known):
            received.respond(500, warning="the request is out of order")
        else:
            for contact in contacts:
                asked = 0 if everything else number(contact.parameter("expires"))
                seconds = next(n for n in (asked, default, LONGEST) if n is not None)
                self._bind(user, contact, received, min(seconds, LONGEST))
            received.respond(200, [("Contact", self._listed(b)) for b in bindings.values()])

    def close(self) -> None:
        for bindings in self._bindings.values():
            while bindings:
                _release(bindings.popitem()[1])

    def _bind(self, user: str, contact: NameAddress, received: Received, seconds: int) -> None:
        if not seconds:
            self._unbind(user, contact.uri)
            return
        bindings, request = self._bindings[user], received.request
        if old := bindings.get(contact.uri):
            _release(old)
        elif len(bindings) == MAX_BINDINGS:
            _release(bindings.pop(next(iter(bindings))))
        timer = Timer(self._clock, partial(self._unbind, user, contact.uri))
        timer.start(seconds)
        order, until = (request.call_id, request.cseq[0]), self._clock.time() + seconds
        bindings[contact.uri] = binding = Binding(contact, received.flow, order, until, timer)
        received.flow.hold(binding, lambda _: self._unbind(user, contact.uri))
        self._emit(UserRegistered, user=user, expires=seconds)

    def _unbind(self, user: str, uri: Uri) -> None:
        if binding := self._bindings[user].pop(uri, None):
            _release(binding)
            if not self._bindings[user]:
                self._emit(UserRegistered, user=user, expires=0)

    def _listed(self, binding: Binding) -> str:
        left = max(1, round(binding.until - self._clock.time()))
        return f"<{binding.contact.uri}>;expires={left}"


def is_registered_on(flow: Flow) -> bool:
    """Whether one of our users has registered over this flow."""
    return any(isinstance(holder, Binding) for holder in flow.holders)


def _release(binding: Binding) -> None:
    binding.timer.cancel()
    binding.flow.release(binding)
