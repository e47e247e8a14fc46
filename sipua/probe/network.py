"""The checks that need no peer: the NAT, the STUN and TURN servers, registration and ALGs."""

from collections.abc import Iterator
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
from sipua.probe.bench import Bench, happens
from sipua.probe.result import FailedError, SkippedError
from sipua.probe.scenarios import Scenario, Steps
from sipua.probe.survey import Reflection, Survey, take_survey
from sipua.probe.trial import MAX_PARTIES, Trial
from sipua.probe.wire import WireMessage

_REFERENCES = {
    "stun": "RFC 8489 §6.3",
    "nat-mapping": "RFC 4787 §4.1",
    "nat-filtering": "RFC 4787 §5",
    "turn": "RFC 8656 §7.2",
    "registration": "RFC 3261 §10.3",
    "alg": "RFC 4787 §7",
}
NAMES = tuple(_REFERENCES)


class NetworkChecks:
    """Iterates over the checks that the configuration calls for, each with its subject."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._taken: Survey | None = None
        self._registrations: dict[Account, list[WireMessage]] = {}
        self._accounts = [account for account in bench.config.accounts if account.register]

    def __iter__(self) -> Iterator[tuple[Scenario, str]]:
        ice = self._bench.config.ice
        for server in stun_servers(ice):
            yield _check("stun", partial(self._stun, server)), format_address(server)
        if not stun_servers(ice):
            yield _check("stun", partial(_not_named, "STUN server", "--stun")), ""
        yield _check("nat-mapping", self._mapping), ""
        yield _check("nat-filtering", self._filtering), ""
        for turn in ice.turn:
            for transport in turn_transports(turn):
                subject = f"{format_address(turn_address(turn))}/{transport}"
                yield _check("turn", partial(self._turn, turn, transport)), subject
        if not ice.turn:
            yield _check("turn", partial(_not_named, "TURN server", "--turn")), ""
        for account in self._accounts:
            yield _check("registration", partial(self._register, account)), str(address_of(account))
        if not self._accounts:
            lacking = partial(_not_named, "account that registers", "--account")
            yield _check("registration", lacking), ""
        yield _check("alg", self._alg), ""

    async def _survey(self) -> Survey:
        if self._taken is None:
            self._taken = await take_survey(self._bench.env, self._bench.config.ice)
        return self._taken

    async def _stun(self, server: Address, _: Trial) -> str:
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

    async def _mapping(self, _: Trial) -> str:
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

    async def _filtering(self, _: Trial) -> str:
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

    async def _turn(self, server: TurnServer, transport: str, _: Trial) -> str:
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
                raise FailedError("; ".join(words for _cause, words in gatherer.problems))
            return f"it allocated {format_address(relays[0].transport_address)}"
        finally:
            stream.close()

    async def _register(self, account: Account, trial: Trial) -> str:
        self._registrations[account] = []
        party = await trial.party(self._bench.config.accounts.index(account))
        self._registrations[account] = list(party.messages)
        return "the registrar accepted us"

    async def _alg(self, trial: Trial) -> str:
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
        for account in self._accounts[:MAX_PARTIES]:
            if account not in self._registrations:
                with suppress(FailedError, RegistrationError):
                    await self._register(account, trial)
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


def _check(name: str, steps: Steps) -> Scenario:
    return Scenario(name, steps, _REFERENCES[name], (), {}, together=False)


async def _not_named(what: str, option: str, _: Trial) -> str:
    raise SkippedError(f"no {what} is named: use {option}")


def _echoes(messages: list[WireMessage]) -> Iterator[tuple[str, str]]:
    """Compare the Via and Contact of our REGISTERs with those in the responses.

    Yields each field's name and a description of the change, which is empty if there is none.
    """
    registers = [m for m in messages if m.method == "REGISTER"]
    sent = {m.cseq: m._message for m in registers if m.direction == "sent"}
    for reply in registers:
        if not reply.status or reply.cseq not in sent:
            continue
        request, response = sent[reply.cseq], reply._message
        ours, echoed = (
            format_address((m.via.host, m.via.port or 5060)) for m in (request, response)
        )
        yield "Via", "" if ours == echoed else f"we sent Via {ours} and got back {echoed}"
        asked, bound = (
            [format_address((c.uri.host, c.uri.port or 5060)) for c in m.addresses("contact")]
            for m in (request, response)
        )
        if 200 <= reply.status < 300 and asked and bound:
            words = (
                f"we sent Contact {asked[0]} and the registrar lists {', '.join(bound)} "
                "(which may be its own doing)"
            )
            yield "Contact", "" if set(asked) & set(bound) else words
