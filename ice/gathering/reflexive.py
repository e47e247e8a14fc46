"""A server-reflexive address: learned by a Binding request, and kept alive (RFC 8445 §5.1.1)."""

from collections.abc import Callable
from functools import partial

from ice.address import Address, can_reach, format_address
from ice.base import Base
from ice.clock import Timer
from ice.environment import Environment
from ice.srv import Draw
from ice.stun.discovery import Search
from ice.stun.keepalive import TR
from ice.stun.message import Attribute, Class, Method, StunMessage
from ice.stun.transaction import StunTransaction


class ReflexiveBinding:
    """Asks one STUN server for one base's reflexive address, and repeats that as a keepalive.

    As long as `mapped` is None, `problem` has a cause and an explanation of why.
    """

    def __init__(
        self,
        env: Environment,
        base: Base,
        server: Address,
        service: str | None,
        draw: Draw,
        on_change: Callable[[], None],
    ) -> None:
        self.base = base
        self.server = server
        self.mapped: Address | None = None
        self.pending = False
        self.problem: tuple[str, str] | None = None
        self.unanswered = False
        self.excused = False
        self.asked_at: float | None = None  # It is None until this query has sent a request.
        self._env = env
        self._on_change = on_change
        self._service = service
        self._draw = draw
        self._search: Search | None = None
        self._destination: Address | None = None  # This is the last one that was tried or answered.
        self._unsent: list[Address] = []
        self._asking: dict[Address, StunTransaction] = {}
        self._timer = Timer(env.clock, self._keep_alive)

    def query(self) -> None:
        self.stop()
        self.pending, self.excused = True, False
        self._destination = self.asked_at = None
        self._search = Search(self._env, self._draw, self._usable, self._ask, self._searched)
        self._set_problem("did not answer")
        self._search.start(self.server, self._service)

    def stop(self) -> None:
        self.pending = False
        self._timer.cancel()
        self._env.pacer.withdraw(self._send)
        self._unsent.clear()
        while self._asking:
            self._asking.popitem()[1].cancel()
        if self._search:
            self._search.cancel()

    def excuse(self) -> None:
        """Stop asking and blame nobody, as an Allocate response has made this request needless."""
        self.stop()
        self.excused, self.unanswered = True, False

    def _usable(self, addresses: list[str]) -> list[str]:
        local, route = self.base.candidate.address, self._env.network.route
        return [ip for ip in addresses if can_reach(local, ip) and route(ip)]

    def _searched(self) -> None:
        if self._search and self._destination is None:
            self._set_problem(self._search.why_none)
        if not self._asking and not self._unsent:
            self.pending = False
            self._on_change()

    def _keep_alive(self) -> None:
        if self._destination:
            self._ask(self._destination)

    def _ask(self, destination: Address) -> None:
        self._destination = destination
        self._set_problem("did not answer")
        self._unsent.append(destination)
        self._env.pacer.request(self._send)

    def _send(self) -> bool:
        destination = self._unsent.pop(0)
        if self._unsent:
            self._env.pacer.request(self._send)
        request = StunMessage(Method.BINDING, Class.REQUEST, self._env.rng.randbytes(12))
        self.unanswered, self.asked_at = True, self._env.clock.time()
        self._asking[destination] = StunTransaction(
            self.base.transactions, request, destination, partial(self._answered, destination)
        )
        return True

    def _answered(
        self, destination: Address, response: StunMessage | None, _source: Address
    ) -> None:
        del self._asking[destination]
        self.unanswered &= response is None
        self.mapped = None
        if response is None:
            self._set_problem("did not answer")
        elif response.kind is Class.ERROR:
            self._set_problem(f"answered {response.error}")
        else:
            # Servers of RFC 3489 send only MAPPED-ADDRESS.
            self.mapped = response.address(Attribute.XOR_MAPPED_ADDRESS) or response.address(
                Attribute.MAPPED_ADDRESS
            )
            self._set_problem("answered without an address")
        if self.mapped:
            self.stop()
            self._destination = destination
            self._timer.start(TR)
        elif self._search:
            self._search.move_on()
            self.pending = bool(self._asking or self._unsent) or not self._search.over
        self._on_change()

    def _set_problem(self, what: str) -> None:
        by_srv = self._search and self._search.by_srv  # The port is then not the usual one.
        name = self.server[0] if by_srv else format_address(self.server)
        words = f"the STUN server {name} {what}"
        self.problem = None if self.mapped else ("stun-unreachable", words)
