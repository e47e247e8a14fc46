"""From a SIP URI to the servers to try, in order (RFC 3263 §4)."""

from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from ice.address import canonical, is_host, parse_ip
from ice.environment import Environment
from ice.srv import Srv, in_srv_order
from sipua.net.flow import Target
from sipua.net.transports import DEFAULT_PORTS, SECURE
from sipua.sip.uri import Uri

T = TypeVar("T")
R = TypeVar("R")

MAX_SERVERS = 8
MAX_ADDRESSES = 32
SUSPECT_FOR = 60.0
_SERVICES = {
    "SIP+D2U": "udp",
    "SIP+D2T": "tcp",
    "SIPS+D2T": "tls",
    "SIP+D2W": "ws",
    "SIPS+D2W": "wss",
}
_PREFIXES = {"udp": "_sip._udp", "tcp": "_sip._tcp", "tls": "_sips._tcp"}


class Naptr(NamedTuple):
    order: int
    preference: int
    service: str
    replacement: str


class Dns(Protocol):
    """Any failure gives no records."""

    def srv(self, name: str, done: Callable[[list[Srv]], None]) -> None: ...
    def naptr(self, name: str, done: Callable[[list[Naptr]], None]) -> None: ...


class Locator:
    def __init__(self, env: Environment, dns: Dns) -> None:
        self._env = env
        self._dns = dns
        self._suspects: OrderedDict[Target, float] = OrderedDict()

    def locate(self, uri: Uri, done: Callable[[list[Target]], None]) -> None:
        """Calls back at once where no lookup is needed."""
        maddr = canonical((uri.parameter("maddr") or "").strip("[]").lower())
        host, transport = maddr or uri.host, uri.transport
        nowhere = not is_host(host) or host.endswith(".invalid")
        if nowhere or transport not in (None, *DEFAULT_PORTS):
            done([])
        elif parse_ip(host):
            transport = transport or "udp"
            done([Target(transport, host, uri.port or DEFAULT_PORTS[transport], uri.host)])
        elif uri.port or "." not in host or host.endswith(".local") or transport in ("ws", "wss"):
            self._by_address(uri, host, done)
        elif transport and uri.parameter("transport"):
            self._by_srv(uri, host, [(transport, f"{_PREFIXES[transport]}.{host}")], done)
        else:
            self._dns.naptr(host, lambda records: self._by_naptr(uri, host, records, done))

    def suspect(self, target: Target) -> None:
        """It did not answer, so others go first for a while."""
        now = self._env.clock.time()
        self._suspects[target] = now + SUSPECT_FOR
        self._suspects.move_to_end(target)
        while next(iter(self._suspects.values())) <= now:
            self._suspects.popitem(last=False)

    def _by_naptr(
        self, uri: Uri, host: str, records: list[Naptr], done: Callable[[list[Target]], None]
    ) -> None:
        allowed = SECURE if uri.scheme == "sips" else ("udp", "tcp", "tls")
        named = [(_SERVICES.get(r.service.upper(), ""), r.replacement) for r in sorted(records)]
        services = [(transport, name) for transport, name in named if transport in allowed]
        guesses = [(t, f"{prefix}.{host}") for t, prefix in _PREFIXES.items() if t in allowed]
        if services and uri.scheme == "sip":  # §4.2: the transport stands, even without SRV
            uri = uri.with_parameter("transport", services[0][0])
        self._by_srv(uri, host, services[:MAX_SERVERS] or guesses, done)

    def _by_srv(
        self,
        uri: Uri,
        host: str,
        services: list[tuple[str, str]],
        done: Callable[[list[Target]], None],
    ) -> None:
        def found(answers: list[list[Srv]]) -> None:
            servers = [
                (transport, record.host, record.port)
                for (transport, _), records in zip(services, answers, strict=True)
                for record in in_srv_order(records, self._env.rng)
                if record.host not in ("", ".")
            ]
            if any(answers):
                self._resolve(uri, servers[:MAX_SERVERS], done)
            else:
                self._by_address(uri, host, done)

        _all_of(self._dns.srv, [name for _, name in services], found)

    def _by_address(self, uri: Uri, host: str, done: Callable[[list[Target]], None]) -> None:
        transport = uri.transport or "udp"
        self._resolve(uri, [(transport, host, uri.port or DEFAULT_PORTS[transport])], done)

    def _resolve(
        self, uri: Uri, servers: list[tuple[str, str, int]], done: Callable[[list[Target]], None]
    ) -> None:
        def resolved(answers: list[list[str]]) -> None:
            # The certificate must be for the URI's domain, not for what DNS led to (RFC 5922 §4).
            targets = [
                Target(transport, ip, port, uri.host)
                for (transport, _, port), ips in zip(servers, answers, strict=True)
                for ip in ips
            ]
            now = self._env.clock.time()
            targets.sort(key=lambda target: self._suspects.get(target, now) > now)
            done(targets[:MAX_ADDRESSES])

        _all_of(self._env.network.resolve, [host for _, host, _ in servers], resolved)


def _all_of(
    ask: Callable[[T, Callable[[R], None]], object],
    questions: list[T],
    done: Callable[[list[R]], None],
) -> None:
    answers: dict[int, R] = {}

    def ask_one(index: int) -> None:
        def answered(answer: R) -> None:
            answers[index] = answer
            if len(answers) == len(questions):
                done([answers[i] for i in range(len(questions))])

        ask(questions[index], answered)

    for index in range(len(questions)):
        ask_one(index)
    if not questions:
        done([])
