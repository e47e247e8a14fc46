"""One call as the gateway sees it, and what its record says about its way."""

import asyncio
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from sipua import Call, events
from sipua.gateway.causes import Refusal, clearing_cause, refusal_for
from sipua.gateway.identity import Caller

RETRY_AFTER = "5"


@dataclass(kw_only=True)
class Dialled:
    """Where the dial plan has led: the last trunk that was tried, and the ids of the calls made."""

    number: str | None = None
    trunk: str | None = None
    calls: list[str] = field(default_factory=list)
    refusal: str | None = None


@dataclass
class Passage(Dialled):
    """What the record of an incoming call says about its way through the gateway."""

    direction: str
    caller: str | None


@dataclass
class TransferNote(Dialled):
    """What the records of all the calls in a transfer say about it.

    `transferor` and `transferee` are the ids of calls. `status` is None while it is under way.
    """

    kind: str
    by: str
    transferor: str
    transferee: str
    status: int | None = None


class Party:
    """A call, with who is at its other end and how far it has come.

    `client` names the client at that end, for its limits and transfers. It is None for a trunk, and
    for anybody else who could not call out. `proof` is what has made it a client: a user's
    password, a listed caller's IP address, or the URI at which we have called it. `partner` is the
    party that it is joined to.
    """

    def __init__(
        self,
        call: Call,
        identity: Caller,
        *,
        client: str | None,
        proof: str,
        trunk: str | None,
        hops: int,
        max_duration: float,
    ) -> None:
        self.call = call
        self.identity = identity
        self.client = client
        self.proof = proof
        self.trunk = trunk
        self.hops = hops
        self.deadline = asyncio.get_running_loop().time() + max_duration
        self.passage: Passage | None = None
        self.partner: Party | None = None
        self.rang = self.spoke = False  # it has sent 180; it has sent audio, or answered
        self.was_answered = self.answering = False
        self.transferring = False  # it has asked for a transfer, which its BYE does not stop
        self.transfers = 0
        self._waiters: set[asyncio.Event] = set()
        call.on("*", self._note)

    @property
    def answered(self) -> bool:
        return self.call.state == "answered"

    @property
    def refusal(self) -> Refusal:
        """What to tell whoever has called this party, once its call has ended unanswered."""
        ended = self.call.ended
        assert ended
        if ended.reason == "unreachable" and self.trunk is None:
            return Refusal(480, 20, "the client does not answer")
        return refusal_for(ended)

    def count_in(self, counter: Counter[str], name: str) -> None:
        """Count the call under that name until it ends, whoever it is joined to by then."""
        if not self.call.ended:
            counter[name] += 1
            self.call.on("ended", lambda _: count_out(counter, name))

    def join(self, other: "Party") -> None:
        """Make the two partners. Whoever was the partner of either has none from now on."""
        for party in (self, other):
            party.part()
        self.partner, other.partner = other, self
        self.deadline = other.deadline = min(self.deadline, other.deadline)

    def part(self) -> None:
        if partner := self.partner:
            self.partner = partner.partner = None
            self._wake()

    async def reject(self, refusal: Refusal, fields: list[tuple[str, str]]) -> None:
        """Refuse an incoming call with the reason. One that has been answered is hung up."""
        if self.answering or self.call.state != "ringing":
            await self.call.hangup(q850=refusal.q850)
            return
        if self.passage:
            self.passage.refusal = refusal.explanation
        words = re.sub(r'[^ -~]|["\\]', "?", refusal.explanation)
        fields = [*fields, ("Warning", f'399 sipua "{words}"')]
        fields += [("Retry-After", RETRY_AFTER)] if refusal.status == 503 else []
        await self.call.reject(refusal.status, headers=fields, q850=refusal.q850)

    async def hang_up_after(self, other: "Party") -> None:
        """End the call with the cause for which the other party's has ended."""
        await self.call.hangup(q850=clearing_cause(await other.call.wait_ended()))

    def _note(self, event: events.Event) -> None:
        self.rang |= isinstance(event, events.Ringing)
        self.was_answered |= isinstance(event, events.Answered)
        self.spoke |= isinstance(event, events.EarlyMedia | events.Answered)
        self._wake()

    def _wake(self) -> None:
        for waiter in self._waiters:
            waiter.set()


async def until(condition: Callable[[], object], *parties: Party) -> bool:
    """Wait until the condition holds. Returns False as soon as one of the parties has ended."""
    changed = asyncio.Event()
    for party in parties:
        party._waiters.add(changed)
    try:
        while not any(party.call.ended for party in parties):
            if condition():
                return True
            changed.clear()
            await changed.wait()
        return False
    finally:
        for party in parties:
            party._waiters.discard(changed)


def count_out(counter: Counter[str], name: str) -> None:
    counter[name] -= 1
    if not counter[name]:
        del counter[name]
