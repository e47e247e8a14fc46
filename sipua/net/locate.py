"""From a SIP URI to the servers to try, in order (RFC 3263 §4)."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

from ice.address import canonical, is_host, parse_ip
from ice.clock import Timer
from ice.environment import Environment, Unanswered
from ice.srv import Srv, in_srv_order
from sipua.net.flow import Target
from sipua.net.transports import DEFAULT_PORTS, SECURE
from sipua.sip.uri import Uri

T = TypeVar("T")
R = TypeVar("R")

MAX_SERVERS = 8
MAX_ADDRESSES = 32
SUSPECT_FOR = 60.0
LOCAL_SRV_PATIENCE = 2.5  # seconds that the address of a .local name waits for its SRV records
MAX_UNANSWERED_NAMES = 1000
_SERVICES = {
    "SIP+D2U": "udp",
    "SIP+D2T": "tcp",
    "SIPS+D2T": "tls",
    "SIP+D2W": "ws",
    "SIPS+D2W": "wss",
}
_PREFIXES = {"udp": "_sip._udp", "tcp": "_sip._tcp", "tls": "_sips._tcp"}


class Naptr(NamedTuple):
    """A NAPTR record: `service` names a transport, and `replacement` its SRV records."""

    order: int
    preference: int
    service: str
    replacement: str


class Dns(Protocol):
    """Looks up the records that name SIP servers. If DNS fails, `done` gets an `Unanswered`."""

    def srv(self, name: str, done: Callable[[list[Srv]], None]) -> None: ...
    def naptr(self, name: str, done: Callable[[list[Naptr]], None]) -> None: ...


class Locator:
    """Finds the transports, addresses and ports for a URI, by NAPTR, SRV and address records."""

    def __init__(self, env: Environment, dns: Dns) -> None:
        self._env = env
        self._dns = dns
        self._suspects: OrderedDict[Target, float] = OrderedDict()
        self._unanswered: set[str] = set()  # the hosts whose latest lookup DNS did not answer

    def locate(self, uri: Uri, done: Callable[[list[Target]], None]) -> None:
        """Call `done` with the servers to try, best first: at once, if no lookup is needed."""
        maddr = canonical((uri.parameter("maddr") or "").strip("[]").lower())
        host, transport = maddr or uri.host, uri.transport
        self._unanswered.discard(uri.host)
        nowhere = not is_host(host) or host.endswith(".invalid")
        if nowhere or transport not in (None, *DEFAULT_PORTS):
            done([])
        elif parse_ip(host):
            transport = transport or "udp"
            done([Target(transport, host, uri.port or DEFAULT_PORTS[transport], uri.host)])
        elif uri.port or "." not in host or transport in ("ws", "wss"):
            self._by_address(uri, host, done)
        elif host.removesuffix(".").endswith(".local"):
            self._by_records_or_mdns(uri, host, done)
        else:
            self._by_records(uri, host, done)

    def why_none(self, uri: Uri) -> str:
        """Words for the user, after `locate` has found no server for this URI."""
        if uri.host in self._unanswered:
            return f"cannot look up {uri.host}: no name server gave an answer"
        return f"{uri.host} has no address in DNS"

    def suspect(self, target: Target) -> None:
        """Note that a server did not answer, so that others are tried first for a while."""
        now = self._env.clock.time()
        self._suspects[target] = now + SUSPECT_FOR
        self._suspects.move_to_end(target)
        while next(iter(self._suspects.values())) <= now:
            self._suspects.popitem(last=False)

    def _by_records(self, uri: Uri, host: str, done: Callable[[list[Target]], None]) -> None:
        if (transport := uri.transport) and uri.parameter("transport"):
            self._by_srv(uri, host, [(transport, f"{_PREFIXES[transport]}.{host}")], done)
        else:
            self._dns.naptr(host, lambda records: self._by_naptr(uri, host, records, done))

    def _by_records_or_mdns(
        self, uri: Uri, host: str, done: Callable[[list[Target]], None]
    ) -> None:
        """A .local name may be an office's domain with SRV records, or a device that has mDNS.

        Both are asked at once. SRV records win, as the address of an office's domain is seldom
        that of its PBX, but a network without a name server does not keep the device waiting long.
        """
        addresses: list[Target] = []
        finished = False

        def finish(targets: list[Target]) -> None:
            nonlocal finished
            if not finished:
                finished = True
                patience.cancel()
                done(targets)

        def resolved(targets: list[Target]) -> None:
            addresses.extend(targets)
            if targets and not finished:
                patience.start(LOCAL_SRV_PATIENCE)

        patience = Timer(self._env.clock, lambda: finish(addresses))
        self._by_address(uri, host, resolved)
        self._by_records(uri, host, finish)

    def _note_silence(self, uri: Uri, answers: Sequence[object]) -> None:
        if any(isinstance(answer, Unanswered) for answer in answers):
            if len(self._unanswered) >= MAX_UNANSWERED_NAMES:
                self._unanswered.clear()
            self._unanswered.add(uri.host)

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
            else:  # also after silence, since some home routers drop what is not about an address
                self._note_silence(uri, answers)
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
            if not targets:
                self._note_silence(uri, answers)
            now = self._env.clock.time()
            targets.sort(key=lambda target: self._suspects.get(target, now) > now)
            done(targets[:MAX_ADDRESSES])

        _all_of(self._env.network.resolve, [host for _, host, _ in servers], resolved)


def _all_of(
    ask: Callable[[T, Callable[[R], None]], object],
    questions: list[T],
    done: Callable[[list[R]], None],
) -> None:
    """Ask all the questions at once, and call `done` with the answers in the same order."""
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
