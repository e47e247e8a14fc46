"""Finding where to send a request, and keeping count of the requests in progress."""

from collections.abc import Callable

from ice.address import family, is_loopback, is_private
from ice.environment import ignore
from sipua.net.flow import Flow, StreamFlow, Target
from sipua.net.stack import Stack
from sipua.net.transports import SECURE
from sipua.sip.fields import NameAddress
from sipua.sip.uri import Uri

NO_TCP_FOR = 600.0

# Where to send a request: a flow that exists, or an address to open one to.
Destination = Flow | Target


class UserAgentClient:
    """What all outgoing requests share. `busy` holds the work that must finish before we close."""

    def __init__(self, stack: Stack) -> None:
        self.stack = stack
        self.busy: set[object] = set()
        self._on_idle: Callable[[], None] = ignore
        self._no_tcp: dict[Target, float] = {}

    def when_idle(self, on_idle: Callable[[], None]) -> None:
        """Call back whenever the last piece of work has finished."""
        self._on_idle = on_idle

    def finished(self, work: object) -> None:
        self.busy.discard(work)
        if not self.busy:
            self._on_idle()

    def find_destinations(
        self, hop: Uri, flow: Flow | None, done: Callable[[list[Destination]], None]
    ) -> None:
        """Resolve the next hop's URI to the destinations to try, in order.

        `flow` is the one in use so far. It goes first if it leads to one of them.
        """
        if flow and _only_reachable_by(flow, hop):
            done([flow])
            return

        def located(targets: list[Target]) -> None:
            if flow and flow.target.transport in SECURE:  # the SDP may hold keys
                targets = [target for target in targets if target.transport in SECURE]
            if flow:
                targets = [target for target in targets if self._has_family_of(target, flow)]
            if flow is None or not any(_leads_to(flow, target) for target in targets):
                done([*targets] or ([flow] if flow else []))
            else:
                done([flow, *(target for target in targets if target[:3] != flow.target[:3])])

        self.stack.locator.locate(hop, located)

    def open(self, destination: Destination) -> Flow:
        """Return an open flow to the destination, connecting if need be. Raises OSError."""
        if isinstance(destination, Target):
            return self.stack.transports.flow(destination)
        if isinstance(destination, StreamFlow) and not destination.closed:
            return destination
        if isinstance(destination, StreamFlow) and destination.inbound:
            raise OSError(0, "it has closed its connection")
        return self.stack.transports.flow(destination.target)

    def own_address(self, destinations: list[Destination]) -> NameAddress:
        """The address for From when there is no account."""
        peer = target_of(destinations[0]).ip if destinations else None
        local = self.stack.transports.source_for(peer) if peer else None
        host = self.stack.address_for(peer, local) if peer and local else "localhost"
        return NameAddress(Uri("sip", "sipua", host))

    def may_try_tcp(self, target: Target) -> bool:
        return target not in self._no_tcp or self._no_tcp[target] <= self.stack.env.clock.time()

    def has_no_tcp(self, target: Target) -> None:
        """Remember for a while that large requests to this target must go by UDP."""
        now = self.stack.env.clock.time()
        self._no_tcp = {t: until for t, until in self._no_tcp.items() if until > now}
        self._no_tcp[target] = now + NO_TCP_FOR

    def _has_family_of(self, target: Target, flow: Flow) -> bool:
        """Whether we can use the target's IP version. A peer may name one that we lack."""
        same = family(target.ip) == family(flow.target.ip)
        return same or self.stack.transports.source_for(target.ip) is not None


def _only_reachable_by(flow: Flow, hop: Uri) -> bool:
    """Whether we cannot connect to the URI, as with a browser or a phone behind a NAT."""
    peer = flow.target.ip
    if flow.target.transport in ("ws", "wss") or hop.host.endswith(".invalid"):
        return True
    if is_private(hop.host) and not is_private(peer):
        return True
    return is_loopback(hop.host) and not is_loopback(peer)


def _leads_to(flow: Flow, target: Target) -> bool:
    """Whether a request for `target` may be sent over `flow`."""
    if not flow.reliable:
        return target[:3] == flow.target[:3]
    secure_enough = target.transport != "tls" or flow.target.transport == "tls"
    return secure_enough and target.ip == flow.target.ip


def target_of(destination: Destination) -> Target:
    return destination if isinstance(destination, Target) else destination.target
