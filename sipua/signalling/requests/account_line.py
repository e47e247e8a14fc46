"""An account at work: who we are, and the way to its servers."""

from collections.abc import Callable
from dataclasses import replace

from sipua.config import Account, address_of, next_hop_of
from sipua.net.flow import Flow
from sipua.signalling.requests.client import UserAgentClient, Way, target_of
from sipua.sip.digest import Authenticator
from sipua.sip.fields import NameAddress
from sipua.sip.uri import Uri


class AccountLine:
    """`servers` are the addresses that its requests may come from."""

    def __init__(self, client: UserAgentClient, account: Account) -> None:
        address = address_of(account)
        self.account = account
        self.address = NameAddress(address.bare, account.name)
        self.domain = replace(address.bare, user="")
        self.hop: Uri = next_hop_of(account)
        self.routes = [NameAddress(self.hop)] if account.proxy else []
        self.servers: set[str] = set()
        self.flow: Flow | None = None  # the one that we are registered on
        self.outbound = False  # the registrar keeps to that flow (RFC 5626)
        self._client = client

    def authenticator(self) -> Authenticator:
        user = self.account.auth_user or self.address.uri.name
        return Authenticator(user, self.account.password, self._client.stack.env.rng)

    def find_ways(self, done: Callable[[list[Way]], None]) -> None:
        def found(ways: list[Way]) -> None:
            self.servers |= {target_of(way).ip for way in ways}
            done(ways)

        self._client.find_ways(self.hop, self.flow, found)
