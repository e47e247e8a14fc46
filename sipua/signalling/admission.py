"""Which requests we take at all: their form (RFC 3261 §8.2), and who may send them."""

from functools import partial
from ipaddress import ip_network

from ice.address import parse_ip
from ice.environment import Network
from sipua.config import Config
from sipua.net.stack import Received
from sipua.signalling.account import Line
from sipua.signalling.capabilities import ALLOW, KNOWN_METHODS, METHODS, understood


def well_formed(received: Received, config: Config) -> bool:
    """Answers the request if it is not."""
    request = received.request
    required = request.items("require")
    unknown = [tag for tag in required if tag.lower() not in understood(config)]
    if request.method not in METHODS and not (request.method == "REGISTER" and config.users):
        received.respond(405 if request.method in KNOWN_METHODS else 501, [ALLOW])
    elif not request.uri.is_sip and request.uri.scheme != "tel":
        received.respond(416)
    elif unknown:
        received.respond(420, [("Unsupported", ", ".join(unknown))])
    elif request.body and request.tokens("content-encoding") - {"identity"}:
        received.respond(415, [("Accept-Encoding", "identity")])
    else:
        return True
    return False


class Gate:
    """With accounts or users, only the accounts' servers and `accept_from` need no password."""

    def __init__(self, config: Config, network: Network, lines: list[Line]) -> None:
        entries = config.sip.accept_from
        self._network = network
        self._lines = lines
        self._anyone = "*" in entries
        self._open = self._anyone or not (entries or lines or config.users)
        self._names: dict[str, list[str]] = {}
        self._networks = []
        for entry in entries:
            try:
                self._networks.append(ip_network(entry, strict=False))
            except ValueError:
                self._names[entry] = []
        self._names.pop("*", None)

    def shut(self) -> None:
        """There is an account now. It stays shut when the last one has gone."""
        self._open = self._anyone

    def look_up_names(self) -> None:
        for name in self._names:
            self._network.resolve(name, partial(self._learn, name))

    def admits(self, received: Received) -> bool:
        source = received.flow.target.ip
        if self._open or any(source in line.servers for line in self._lines):
            return True
        ip = parse_ip(source)
        in_network = ip is not None and any(ip in network for network in self._networks)
        return in_network or any(source in addresses for addresses in self._names.values())

    def line_for(self, received: Received) -> Line | None:
        """The account that a request is for: by its server first, then by its user."""
        request, source = received.request, received.flow.target.ip

        def fit(line: Line) -> tuple[bool, ...]:
            address = line.address.uri
            to = request.recipient.uri
            return (
                source in line.servers,
                request.uri.user == address.user,
                to.bare == address,
                to.user == address.user,
            )

        return max(self._lines, key=fit, default=None)

    def _learn(self, name: str, addresses: list[str]) -> None:
        self._names[name] = addresses or self._names[name]
