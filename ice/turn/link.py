"""The path to a TURN server, over UDP, TCP or TLS."""

from collections.abc import Callable

from ice.address import Address
from ice.config import IceConfig, TurnServer, turn_address
from ice.environment import Environment, Tls
from ice.hosts import on_free_port
from ice.stun.message import HEADER_SIZE


class UdpLink:
    """Has a socket of its own, so a new allocation never meets an old one's 5-tuple."""

    reliable = False

    def __init__(
        self,
        env: Environment,
        config: IceConfig,
        source: str,
        server: Address,
        receive: Callable[[bytes], None],
    ) -> None:
        def on_datagram(data: bytes, sender: Address) -> None:
            if sender == server:
                receive(data)

        self._server = server
        self._socket = on_free_port(
            env, config, lambda port: env.network.bind((source, port), on_datagram, config.dscp)
        )

    def send(self, data: bytes) -> None:
        self._socket.send(data, self._server)

    def close(self) -> None:
        self._socket.close()


class StreamLink:
    """Cuts a stream into STUN and ChannelData messages, each padded to 4 bytes (§11.5)."""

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
        self._connection.on_data, self._connection.on_close = self._on_data, lost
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
