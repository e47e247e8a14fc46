"""One UDP port for the host candidates of many streams.

A check finds its stream by the ufrag in its USERNAME, and a response by its transaction ID. Data
has neither, so it goes by its source. That must have been proved with the stream's credentials, and
belongs to one stream at a time.
"""

import errno
from collections.abc import Callable
from dataclasses import dataclass

from ice.address import Address, format_address, is_loopback
from ice.base import Base
from ice.checks.responder import Responder, ufrags_of
from ice.config import IceConfig
from ice.environment import DatagramSocket, Environment, Note
from ice.errors import IceError
from ice.gathering.hosts import host_addresses
from ice.local import on_free_port
from ice.stun.message import Attribute, Class, StunError, StunMessage

# An address that has been silent for as long as consent lasts (RFC 7675) may go to another stream.
LAPSE = 30.0
MAX_IDLE_ADDRESSES = 200

Decoder = Callable[[bytes], StunMessage]


class SharedPort:
    """The sockets of one port number: one on each local address, which all streams use.

    `responders` has the responder for each of our ufrags. `decode` is that of the dialect.
    """

    def __init__(self, env: Environment, config: IceConfig, number: int, decode: Decoder) -> None:
        self.number = number
        self.responders: dict[str, Responder] = {}
        self.sockets: dict[str, SharedSocket] = {}
        self._env = env
        self._config = config
        self._decode = decode

    def open(self) -> None:
        """Take the port on the addresses that we have now. Raises OSError if that is refused."""
        network = self._env.network
        addresses = host_addresses(network, self._config, None)
        if not self._config.interfaces:  # Otherwise other processes may have the other addresses.
            addresses += [i.address for i in network.interfaces() if is_loopback(i.address)]
        for ip in addresses:
            try:
                self.socket_on(ip)
            except OSError as error:
                if error.errno != errno.EADDRNOTAVAIL:
                    raise

    def socket_on(self, ip: str) -> "SharedSocket":
        """The socket on a local address, which is opened if the address is new. Raises OSError."""
        if ip not in self.sockets:
            present = {interface.address for interface in self._env.network.interfaces()}
            for old, socket in list(self.sockets.items()):
                if old not in present and not socket.bases:
                    self.sockets.pop(old).udp.close()
            self.sockets[ip] = SharedSocket(
                self._env, (ip, self.number), self._config.dscp, self._decode, self.responders
            )
        return self.sockets[ip]

    def close(self) -> None:
        while self.sockets:
            self.sockets.popitem()[1].udp.close()


@dataclass(slots=True)
class _Tenancy:
    """The base that gets the data from one remote address."""

    base: "SharedBase"
    heard_at: float


class SharedSocket:
    """The shared port on one local address. It hands each datagram to one base, or to none."""

    def __init__(
        self,
        env: Environment,
        address: Address,
        dscp: int,
        decode: Decoder,
        responders: dict[str, Responder],
    ) -> None:
        self.bases: dict[Responder, list[SharedBase]] = {}  # one for each component
        self.tenancies: dict[Address, _Tenancy] = {}
        self.askers: dict[bytes, SharedBase] = {}  # by transaction ID
        self.decode = decode
        self._now = env.clock.time
        self._responders = responders
        self.udp = env.network.bind(address, self._receive, dscp)
        self.udp.expect_many()

    def is_taken(self, remote: Address, by_other_than: "SharedBase") -> bool:
        tenancy = self.tenancies.get(remote)
        if tenancy is None or tenancy.base is by_other_than:
            return False
        return self._now() - tenancy.heard_at < LAPSE

    def _receive(self, data: bytes, source: Address) -> None:
        if not data or data[0] < 4:
            self._receive_stun(data, source)
        elif tenancy := self.tenancies.get(source):
            tenancy.heard_at = self._now()
            tenancy.base.receive(data, source)

    def _receive_stun(self, data: bytes, source: Address) -> None:
        try:
            message = self.decode(data)
        except StunError:
            return
        tenancy = self.tenancies.get(source)
        if message.kind is Class.INDICATION:
            base = tenancy.base if tenancy else None
        elif message.kind is Class.REQUEST:
            base = self._base_for(message, source)
        else:
            base = self.askers.get(message.transaction_id)
        if base is None:
            return
        if tenancy and tenancy.base is base:
            tenancy.heard_at = self._now()
        elif self.is_taken(source, base):
            base.report_taken(source)
            return  # An answer would make the peer send this stream's data to the other one.
        elif source in base.proved:
            return  # The stream talks to that address from its spare socket.
        elif base.is_proof(message, source):
            if tenancy:
                del tenancy.base.proved[source]
            base.remember(source, self.udp)
            self.tenancies[source] = _Tenancy(base, self._now())
        base.receive(data, source)

    def _base_for(self, request: StunMessage, source: Address) -> "SharedBase | None":
        """Find the stream by our ufrag, and then the component, as RTP and RTCP have one ufrag."""
        responder = self._responders.get(ufrags_of(request)[0])
        if responder is None:
            return None
        bases = self.bases.get(responder, [])
        known = [b for b in bases if any(s.has_signalled(b, source) for s in responder.sessions)]
        if len(known) == 1:
            return known[0]
        priority = request.integer(Attribute.PRIORITY)
        if priority is None:  # Some peers leave it out of their consent checks.
            return next((base for base in bases if source in base.proved), None)
        # A priority ends in 256 less the component (RFC 8445 §5.1.2.1), and linphone's in 128 less.
        component = 2 if -priority % 128 == 2 else 1
        return next((base for base in bases if base.candidate.component == component), None)


