"""What all checks of one probe share: settings, a way to start agents, and what is known so far."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

from ice.environment import Environment
from sipua.agent import UserAgent
from sipua.config import Account, Config
from sipua.errors import ConfigError
from sipua.probe.result import Facts

POLL = 0.02
MAX_RATE = 10  # registrations, calls and other requests that the scenarios begin in a second

# These two facts change how later scenarios are run.
ECHO = "echo"
NEEDS_ICE = "audio needs ICE"


@dataclass
class Bench:
    """The settings and the environment of a probe. `patience` is the seconds a step may take.

    Only one call at a time is on its way from party to party, and it holds `turn`. That is how we
    know which call rings, whatever a server has done to the INVITE. `refusals` has, for each set of
    credentials that has been tried, why the server refused it, or "" if it has ever been accepted.
    """

    config: Config
    env: Environment
    new_agent: Callable[[Config], UserAgent] = UserAgent
    patience: float = 15.0
    facts: Facts = field(default_factory=dict)
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)
    refusals: dict[object, str] = field(default_factory=dict, repr=False)
    _next_start: float = 0.0

    async def pace(self) -> None:
        """Wait until one more request may begin."""
        now = self.env.clock.time()
        start = max(now, self._next_start)
        self._next_start = start + 1 / MAX_RATE
        await asyncio.sleep(start - now)


async def happens(condition: Callable[[], object], seconds: float) -> bool:
    """Poll until a condition holds, and return whether it did in time."""
    clock = asyncio.get_running_loop()
    deadline = clock.time() + seconds
    while not condition():
        if clock.time() >= deadline:
            return False
        await asyncio.sleep(POLL)
    return True


async def to_the_end(cleaning: Awaitable[object]) -> None:
    """Await a job that one cancellation must not cut short, such as removing our bindings."""
    task = asyncio.ensure_future(cleaning)
    try:
        await asyncio.shield(task)
    except asyncio.CancelledError:
        await task
        raise


def configured(config: Config, account: Account | None, settings: Mapping[str, object]) -> Config:
    """The configuration of one party: at most one account, and dotted keys over the rest."""
    sections: dict[str, Any] = {"sip": config.sip, "ice": config.ice, "media": config.media}
    if account:
        srtp = "" if "media.srtp" in settings else account.srtp  # The account's would prevail.
        sections["account"] = replace(account, required=True, voicemail=False, srtp=srtp)
    changes: dict[str, dict[str, object]] = {name: {} for name in sections}
    for key, value in settings.items():
        section, _, name = key.partition(".")
        if section not in sections or name not in [f.name for f in fields(sections[section])]:
            raise ConfigError(f"a party has no setting {key!r}")
        changes[section][name] = tuple(value) if isinstance(value, list) else value
    made = {name: replace(section, **changes[name]) for name, section in sections.items()}
    accounts = (made.pop("account"),) if account else ()
    return replace(config, accounts=accounts, **made)
