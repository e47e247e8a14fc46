"""The running state of one account: its address, its routes and its server."""

import re
from collections.abc import Callable
from dataclasses import replace

from sipua.config import Account, address_of, next_hop_of
from sipua.net.flow import Flow
from sipua.signalling.requests.client import Destination, UserAgentClient, target_of
from sipua.sip.digest import Authenticator
from sipua.sip.fields import NameAddress
from sipua.sip.message import Response
from sipua.sip.uri import Uri


class AccountLine:
    """What the requests of one account have in common.

    `hop` is the server that they are all sent to. `servers` are the IP addresses that its name has
    resolved to, from which we also take requests.
    """

    def __init__(self, client: UserAgentClient, account: Account) -> None:
        address = address_of(account)
        self.account = account
        self.address = NameAddress(address.bare, account.name)
        self.domain = replace(address.bare, user="")
        self.hop: Uri = next_hop_of(account)
        self.proxy_route = [NameAddress(self.hop)] if account.proxy else []
        self.routes = self.proxy_route  # for every first request but REGISTER
        self.identities: list[Uri] = []  # from the registrar's P-Associated-URI
        self.servers: set[str] = set()
        self.flow: Flow | None = None  # the one that we are registered on
        self.outbound = False  # the registrar keeps to that flow (RFC 5626)
        self._client = client

    def learn(self, registered: Response) -> None:
        """Take the Service-Route (RFC 3608 §6.1) and our identities from a 200 to REGISTER.

        Requests still go to the account's server first, which follows the route from there.
        """
        service_route = [hop for hop in registered.addresses("service-route") if hop.uri.is_sip]
        names_proxy = bool(service_route) and service_route[0].uri.bare == self.hop.bare
        self.routes = service_route if names_proxy else self.proxy_route + service_route
        self.identities = [address.uri for address in registered.addresses("p-associated-uri")]

    def forget_service_route(self) -> None:
        self.routes = self.proxy_route

    def is_associated(self, uri: Uri) -> bool:
        """Whether the URI has the user or number of one of `identities`, under any scheme."""
        return any(_subscriber(uri) == _subscriber(identity) for identity in self.identities)

    def authenticator(self) -> Authenticator:
        """Make what answers challenges with this account's password, for one call or request."""
        user = self.account.auth_user or self.address.uri.name
        # A carrier that knows its customers by their line may give a login and no password.
        password = self.account.password or ("" if self.account.auth_user else None)
        return Authenticator(user, password, self._client.stack.env.rng)

    def find_destinations(self, done: Callable[[list[Destination]], None]) -> None:
        """Look up the account's server, and add its addresses to `servers`."""

        def found(destinations: list[Destination]) -> None:
            self.servers |= {target_of(destination).ip for destination in destinations}
            done(destinations)

        self._client.find_destinations(self.hop, self.flow, found)


def _subscriber(uri: Uri) -> str:
    """The user part without parameters, and without the separators of a telephone number."""
    name = uri.name.partition(";")[0]
    return re.sub(r"[().-]", "", name) if name.startswith("+") or uri.scheme == "tel" else name
