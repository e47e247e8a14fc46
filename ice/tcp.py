"""Active and passive TCP candidates (RFC 6544), framed as RFC 4571 says."""

from collections.abc import Collection

from ice.address import Address
from ice.base import Base, BaseOwner
from ice.environment import Connection, Environment, Listener

ACTIVE, PASSIVE = "active", "passive"
ACTIVE_PORT = 9  # §4.5: the real port is not known until there is a connection
OPPOSITE = {ACTIVE: PASSIVE, PASSIVE: ACTIVE}
MAX_CONNECTIONS = 32


class TcpBase(Base):
    """The base of a TCP candidate, with a connection for each remote address.

    It is passive if it has been given a `listener`, and otherwise active.
    """

    reliable = True

    def __init__(self, env: Environment, owner: BaseOwner, ip: str, dscp: int) -> None:
        super().__init__(env.clock, owner)
        self.listener: Listener | None = None
        self._network = env.network
        self._ip = ip
        self._dscp = dscp
        self._connections: dict[Address, Connection] = {}

    def open(self, remote: Address) -> None:
        if self.listener is None and remote not in self._connections:
            try:
                self.adopt(self._network.connect(self._ip, remote, dscp=self._dscp))
            except OSError:
                return  # the check goes unanswered, like one over UDP without a route

    def connecting(self, ip: str) -> int:
        return sum(at[0] == ip and not c.established for at, c in self._connections.items())

    def adopt(self, connection: Connection) -> None:
        """Begin to read frames from a new connection, whichever side has opened it."""
        if len(self._connections) >= MAX_CONNECTIONS:
            # Strangers who connect and stay silent must not lock the peer out.
            stranger = next((r for r in self._connections if r not in self.routes), None)
            if stranger is None:
                connection.close()
                return
            self._connections.pop(stranger).close()
        remote, buffer = connection.remote, bytearray()

        def on_data(data: bytes) -> None:
            buffer.extend(data)
            while len(buffer) >= (end := 2 + int.from_bytes(buffer[:2])) and not self.closed:
                frame = bytes(buffer[2:end])
                del buffer[:end]
                self.receive(frame, remote)

        def on_close(reason: str) -> None:
            self._connections.pop(remote, None)
            self._owner.unreachable(self, remote, reason)

        connection.read(on_data, on_close)
        self._connections[remote] = connection

    def send(self, data: bytes, destination: Address) -> None:
        if connection := self._connections.get(destination):
            connection.send(len(data).to_bytes(2) + data)

    def retain(self, remotes: Collection[Address]) -> None:
        for remote in [r for r in self._connections if r not in remotes]:
            self._connections.pop(remote).close()

    def close(self) -> None:
        super().close()
        self.retain(())
        if self.listener:
            self.listener.close()