class SharedBase(Base):
    """The base of one stream's host candidate on a shared socket.

    A peer that shares a port too has the same address in all its calls, and only one of them can
    use the path between the two ports. The others send from a spare socket, opened for the purpose.
    To ICE that looks like a symmetric NAT, and gives a peer-reflexive candidate.
    """

    __slots__ = (
        "_asked",
        "_config",
        "_env",
        "_note",
        "_responder",
        "_shared",
        "_spare",
        "problem",
        "proved",
    )

    def __init__(
        self,
        env: Environment,
        config: IceConfig,
        responder: Responder,
        shared: SharedSocket,
        note: Note,
    ) -> None:
        super().__init__(env.clock, responder)
        # The socket on which each address has shown that it knows the credentials.
        self.proved: dict[Address, DatagramSocket] = {}
        self.problem: tuple[str, str] | None = None
        self._env = env
        self._config = config
        self._responder = responder
        self._shared = shared
        self._note = note
        self._spare: DatagramSocket | None = None
        self._asked: set[bytes] = set()
        shared.bases.setdefault(responder, []).append(self)

    def send(self, data: bytes, destination: Address) -> None:
        is_stun = not data or data[0] < 4
        if is_stun and data[8:20] in self.transactions.pending:
            self._expect_response(data[8:20])
        if socket := self.proved.get(destination) or self._socket_for(destination, is_stun):
            socket.send(data, destination)

    def is_proof(self, message: StunMessage, source: Address) -> bool:
        """Whether this is a check, or the response to one, that is signed with the password."""
        if message.kind is Class.REQUEST:
            return self._responder.will_answer(message)
        transaction = self.transactions.pending.get(message.transaction_id)
        return transaction is not None and transaction.is_signed_answer(message, source)

    def remember(self, remote: Address, socket: DatagramSocket) -> None:
        if len(self.proved) >= len(self.routes) + MAX_IDLE_ADDRESSES:
            self._forget(next(address for address in self.proved if address not in self.routes))
        self.proved[remote] = socket

    def report_taken(self, remote: Address) -> None:
        if self.problem is None:
            words = (
                f"the peer's address {format_address(remote)} is in use by another stream on "
                "ice.shared_port, so this one needs a port of its own"
            )
            self.problem = "address-in-use", words
            self._note(words)

    def close(self) -> None:
        if self.closed:
            return
        super().close()
        for remote in list(self.proved):
            self._forget(remote)
        self._forget_answered()
        siblings = self._shared.bases[self._responder]
        siblings.remove(self)
        if not siblings:
            del self._shared.bases[self._responder]
        if self._spare:
            self._spare.close()

    def _socket_for(self, unproved: Address, is_stun: bool) -> DatagramSocket | None:
        """Only STUN goes from the shared port to an address that is not this stream's.

        The receiver could not tell any data there from that of another stream.
        """
        if self.closed:
            return None
        if self._shared.is_taken(unproved, self):
            self.report_taken(unproved)
            return self._open_spare() if is_stun else None
        return self._shared.udp if is_stun else self._open_spare()

    def _open_spare(self) -> DatagramSocket | None:
        if self._spare is None:
            env, config, ip = self._env, self._config, self._shared.udp.address[0]
            try:
                self._spare = on_free_port(
                    env, config, lambda p: env.network.bind((ip, p), self._on_spare, config.dscp)
                )
            except (OSError, IceError):
                return None  # As if the packet were lost. The next one tries again.
        return self._spare

    def _on_spare(self, data: bytes, source: Address) -> None:
        assert self._spare
        if source not in self.proved and (not data or data[0] < 4):
            try:
                if self.is_proof(self._shared.decode(data), source):
                    self.remember(source, self._spare)
            except StunError:
                return
        if self.proved.get(source, self._spare) is self._spare:
            self.receive(data, source)

    def _forget(self, remote: Address) -> None:
        if self.proved.pop(remote) is self._shared.udp:
            del self._shared.tenancies[remote]

    def _expect_response(self, transaction_id: bytes) -> None:
        self._forget_answered()
        self._asked.add(transaction_id)
        self._shared.askers[transaction_id] = self

    def _forget_answered(self) -> None:
        for transaction_id in self._asked - self.transactions.pending.keys():
            self._asked.remove(transaction_id)
            self._shared.askers.pop(transaction_id, None)
