"""The checks that need no peer: the NAT, the STUN and TURN servers, registration and ALGs."""

from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ice.address import Address, format_address, is_loopback
from ice.agent import Agent
from ice.candidate import RELAY
from ice.config import IceConfig, TurnServer, stun_servers, turn_address, turn_transports
from ice.environment import ignore
from sipua.config import Account, address_of
from sipua.errors import RegistrationError
from sipua.probe.bench import Bench, happens, messages
from sipua.probe.result import FailedError, SkippedError
from sipua.probe.survey import Reflection, Survey, take_survey
from sipua.sip.message import Request, Response
from sipua.trace import TraceEntry

NAMES = ("stun", "nat-mapping", "nat-filtering", "turn", "registration", "alg")

Check = tuple[str, str, Callable[[], Awaitable[str]]]  # name, subject, and what to run


class NetworkChecks:
    """Iterates over the checks that the configuration calls for, each ready to be run."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._taken: Survey | None = None
        self._registrations: dict[Account, list[TraceEntry]] = {}
        self._accounts = [account for account in bench.config.accounts if account.register]

    def __iter__(self) -> Iterator[Check]:
        ice = self._bench.config.ice
        for server in stun_servers(ice):
            yield "stun", format_address(server), partial(self._stun, server)
        if not stun_servers(ice):
            yield "stun", "", partial(_not_named, "STUN server", "--stun")
        yield "nat-mapping", "", self._mapping
        yield "nat-filtering", "", self._filtering
        for turn in ice.turn:
            for transport in turn_transports(turn):
                yield (
                    "turn",
                    f"{format_address(turn_address(turn))}/{transport}",
                    partial(self._turn, turn, transport),
                )
        if not ice.turn:
            yield "turn", "", partial(_not_named, "TURN server", "--turn")
        for account in self._accounts:
            yield "registration", str(address_of(account)), partial(self._register, account)
        if not self._accounts:
            yield "registration", "", partial(_not_named, "account that registers", "--account")
        yield "alg", "", self._alg

    async def _survey(self) -> Survey:
        if self._taken is None:
            self._taken = await take_survey(self._bench.env, self._bench.config.ice)
        return self._taken

    async def _stun(self, server: Address) -> str:
        seen = (await self._survey()).named[server]
        if isinstance(seen, str):
            raise FailedError(seen)
        return f"it sees {format_address(seen.local)} as {format_address(seen.mapped)}"

    async def _reflections(self) -> list[Reflection]:
        """How each server address sees one socket of ours. Loopback is left out: it has no NAT."""
        found = [r for r in (await self._survey()).reflections if not is_loopback(r.local[0])]
        if not found:
            raise SkippedError(
                "cannot be told without an answer from a STUN server off this machine"
            )
        local = next((r.local for r in found if r.mapped != r.local), found[0].local)
        return list({r.server: r for r in found if r.local == local}.values())

    async def _mapping(self) -> str:
        seen = await self._reflections()
        outside = [r for r in seen if r.mapped != r.local]
        if not outside:
            return f"no NAT: we are seen at our own address, {format_address(seen[0].local)}"
        views = list(dict.fromkeys(format_address(r.mapped) for r in outside))
        if len(views) > 1:
            return (
                f"symmetric: one socket is seen as {' and '.join(views)}, so calls with others "
                "behind NATs may need TURN"
            )
        if len({r.server[0] for r in outside}) > 1:
            return f"endpoint-independent: servers at different addresses all see {views[0]}"
        raise SkippedError(
            f"there is a NAT, at {outside[0].mapped[0]}, but whether it is symmetric cannot be "
            "told from one server address: name a second with --stun"
        )

    async def _filtering(self) -> str:
        await self._reflections()
        if not (filtering := (await self._survey()).filtering):
            raise SkippedError("cannot be told: no server answers from a second address (RFC 5780)")
        return (
            f"{filtering}: "
            + {
                "endpoint-independent": "an answer from another address got in",
                "address-dependent": "an answer from another port got in, none from elsewhere",
                "address-and-port-dependent": "no answer from another port or address got in",
            }[filtering]
        )

    async def _turn(self, server: TurnServer, transport: str) -> str:
        if len(turn_transports(server)) > 1:
            server = replace(server, uri=f"{server.uri.strip()}?transport={transport}")
        ice = self._bench.config.ice
        config = IceConfig(turn=(server,), relay_only=True, interfaces=ice.interfaces)
        agent, host = Agent(self._bench.env, config, ignore), turn_address(server)[0]
        gatherer = agent.new_gatherer()
        stream = agent.add_stream(0, gatherer)
        try:
            gatherer.gather([1], ignore, towards=host if is_loopback(host) else None)
            await happens(lambda: not gatherer.gathering, min(self._bench.patience, 5))
            relays = [c for c in gatherer.candidates if c.type == RELAY]
            if not relays:
                raise FailedError("; ".join(words for _, words in gatherer.problems))
            return f"it allocated {format_address(relays[0].transport_address)}"
        finally:
            stream.close()

    async def _register(self, account: Account) -> str:
        self._registrations[account] = []
        alone = replace(account, required=True, voicemail=False)
        try:
            async with self._bench.agent(replace(self._bench.config, accounts=(alone,))) as agent:
                self._registrations[account] = agent.trace
        except TimeoutError:
            raise FailedError(
                f"no final answer to REGISTER in {self._bench.patience:g} s"
            ) from None
        return "the registrar accepted us"

    async def _alg(self) -> str:
        """Look for signs that an application-level gateway rewrites addresses in our packets."""
        compared, changes = [], []
        for seen in (await self._survey()).reflections:
            if seen.plain:
                compared.append("MAPPED-ADDRESS")
                if seen.plain != seen.mapped:
                    changes.append(
                        f"MAPPED-ADDRESS is {format_address(seen.plain)} where XOR-MAPPED-ADDRESS "
                        f"is {format_address(seen.mapped)}"
                    )
        for account in self._accounts:
            if account not in self._registrations:
                with suppress(FailedError, RegistrationError):
                    await self._register(account)
            for name, change in _echoes(self._registrations[account]):
                compared.append(name)
                changes += [change] if change else []
        if changes:
            raise FailedError(
                "addresses are rewritten on the way: " + "; ".join(dict.fromkeys(changes))
            )
        if not compared:
            raise SkippedError("cannot be told without a registration, or MAPPED-ADDRESS from STUN")
        return (
            f"no sign of one in {', '.join(dict.fromkeys(compared))}; one that undoes its changes "
            "in replies, or changes only SDP, would not show here"
        )


async def _not_named(what: str, option: str) -> str:
    raise SkippedError(f"no {what} is named: use {option}")


def _echoes(trace: list[TraceEntry]) -> Iterator[tuple[str, str]]:
    """Compare the Via and Contact of our REGISTERs with those in the responses.

    Yields each field's name and a description of the change, which is empty if there is none.
    """
    sent = {m.cseq: m for m in messages(trace, "sent") if isinstance(m, Request)}
    for response in messages(trace, "received"):
        request = sent.get(response.cseq)
        if not isinstance(response, Response) or not request or request.method != "REGISTER":
            continue
        ours, echoed = (
            format_address((m.via.host, m.via.port or 5060)) for m in (request, response)
        )
        yield "Via", "" if ours == echoed else f"we sent Via {ours} and got back {echoed}"
        asked, bound = (
            [format_address((c.uri.host, c.uri.port or 5060)) for c in m.addresses("contact")]
            for m in (request, response)
        )
        if response.is_success and asked and bound:
            words = (
                f"we sent Contact {asked[0]} and the registrar lists {', '.join(bound)} "
                "(which may be its own doing)"
            )
            yield "Contact", "" if set(asked) & set(bound) else words
