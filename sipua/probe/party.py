"""One of our phones in a scenario: its calls, and what it has sent and received."""

import asyncio
from collections.abc import Awaitable, Callable, Container
from dataclasses import replace
from typing import Any, TypeVar

from sipua import events
from sipua.agent import UserAgent
from sipua.call import Call
from sipua.call.arguments import Headers
from sipua.call.surroundings import guarded_hook
from sipua.config import address_of
from sipua.errors import UsageError
from sipua.probe.bench import Bench, happens
from sipua.probe.result import FailedError
from sipua.probe.station import Station, offer_again
from sipua.probe.wire import WireMessage
from sipua.sip.body import Part

T = TypeVar("T")
MAX_REQUESTS = 20  # calls and other requests that one party may begin
PONG_WAIT = 2.0
FINAL = frozenset(range(200, 700)) - {401, 407}


class TrialParty:
    """One of our phones, as `Trial.party` returns it.

    `name` heads its lane in a ladder. `calls` are those that it has made or that have rung here,
    and `events` are theirs. `messages` has all its SIP, with retransmissions, oldest first. A
    method that waits raises FailedError if what it waits for does not come.
    """

    def __init__(self, bench: Bench, station: Station, name: str) -> None:
        self.name = name
        self.calls: list[Call] = []
        self.events: list[events.Event] = []
        self.messages: list[WireMessage] = []
        self._bench = bench
        self._station = station
        self._hooks: list[Callable[[str], str | None]] = []
        self._requests = 0

    def __repr__(self) -> str:
        return f"<TrialParty {self.name}>"

    @property
    def agent(self) -> UserAgent:
        """Its running agent."""
        return self._station.agent

    @property
    def uri(self) -> str:
        """The address of its account, or without one, the address that it listens on."""
        account = self._station.account
        return account.address if account else f"sip:{self.name}@{self.agent.listen}"

    @property
    def call(self) -> Call:
        """The latest of its `calls`."""
        if not self.calls:
            raise FailedError(f"no call has reached {self.name}")
        return self.calls[-1]

    def intercept(self, hook: Callable[[str], str | None]) -> None:
        """Change or drop the messages of this party alone, as `UserAgent.intercept` does."""
        self._hooks.append(guarded_hook(hook))

    async def dial(self, to: "TrialParty | str", **options: Any) -> Call:
        """Begin a call, with the options of `UserAgent.dial`.

        To another party, it returns when the call rings there, or raises CallError if it is refused
        before that. To an address, it returns at once.
        """
        if isinstance(to, str):
            await self._begin_request(alone="dial an address")
            return self._adopt(self.agent.dial(to, **options))
        async with self._bench.turn:
            await self._begin_request()
            before = len(to.calls)
            self._station.expected, to._station.expected = self, to
            try:
                call = self._adopt(self.agent.dial(to.uri, **options))
                await happens(lambda: to.calls[before:] or call.ended, self._bench.patience)
            finally:
                self._station.expected = to._station.expected = None
        if not to.calls[before:]:
            if call.ended:
                await call.wait_answered()
            raise FailedError(f"the call did not ring at {to.name}")
        return call

    async def connect(self, to: "TrialParty | str", **options: Any) -> Call:
        """Make a call as `dial` does, and return it once it is answered, which a party does."""
        call = await self.dial(to, **options)
        if isinstance(to, TrialParty):
            await within(self._bench, to.call.answer(), f"{to.name} could not answer")
        await within(self._bench, call.wait_answered(), "the INVITE got no final answer")
        return call

    async def offer_again(self) -> None:
        """Repeat our SDP in the latest call, by UPDATE if the other end allows that."""
        await within(self._bench, offer_again(self.call), "our offer got no answer")

    async def request(
        self,
        method: str,
        to: "TrialParty | Call | str | None" = None,
        *,
        headers: Headers = (),
        body: Part | None = None,
    ) -> WireMessage:
        """Send a request, answer its challenges, and return the final response.

        It is for a party, for an address, or within one of our calls. Without `to` it is for our
        own server, so a plain REGISTER asks for the account's bindings.
        """
        await self._begin_request(alone="" if isinstance(to, Call) else "send outside a call")
        if to is None:
            if (account := self._station.account) is None:
                raise UsageError("a party without an account must say whom a request is for")
            home = address_of(account).bare
            to = str(home if method == "REGISTER" else replace(home, user=""))
        target = to.uri if isinstance(to, TrialParty) else to
        sending = self._station.request(method, target, headers, body)
        return await within(self._bench, sending, f"{method} got no final response")

    async def ping(self) -> bool:
        """Send a keepalive on the connection that we are registered on. Is it answered in 2 s?"""
        return await self._station.ping(PONG_WAIT)

    def sent(self, method: str, status: int | Container[int] | None = None) -> list[WireMessage]:
        """The requests of that method that it has sent, or with `status` the responses to them.

        `status` may be several, as in `range(200, 300)`. Retransmissions are left out.
        """
        return self._select("sent", method, status)

    def received(
        self, method: str, status: int | Container[int] | None = None
    ) -> list[WireMessage]:
        """Like `sent`, for what it has received."""
        return self._select("received", method, status)

    async def receives(
        self, method: str, status: int | Container[int] | None = None, *, count: int = 1
    ) -> WireMessage:
        """Wait until `received` has `count` such messages, and return the last of them."""
        if not await happens(lambda: self.received(method, status)[count - 1 :], self._patience):
            what = method
            if status is not None:
                what = f"{status if isinstance(status, int) else 'response'} to {method}"
            more = "further " * (count > 1)
            raise FailedError(f"no {more}{what} reached {self.name} in {self._patience:g} s")
        return self.received(method, status)[count - 1]

    async def path(self) -> events.IceSelected:
        """Wait for ICE to select a pair for the RTP of the latest call, and return the newest."""
        call = self.call

        def news(kind: type[T]) -> list[T]:
            return [e for e in self.events if e.call == call.id and isinstance(e, kind)]

        def pairs() -> list[events.IceSelected]:
            return [pair for pair in news(events.IceSelected) if pair.component == 1]

        await happens(lambda: pairs() or news(events.IceFailed) or call.ended, self._patience)
        if pairs():
            return pairs()[-1]
        why = next(iter(news(events.IceFailed)), call.ended)
        how = f": {why.explanation}" if why else f" in {self._patience:g} s"
        raise FailedError(f"ICE selected no pair at {self.name}{how}")

    async def close(self) -> None:
        """Hang up and unregister. This is done for each party when its scenario ends."""
        if self._station.owner is self:
            await self.agent.close()
        else:
            await asyncio.gather(*(call.hangup() for call in self.calls))

    @property
    def _patience(self) -> float:
        return self._bench.patience

    async def _begin_request(self, *, alone: str = "") -> None:
        if alone and self._station.owner is not self:
            raise UsageError(f"a scenario with together=True cannot {alone}")
        self._requests += 1
        if self._requests > MAX_REQUESTS:
            raise UsageError(f"a party may begin {MAX_REQUESTS} calls and requests at most")
        await self._bench.pace()

    def _select(
        self, direction: str, method: str, status: int | Container[int] | None
    ) -> list[WireMessage]:
        wanted: Container[Any] = (status,) if isinstance(status, int | None) else status
        return [
            m
            for m in self.messages
            if m.method == method and m.direction == direction and not m.repeat
            if m.status in wanted
        ]

    def _note(self, message: WireMessage) -> None:
        self.messages.append(message)

    def _edit(self, text: str) -> str:
        for hook in self._hooks:
            if text and (edited := hook(text)) is not None:
                text = edited
        return text

    def _adopt(self, call: Call) -> Call:
        self.calls.append(call)
        call.on("*", self.events.append)
        return call


async def within(bench: Bench, job: Awaitable[T], otherwise: str) -> T:
    """Await `job`. If it takes longer than a step may, fail with the words in `otherwise`."""
    try:
        async with asyncio.timeout(bench.patience):
            return await job
    except TimeoutError:
        raise FailedError(f"{otherwise} in {bench.patience:g} s") from None
