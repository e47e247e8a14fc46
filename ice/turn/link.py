"""The path to a TURN server, over UDP, TCP or TLS."""

from collections.abc import Callable

from ice.address import Address
from ice.config import IceConfig, TurnServer, turn_address
from ice.environment import Environment, Tls
from ice.local import on_free_port
from ice.stun.message import HEADER_SIZE


class UdpLink:
    """A UDP socket for one allocation alone, so that a new one never reuses an old 5-tuple."""

    reliable = False

    def __init__(
        self,
        env: Environment,
        config: IceConfig,
        source: str,
        server: Address,
        receive: Callable[[bytes], None],
    ) -> None:
        self._server = server
        self._receive: Callable[[bytes], None] | None = receive
        self._borrower: Callable[[bytes, Address], None] | None = None
        self.socket = on_free_port(
            env, config, lambda p: env.network.bind((source, p), self._on_datagram, config.dscp)
        )

    def send(self, data: bytes) -> None:
        self.socket.send(data, self._server)

    def lend(self, receive: Callable[[bytes, Address], None]) -> None:
        """Share the socket: `receive` gets the packets that do not come from the server.

        The socket then stays open until `take_back`, even if the link is closed.
        """
        self._borrower = receive

    def take_back(self) -> None:
        self._borrower = None
        if self._receive is None:
            self.socket.close()

    def close(self) -> None:
        self._receive = None
        if self._borrower is None:
            self.socket.close()

    def _on_datagram(self, data: bytes, sender: Address) -> None:
        if sender != self._server:
            if self._borrower:
                self._borrower(data, sender)
        elif self._receive:
            self._receive(data)


class StreamLink:
    """A TCP or TLS connection to the server.

    It cuts the stream into STUN and ChannelData messages, each of which is padded to 4 bytes
    (§11.5).
    """

    reliable = True

    def __init__(
        self,
        env: Environment,
        config: IceConfig,
        source: str,
        server: Address,
        secure: TurnServer | None,
        receive: Callable[[bytes], None],
        lost: Callable[[str], None],
    ) -> None:
        tls = Tls(turn_address(secure)[0], secure.ca_file) if secure else None
        self._connection = env.network.connect(source, server, tls, config.dscp)
        self._connection.read(self._on_data, lost)
        self._receive = receive
        self._buffer = bytearray()

    def send(self, data: bytes) -> None:
        self._connection.send(data + bytes(-len(data) % 4))

    def close(self) -> None:
        self._connection.close()
        self._buffer.clear()

    def _on_data(self, data: bytes) -> None:
        buffer = self._buffer
        buffer.extend(data)
        while len(buffer) >= 4:
            size = int.from_bytes(buffer[2:4]) + (HEADER_SIZE if buffer[0] < 0x40 else 4)
            padded = size + -size % 4
            if len(buffer) < padded:
                return
            message = bytes(buffer[:size])
            del buffer[:padded]
            self._receive(message)


Link = UdpLink | StreamLink
