"""An agent's accounts, each with its registration and its subscriptions."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ice.environment import ignore
from sipua.config import Account, Config
from sipua.events import Emit
from sipua.signalling.accounts.registration import Registration
from sipua.signalling.outcome import Ending
from sipua.signalling.requests.account_line import AccountLine
from sipua.signalling.requests.client import UserAgentClient
from sipua.signalling.subscriptions.subscription_table import SubscriptionTable

_REMOVED = Ending("removed", "the account has been removed")
_CLOSED = Ending("closed", "the UserAgent has closed")


class AccountTable:
    """Starts and stops the registration of each account, and has its subscriptions follow it."""

    def __init__(
        self, client: UserAgentClient, config: Config, emit: Emit, subscriptions: SubscriptionTable
    ) -> None:
        self.lines = [AccountLine(client, account) for account in config.accounts]
        self._subscriptions = subscriptions
        self._client = client
        self._config = config
        self._emit = emit
        self._registrations: dict[AccountLine, Registration] = {}
        self._starting: dict[AccountLine, Callable[[Ending | None], None]] = {}

    def start(self, done: Callable[[AccountLine | None, Ending | None], None]) -> None:
        """Open every account. `done` is called when the required ones work, or one has failed."""
        waiting = {line for line in self.lines if line.account.required}

        def settled(line: AccountLine, problem: Ending | None) -> None:
            if line in waiting:
                waiting.discard(line)
                if problem or not waiting:
                    waiting.clear()
                    done(line, problem)

        if not waiting:
            done(None, None)
        for line in self.lines:
            self.open(line, partial(settled, line))

    def add(self, account: Account) -> AccountLine:
        self.lines.append(AccountLine(self._client, account))
        return self.lines[-1]

    def open(self, line: AccountLine, done: Callable[[Ending | None], None]) -> None:
        """Register an account, or just look up its server. `done` gets the failure, or None."""
        self._starting[line] = done
        if line.account.register:
            settled = partial(self._settled, line)
            rebound = partial(self._subscriptions.renew, line)
            registration = Registration(
                self._client, self._config, line, self._emit, settled, rebound
            )
            self._registrations[line] = registration
            registration.register()
        else:
            line.find_destinations(lambda _: self._settled(line, None))

    def remove(self, line: AccountLine) -> None:
        if line in self.lines:
            self.lines.remove(line)
            done = self._starting.get(line)
            self._stop(line, _REMOVED)
            if done:
                done(_REMOVED)

    def reconfigure(self, config: Config) -> None:
        """Follow the configuration's accounts. Those that have been added to it since stay.

        One that is the same keeps its registration. Nobody waits for a new one, so it reports its
        failures and tries again, as one does that is not `required`.
        """
        before = {account.address for account in self._config.accounts}
        wanted = [replace(account, required=False) for account in config.accounts]
        addresses = {account.address for account in wanted}
        self._config = config
        added = [line for line in self.lines if line.account.address not in before | addresses]
        old = [line for line in self.lines if line not in added]
        kept = {replace(line.account, required=False): line for line in old}
        lines = [kept.get(account) or AccountLine(self._client, account) for account in wanted]
        new = [line for line in lines if line not in old]
        for line in (line for line in old if line not in lines):
            self._hand_over(line, new)
            self.remove(line)
        self.lines[:] = lines + added
        for line in new:
            self.open(line, ignore)

    def _hand_over(self, line: AccountLine, new: list[AccountLine]) -> None:
        """Leave no gap for calls to an account that goes on at the same server with other keys.

        It is not unregistered, as that might reach the server after its new registration.
        """
        for heir in new:
            if (heir.address.uri, heir.hop) == (line.address.uri, line.hop):
                heir.servers |= line.servers
                if heir.account.register and (old := self._registrations.pop(line, None)):
                    old.stop(unregister=False)

    def network_changed(self) -> None:
        for registration in self._registrations.values():
            registration.network_changed()
        for line in (None, *self.lines):
            if line not in self._registrations:  # The others wait until they are registered anew.
                self._subscriptions.renew(line)

    def close(self) -> None:
        for line in self.lines:
            self._stop(line, _CLOSED)
        self._subscriptions.end(None, _CLOSED)

    def _stop(self, line: AccountLine, ending: Ending) -> None:
        self._starting.pop(line, None)
        self._subscriptions.end(line, ending)
        if registration := self._registrations.pop(line, None):
            registration.stop()

    def _settled(self, line: AccountLine, problem: Ending | None) -> None:
        if done := self._starting.pop(line, None):
            if problem is None and line.account.voicemail:
                self._subscriptions.watch_mailbox(line)
            done(problem)
