"""Takes the incoming calls of both sides, and connects each as the dial plan says."""

import asyncio
import logging
import re
from collections import Counter
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from sipua import Call, SipuaError, UserAgent
from sipua.events import Ended
from sipua.gateway.causes import Refusal, is_trunk_fault, refusal_for
from sipua.gateway.config import GatewayConfig, Trunk
from sipua.gateway.crossing import Crossing
from sipua.gateway.dialplan import DialPlan, Route
from sipua.gateway.identity import Caller
from sipua.gateway.numbers import uri_in, user_of

TRY_LAST_FOR = 30.0  # seconds for which a trunk that did not answer is tried last
RETRY_AFTER = "5"
HOPS = "X-Sipua-Hops"  # Max-Forwards begins anew with each call, so a loop would never end
MAX_HOPS = 5

log = logging.getLogger("sipua")


@dataclass
class Passage:
    """What a call's record says about its way through the gateway.

    `calls` are the ids of the calls that were made for it.
    """

    direction: str
    caller: str | None
    number: str | None = None
    trunk: str | None = None
    calls: list[str] = field(default_factory=list)
    refusal: str | None = None


class Switch:
    """Connects calls between the agent for the `clients` and the agent for the `trunks`.

    `on_passage` is called for each incoming call with its `Passage`, which is filled in as the call
    goes on.
    """

    def __init__(
        self,
        config: GatewayConfig,
        clients: UserAgent,
        trunks: UserAgent,
        on_passage: Callable[[Call, Passage], None] = lambda *_: None,
    ) -> None:
        self.plan = DialPlan(clients.config, config)
        self.trunk_calls = Counter({trunk.name: 0 for trunk in config.trunks})
        self._config = config
        self._clients = clients
        self._trunks = trunks
        self._on_passage = on_passage
        self._by_account = {trunk.account.address: trunk for trunk in config.trunks}
        self._default_caller = self.plan.numbering.read(config.caller or "")
        self._user_calls = Counter[str]()
        self._try_last_until: dict[str, float] = {}

    async def run(self) -> None:
        """Take calls until both agents have closed."""
        async with asyncio.TaskGroup() as group:

            async def take(agent: UserAgent, route: Callable[[Call], Any]) -> None:
                async for call in agent.incoming():
                    group.create_task(self._guarded(call, route(call)))

            group.create_task(take(self._clients, self._outbound))
            group.create_task(take(self._trunks, self._inbound))

    async def _guarded(self, call: Call, passing: Coroutine[Any, Any, None]) -> None:
        try:
            await passing
        except Exception:  # one call's fault must not end the others
            log.exception("the gateway failed on call %s", call.id)
            await call.hangup(q850=127)

    async def _outbound(self, call: Call) -> None:
        caller, limit = Caller.of(call, self.plan), self._config.max_calls_per_user
        passage = Passage("outbound", caller.number)
        who = call.user or user_of(call.identity or call.peer)
        route = self.plan.outbound(user_of(call.callee))
        if limit and self._user_calls[who] >= limit:
            route = Refusal(403, 21, f"the caller has {limit} calls already")
        with _counted(self._user_calls, who):
            await self._connect(call, caller, route, passage)
        if not self._user_calls[who]:
            del self._user_calls[who]

    async def _inbound(self, call: Call) -> None:
        trunk = self._by_account[call.account or ""]
        caller = Caller.of(call, self.plan, trunk.format)
        passage = Passage("inbound", caller.number, trunk=trunk.name)
        dialled = user_of(call.callee)
        if dialled == trunk.user:  # sent to our Contact, so only To has the number
            dialled = user_of(uri_in(call.header("To") or ""))
        number = self.plan.numbering.read(dialled, trunk.format)
        route = self.plan.inbound(number) if number else Refusal(404, 28, "no number was dialled")
        if self._is_full(trunk):
            route = Refusal(503, 34, f"the trunk {trunk.name} is full")
        with _counted(self.trunk_calls, trunk.name):
            await self._connect(call, caller, route, passage)

    async def _connect(
        self, call: Call, caller: Caller, route: Route | Refusal, passage: Passage
    ) -> None:
        """Put the call through by its route, and reject it with the reason if that fails."""
        self._on_passage(call, passage)
        if _hops(call) >= MAX_HOPS:
            route = Refusal(482, 25, "the call is going round in a loop")
        if isinstance(route, Refusal):
            refusal: Refusal | None = route
        else:
            passage.number = route.number
            connect = self._to_client if route.client else self._to_trunks
            try:
                refusal = await connect(call, caller, route, passage)
            except SipuaError as error:
                cause = {480: 20, 503: 34}.get(error.status or 0, 127)
                refusal = Refusal(error.status or 500, cause, error.explanation)
        if refusal and call.state != "ended":
            passage.refusal = refusal.explanation
            words = re.sub(r'[^ -~]|["\\]', "?", refusal.explanation)
            headers = {"Warning": f'399 sipua "{words}"'}
            headers |= {"Retry-After": RETRY_AFTER} if refusal.status == 503 else {}
            await call.reject(refusal.status, headers=headers, q850=refusal.q850)

    async def _to_client(
        self, call: Call, caller: Caller, route: Route, passage: Passage
    ) -> Refusal | None:
        identity = caller.towards_client(_domain(self._clients.config.sip.realm))
        callee = self._clients.dial(
            route.client, codec=call.codec, headers={HOPS: str(_hops(call) + 1)}, **identity
        )
        ended, _ = await self._cross(call, callee, passage)
        if ended.reason == "unreachable":
            return Refusal(480, 20, "the client does not answer")
        return refusal_for(ended)

    async def _to_trunks(
        self, call: Call, caller: Caller, route: Route, passage: Passage
    ) -> Refusal | None:
        """Try the trunks in turn, moving on to the next only when a trunk itself has failed."""
        now = asyncio.get_running_loop().time
        refusal = Refusal(503, 34, "every trunk for this number is full")
        for trunk in sorted(
            route.trunks, key=lambda t: self._try_last_until.get(t.name, 0) > now()
        ):
            if self._is_full(trunk):
                continue
            options = caller.towards_trunk(trunk, self.plan, self._default_caller)
            options["headers"][HOPS] = str(_hops(call) + 1)
            uri, passage.trunk = self.plan.uri(route.number, trunk), trunk.name
            callee = self._trunks.dial(uri, account=trunk.account.uri, codec=call.codec, **options)
            with _counted(self.trunk_calls, trunk.name):
                ended, progressed = await self._cross(call, callee, passage)
            refusal = refusal_for(ended)
            if ended.reason == "unreachable":
                self._try_last_until[trunk.name] = now() + TRY_LAST_FOR
            if progressed or call.state == "ended" or not is_trunk_fault(ended):
                break
        return refusal

    async def _cross(self, call: Call, callee: Call, passage: Passage) -> tuple[Ended, bool]:
        """Join the two calls. Returns how the callee ended, and whether it rang or sent audio."""
        passage.calls.append(callee.id)
        # A trunk makes its own ringing tone.
        tone = self._config.ringback if passage.direction == "outbound" else "off"
        crossing = Crossing(call, callee, tone, self._config.max_duration)
        async with callee:
            return await crossing.run(), crossing.progressed

    def _is_full(self, trunk: Trunk) -> bool:
        return 0 < trunk.max_calls <= self.trunk_calls[trunk.name]


@contextmanager
def _counted(counter: Counter[str], name: str) -> Iterator[None]:
    counter[name] += 1
    try:
        yield
    finally:
        counter[name] -= 1


def _hops(call: Call) -> int:
    """How many times the call has already passed through a gateway of ours."""
    given = call.header(HOPS) or ""
    return int(given) if re.fullmatch(r"[0-9]{1,3}", given) else 0


def _domain(realm: str) -> str:
    """The domain in the From that clients see: the realm, if that is a valid host name."""
    return realm if re.fullmatch(r"([a-zA-Z0-9-]+\.)*[a-zA-Z][a-zA-Z0-9-]*", realm) else "sipua"
