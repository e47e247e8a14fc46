"""The agent behind a party. All that the probe needs from below the public API is in this file."""

import asyncio
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

from ice.checks.pair import Pair
from sipua import events
from sipua.call import Call
from sipua.call.arguments import Headers, checked_headers, checked_target
from sipua.config import Account, Config
from sipua.errors import CallError, RegistrationError, UsageError
from sipua.negotiation.wishes import Wishes
from sipua.net.flow import Flow
from sipua.probe.bench import Bench, happens
from sipua.probe.result import FailedError
from sipua.probe.wire import WireMessage
from sipua.sip.body import Part
from sipua.sip.fields import TOKEN
from sipua.sip.message import Response
from sipua.sip.parser import SipSyntaxError, parse

MAX_MESSAGES = 5000
GRACE = 1.0  # seconds for which we still wait for the answer to a REGISTER that we have given up

_CALL_ID = re.compile(r"(?im)^call-id: *(\S+)")


class StationUser(Protocol):
    """A party, as its station sees it."""

    def _note(self, message: WireMessage) -> None: ...

    def _edit(self, text: str) -> str: ...

    def _adopt(self, call: Call) -> Call: ...


class Station:
    """An agent with at most one account, which hands each message and call to its party.

    A station has one `owner`, or else is shared. Then each call belongs to the party that was
    `expected` when its INVITE was first seen.
    """

    def __init__(self, bench: Bench, config: Config) -> None:
        self.account = config.accounts[0] if config.accounts else None
        self.agent = bench.new_agent(replace(config, accounts=()))
        self.owner: StationUser | None = None
        self.expected: StationUser | None = None
        self.port = 0
        self._bench = bench
        self._users: dict[str, StationUser] = {}  # by Call-ID
        self._seen: set[tuple[bool, int]] = set()
        self._responses: dict[tuple[str, tuple[int, str]], WireMessage] = {}  # the final ones
        self._count = 0

    async def start(self) -> None:
        """Listen, and register the account only then, so that its first message is seen too."""
        await self._bench.pace()
        self.agent.intercept(self._edit)
        self.agent.on("incoming", self._ring)
        await self.agent.start()
        stack = self.agent._endpoint.stack
        stack.observers.append(self._observe)
        self.port = stack.transports.address[1]
        if self.account:
            await self._add(self.account)

    async def _add(self, account: Account) -> None:
        """Credentials that were refused are not given again, as a server may lock the account."""
        refusals = self._bench.refusals
        credentials = account.uri, account.proxy, account.auth_user, account.password
        if why := refusals.get(credentials):
            raise FailedError(f"the password is not tried again, as earlier {why}")
        adding = asyncio.create_task(self.agent.add_account(account))
        try:
            await asyncio.shield(adding)
        except asyncio.CancelledError:
            # A REGISTER on its way may still make a binding, which we remove only if we know of it.
            with suppress(RegistrationError, TimeoutError):
                await asyncio.wait_for(adding, GRACE)
            raise
        except RegistrationError as error:
            if error.status in (401, 403, 407):
                refusals.setdefault(credentials, str(error))
            raise
        if account.register:
            refusals[credentials] = ""

    async def request(
        self, method: str, target: str | Call, headers: Headers, body: Part | None
    ) -> WireMessage:
        """Send a request, and return its final response. Raises CallError if none comes."""
        if not re.fullmatch(TOKEN, method) or method in ("INVITE", "ACK", "CANCEL", "BYE"):
            raise UsageError(f"{method!r} cannot be sent by request(): use the methods of a call")
        endpoint, extra = self.agent._endpoint, checked_headers(headers)
        content = (body.content_type, body.data) if body else None

        def send(done: Callable[[Response], None]) -> None:
            if isinstance(target, Call):
                channel = target._leg(early=True).channel
                channel.send(method, lambda r: done(r) if r.is_final else None, extra, content)
            else:
                line = next(iter(endpoint.accounts.lines), None)
                endpoint.send(method, checked_target(target, line), line, done, extra, content)

        response = await self.agent._result(send)
        if noted := self._responses.get((response.call_id, response.cseq)):
            return noted
        raise CallError("unreachable", response.local_cause or "too many messages have come")

    async def ping(self, seconds: float) -> bool:
        """Send a keepalive on the registered connection, and return whether it is answered."""
        flow = next((line.flow for line in self.agent._endpoint.accounts.lines), None)
        if flow is None or not flow.reliable:
            raise UsageError("only a party that is registered over a connection can ping")
        listener = _PongListener()
        flow.probe_by(listener)
        flow.ping()
        await happens(lambda: listener.answered or flow.closed, seconds)
        flow.release(listener)
        if flow.closed:
            raise CallError("unreachable", "the connection was closed after a keepalive")
        return listener.answered

    def _user_of(self, call_id: str, *, invite: bool) -> StationUser | None:
        if invite and self.expected:
            self._users.setdefault(call_id, self.expected)
        return self.owner or self._users.get(call_id)

    def _observe(self, data: bytes, flow: Flow, sent: bool) -> None:
        self._count += 1
        if self._count > MAX_MESSAGES:
            return
        try:
            message = parse(data)
        except SipSyntaxError:
            return
        repeat = (sent, hash(data)) in self._seen
        self._seen.add((sent, hash(data)))
        where = self._bench.env.unix_time(), flow.target.transport, flow.remote
        noted = WireMessage(message, "sent" if sent else "received", *where, repeat=repeat)
        if not sent and isinstance(message, Response) and message.is_final:
            self._responses[message.call_id, message.cseq] = noted
        if user := self._user_of(message.call_id, invite=data.startswith(b"INVITE ")):
            user._note(noted)

    def _edit(self, text: str) -> str | None:
        found = _CALL_ID.search(text)
        user = self._user_of(found[1], invite=text.startswith("INVITE ")) if found else None
        return user._edit(text) if user else None

    def _ring(self, event: events.Incoming) -> None:
        call = self.agent.calls.get(event.call or "")
        if call and (user := self._user_of(call.header("Call-ID") or "", invite=False)):
            user._adopt(call)


class _PongListener:
    answered = False

    def probe(self) -> bool:
        return False

    def receive_pong(self, flow: Flow, stun: bytes) -> None:
        self.answered = True


async def offer_again(call: Call) -> None:
    await call._change(Wishes(refresh=True))


def role_conflicts(call: Call) -> int:
    """How many ICE checks of the call have shown both sides in one role."""
    return call._leg().negotiation.agent.role.conflicts


def valid_pairs(call: Call) -> Sequence[Pair]:
    """The pairs of the call's main stream on which a check of ours has succeeded."""
    session = call._leg().negotiation.agreed[0].transport.session
    return [pair for pair in session.checklist if pair.valid] if session else []
