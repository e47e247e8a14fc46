"""A server-reflexive address: learned by a Binding request, and kept alive (RFC 8445 §5.1.1)."""

from collections.abc import Callable

from ice.address import Address, can_reach, format_address
from ice.base import Base
from ice.clock import Cancellable, Timer
from ice.environment import Environment
from ice.stun.keepalive import TR
from ice.stun.message import Attribute, Class, Message, Method
from ice.stun.transaction import Transaction


class Binding:
    """`problem` is (cause, words) for as long as there is no `mapped` address to show."""

    def __init__(
        self, env: Environment, base: Base, server: Address, on_change: Callable[[], None]
    ) -> None:
        self.base = base
        self.server = server
        self.mapped: Address | None = None
        self.pending = False
        self.problem: tuple[str, str] | None = None
        self.unanswered = False
        self._env = env
        self._on_change = on_change
        self._destination = server
        self._step: Cancellable | None = None
        self._timer = Timer(env.clock, lambda: env.pacer.request(self._send))

    def query(self) -> None:
        self.stop()
        self.pending = True
        self._complain("did not answer")
        self._step = self._env.network.resolve(self.server[0], self._resolved)

    def stop(self) -> None:
        self.pending = False
        self._timer.cancel()
        self._env.pacer.withdraw(self._send)
        if self._step:
            self._step.cancel()

    def _resolved(self, addresses: list[str]) -> None:
        local = self.base.candidate.address
        ip = next((ip for ip in addresses if can_reach(local, ip)), None)
        if ip and self._env.network.route(ip):
            self._destination = ip, self.server[1]
            self._env.pacer.request(self._send)
            return
        self._complain("has no route from here" if addresses else "has no address in DNS")
        self.pending = False
        self._on_change()

    def _send(self) -> bool:
        request = Message(Method.BINDING, Class.REQUEST, self._env.rng.randbytes(12))
        self.unanswered = True
        self._step = Transaction(self.base.transactions, request, self._destination, self._answered)
        return True

    def _answered(self, response: Message | None, _source: Address) -> None:
        self.pending, self.unanswered = False, response is None
        self.mapped = None
        if response is None:
            self._complain("did not answer")
        elif response.kind is Class.ERROR:
            self._complain(f"answered {response.error}")
        else:
            # Servers of RFC 3489 know only the second.
            self.mapped = response.address(Attribute.XOR_MAPPED_ADDRESS) or response.address(
                Attribute.MAPPED_ADDRESS
            )
            self._complain("answered without an address")
            self._timer.start(TR)
        self._on_change()

    def _complain(self, what: str) -> None:
        words = f"the STUN server {format_address(self.server)} {what}"
        self.problem = None if self.mapped else ("stun-unreachable", words)
