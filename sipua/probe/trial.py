"""One run of a scenario: its parties, the steps that it waits for, and what it finds."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from typing import TypeVar

from ice.address import Address, format_address
from ice.environment import DatagramSocket, ignore
from sipua import ear
from sipua.call import Call
from sipua.config import Account, Config, address_of, listen_address
from sipua.errors import UsageError
from sipua.probe.bench import Bench, configured, happens
from sipua.probe.party import TrialParty, within
from sipua.probe.result import Facts, FailedError, SkippedError
from sipua.probe.station import Station
from sipua.text import harmless

T = TypeVar("T")
MAX_PARTIES = 8
TUNES = 3  # are played before audio counts as broken, as one may fall into a change of path


class SharedStations:
    """The agents of scenarios that run together: one for each account, started on first use."""

    def __init__(self, bench: Bench) -> None:
        self._bench = bench
        self._stations: dict[int, tuple[Station, asyncio.Task[None]]] = {}

    async def get(self, account: int, config: Config) -> Station:
        if account not in self._stations:
            station = Station(self._bench, config)
            self._stations[account] = station, asyncio.create_task(station.start())
        station, starting = self._stations[account]
        await asyncio.shield(starting)
        return station

    async def close(self) -> None:
        for _, starting in self._stations.values():
            starting.cancel()
        await asyncio.gather(*(task for _, task in self._stations.values()), return_exceptions=True)
        await asyncio.gather(*(station.agent.close() for station, _ in self._stations.values()))


class Trial:
    """What a scenario is given: it makes the parties, waits for things, and keeps facts.

    `target` is the TARGET of the command, or "". `config` is the configuration that parties start
    from, and `patience` the seconds that one step may take.
    """

    def __init__(
        self,
        bench: Bench,
        target: str = "",
        settings: Mapping[str, object] | None = None,
        shared: SharedStations | None = None,
    ) -> None:
        self.target = target
        self.config = bench.config
        self.patience = bench.patience
        self._bench = bench
        self._settings = dict(settings or {})
        self._shared = shared
        self._parties: list[TrialParty] = []
        self._sockets: list[DatagramSocket] = []
        self._facts: Facts = {}

    @property
    def facts(self) -> Mapping[str, str | float]:
        """The facts that this scenario and the earlier ones have found."""
        return self._bench.facts | self._facts

    async def party(
        self, account: int = 0, settings: Mapping[str, object] | None = None
    ) -> TrialParty:
        """Start a phone, and register it with the configuration's account of that number.

        `settings` has dotted configuration keys for this party alone. A second party on an account
        is a second device. Raises RegistrationError, or SkippedError if there is no such account.
        """
        accounts = self.config.accounts
        if account >= max(len(accounts), 1):
            raise SkippedError(f"it needs {account + 1} accounts in the configuration")
        if len(self._parties) >= MAX_PARTIES:
            raise UsageError(f"a scenario may have {MAX_PARTIES} parties at most")
        if self._shared and settings:
            raise UsageError("with together=True, give the settings to @scenario")
        chosen = accounts[account] if accounts else None
        own: dict[str, object] = {}
        if self._parties or self._shared:  # Two agents can share neither a port nor an identity.
            own = spare_listener(self.config)
        config = configured(self.config, chosen, {**own, **self._settings, **(settings or {})})
        if self._shared:
            station = await self.step(self._shared.get(account, config), "REGISTER got no answer")
            return self._join(station, chosen)
        station = Station(self._bench, config)
        station.owner = party = self._join(station, chosen)
        await self.step(station.start(), "REGISTER got no final answer")
        return party

    def fact(self, name: str, value: str | float) -> None:
        """Record something about the other side that is no fault, such as a choice it has made.

        `--baseline` compares texts from run to run. It leaves numbers, which are measurements.
        """
        number = isinstance(value, int | float) and not isinstance(value, bool)
        self._facts[harmless(name)] = value if number else harmless(str(value))

    async def step(self, job: Awaitable[T], otherwise: str) -> T:
        """Await `job`. If it takes too long, fail with the words in `otherwise`."""
        return await within(self._bench, job, otherwise)

    async def expect(self, condition: Callable[[], object], otherwise: str) -> None:
        """Wait for `condition`. If it does not come true, fail with the words in `otherwise`."""
        if not await happens(condition, self.patience):
            raise FailedError(f"{otherwise} in {self.patience:g} s")

    async def happens(self, condition: Callable[[], object], seconds: float = 2.0) -> bool:
        """Wait a short while for something that need not happen, and return whether it has."""
        return await happens(condition, seconds)

    async def hear(self, speaker: Call, listener: Call) -> ear.Heard:
        """Play a tune into one call, and fail unless 90% of its notes come out of the other.

        For an echo, give the same call twice. The best of up to three tunes counts.
        """
        for call in (speaker, listener):
            lack = f"ICE or DTLS did not complete at {self._at(call)}"
            await self.step(call.wait_connected(), lack)
        best = 0.0
        for _ in range(TUNES):
            heard = await ear.hear(speaker, listener)
            if heard.share >= ear.WHOLE:
                return heard
            best = max(best, heard.share)
            if ended := speaker.ended or listener.ended:
                raise FailedError(f"the call ended early: {ended.explanation}")
        whose = "its own tune" if speaker is listener else f"{self._at(speaker)}'s tune"
        raise FailedError(
            f"{self._at(listener)} heard {f'only {best:.0%}' if best else 'nothing'} of {whose}, "
            f"with {speaker.stats.packets_sent} RTP packets sent and "
            f"{listener.stats.packets_received} received"
        )

    def spare_port(self, ip: str) -> Address:
        """Open a port that answers nothing, so that a false address in our SDP harms nobody."""
        self._sockets.append(self._bench.env.network.bind((ip, 0), ignore))
        return self._sockets[-1].address

    def _join(self, station: Station, account: Account | None) -> TrialParty:
        name = harmless(address_of(account).name) if account else "sipua"
        twins = sum(party.name.partition(" ")[0] == name for party in self._parties)
        self._parties.append(
            TrialParty(self._bench, station, f"{name} {twins + 1}" if twins else name)
        )
        return self._parties[-1]

    def _at(self, call: Call) -> str:
        return next((party.name for party in self._parties if call in party.calls), "our end")

    async def _close(self) -> None:
        """End the calls before any agent closes, so that each BYE still finds the other party."""
        try:
            for party in self._parties:
                for call in party.calls:
                    await call.hangup()
                    await happens(self._nobody_is_left_alone, 1)
        finally:
            await asyncio.gather(*(party.close() for party in self._parties))
            for socket in self._sockets:
                socket.close()

    def _nobody_is_left_alone(self) -> bool:
        return sum(not call.ended for party in self._parties for call in party.calls) % 2 == 0


def spare_listener(config: Config) -> dict[str, object]:
    """The settings with which an agent can run beside another of the same configuration."""
    listen = config.sip.listen
    return {
        "sip.listen": listen and format_address((listen_address(listen)[0], 0)),
        **{f"sip.{key}": None for key in ("listen_tls", "listen_ws", "listen_wss", "instance_id")},
    }
