"""A relayed candidate: the base whose packets go through a TURN allocation."""

from collections.abc import Callable, Collection

from ice.address import Address, family
from ice.base import Base, BaseOwner
from ice.candidate import RELAY, UDP, Candidate, foundation, priority
from ice.clock import Timer
from ice.config import IceConfig, TurnServer, turn_transports
from ice.environment import Environment, Note
from ice.turn.allocation import Allocation

TCP_DELAY = 0.25  # UDP's head start, where the URI names no transport
_LOCAL_PREFERENCE = {"udp": 0xFFFF, "tcp": 0xBFFF, "tls": 0x7FFF}


class Relay(Base):
    """Has a `candidate` once it is `ready`, and a `problem` (cause, words) until then."""

    def __init__(
        self,
        env: Environment,
        config: IceConfig,
        server: TurnServer,
        component: int,
        owner: BaseOwner,
        on_change: Callable[[], None],
        note: Note,
    ) -> None:
        super().__init__(env.clock, owner)
        self.component = component
        self.pending = True
        self.problem: tuple[str, str] | None = (
            "turn-unreachable",
            f"the TURN server {server.uri} did not answer",
        )
        self._config = config
        self._server = server
        self._on_change = on_change
        self._loopback = self._ipv4_first = False
        self._untried = [
            Allocation(env, config, server, transport, self.receive, self._changed, note)
            for transport in turn_transports(server)
        ]
        self._trying: list[Allocation] = []
        self._allocation: Allocation | None = None
        self._timer = Timer(env.clock, self._try_next)

    @property
    def ready(self) -> bool:
        return self._allocation is not None and not self.closed

    @property
    def sources(self) -> set[str]:
        """The local addresses that it depends on."""
        return {allocation.source for allocation in self._trying if allocation.source}

    @property
    def transport(self) -> str | None:
        """Of the link to the server, once there has been an allocation."""
        return self._allocation.transport if self._allocation else None

    def start(self, *, loopback: bool, head_start: bool, ipv4_first: bool) -> None:
        self._loopback, self._ipv4_first = loopback, ipv4_first
        self._try_next()
        if not head_start:
            self._try_next()

    def confirm(self) -> None:
        """Ask whether the allocation still stands: a NAT may have given us another address."""
        if self._allocation:
            self.pending = True
            self._allocation.confirm()

    def send(self, data: bytes, destination: Address) -> None:
        if self._allocation and (peers := self._allocation.peers):
            peers.send(data, destination)

    def admit(self, remote: Address) -> None:
        if self._allocation and (peers := self._allocation.peers):
            peers.permit(remote[0])

    def commit(self, remote: Address) -> None:
        if self._allocation and (peers := self._allocation.peers):
            peers.bind(remote)

    def retain(self, remotes: Collection[Address]) -> None:
        if self._allocation and (peers := self._allocation.peers):
            peers.retain(remotes)

    def close(self, *, release: bool = True) -> None:
        super().close()
        self.pending = False
        self._timer.cancel()
        while self._trying:
            self._trying.pop().close(release=release)

    def _try_next(self) -> None:
        if self._untried and not any(allocation.heard for allocation in self._trying):
            self._trying.append(self._untried.pop(0))
            self._trying[-1].start(self._loopback)
            if self._untried:
                self._timer.start(TCP_DELAY)

    def _changed(self) -> None:
        for allocation in list(self._trying):
            if allocation.failed:
                self._trying.remove(allocation)
                self.problem = allocation.failed
        winner = next((allocation for allocation in self._trying if allocation.peers), None)
        if winner:
            self._adopt(winner)
        elif not self._trying and self.problem:
            if self._untried and self.problem[0] == "turn-unreachable":
                self._try_next()
                return
            self.close()
            if self._allocation:
                self._owner.unreachable(self, None, self.problem[1])
        self._on_change()

    def _adopt(self, winner: Allocation) -> None:
        self._timer.cancel()
        self._untried.clear()
        for other in self._trying:
            if other is not winner:
                other.close()
        self._allocation, self._trying = winner, [winner]
        self.pending, self.problem = False, None
        hidden = ("::" if ":" in winner.relayed[0] else "0.0.0.0", 9)  # RFC 8839 §5.1
        preference = _LOCAL_PREFERENCE[winner.transport]
        if self._ipv4_first and family(winner.relayed[0]) == 6:
            preference //= 4  # That is below IPv4 over any transport.
        preference -= self._config.turn.index(self._server)
        self.candidate = Candidate(
            foundation(RELAY, winner.relayed[0], winner.transport),
            self.component,
            UDP,
            priority(RELAY, UDP, preference, self.component),
            *winner.relayed,
            RELAY,
            *(hidden if self._config.relay_only else winner.mapped or hidden),
        )
