"""An allocation's permissions and channels, and the data that goes through them (§8 to §11)."""

import struct
from collections import deque
from collections.abc import Callable, Collection
from functools import partial

from ice.address import Address
from ice.environment import Environment, Note
from ice.stun.message import Attribute, Class, Method, StunMessage
from ice.turn.client import Done, TurnClient
from ice.turn.grant import Grant

PERMISSION_LIFETIME, CHANNEL_LIFETIME = 300.0, 600.0
REFRESH = 240.0  # Channels are renewed as often as permissions, which they renew too (§11.1).
MAX_PERMISSIONS = 256  # restarts that never conclude would otherwise add more for ever
CHANNELS = range(0x4000, 0x5000)
_CHANNEL_HEADER = struct.Struct("!HH")


class Peers:
    """Exchanges data with peers through an allocation, and keeps their permissions and channels.

    `on_mismatch` is called with any 437 response, which means that the allocation is gone (§4).
    """

    def __init__(
        self,
        env: Environment,
        client: TurnClient,
        deliver: Callable[[bytes, Address], None],
        on_mismatch: Done,
        note: Note,
    ) -> None:
        self._clock = env.clock
        self._rng = env.rng
        self._client = client
        self._deliver = deliver
        self._on_mismatch = on_mismatch
        self._note = note
        self._permissions: dict[str, Grant] = {}  # oldest first
        self._waiting: dict[str, deque[tuple[bytes, Address]]] = {}
        # The server remembers a channel number long after its last use, so a number is never given
        # to another peer.
        self._numbers: dict[Address, int] = {}
        self._peers: dict[int, Address] = {}
        self._channels: dict[Address, Grant] = {}
        self._bound: dict[Address, int] = {}

    def permit(self, ip: str) -> None:
        if ip not in self._permissions:
            answered = partial(self._permission_answered, ip)
            self._permissions[ip] = self._grant(
                Method.CREATE_PERMISSION, {}, (ip, 9), PERMISSION_LIFETIME, answered
            )
            if len(self._permissions) > MAX_PERMISSIONS:
                # If the oldest is still in use, the next packet asks for it again.
                self._forget(next(iter(self._permissions)))
        self._permissions[ip].want()

    def bind(self, peer: Address) -> None:
        if peer in self._channels or len(self._numbers) == len(CHANNELS):
            return
        number = self._numbers.setdefault(peer, CHANNELS[len(self._numbers)])
        self._peers[number] = peer
        attributes: dict[int, bytes] = {Attribute.CHANNEL_NUMBER: _CHANNEL_HEADER.pack(number, 0)}
        answered = partial(self._channel_answered, peer)
        self._channels[peer] = self._grant(
            Method.CHANNEL_BIND, attributes, peer, CHANNEL_LIFETIME, answered
        )
        self._channels[peer].want()

    def retain(self, peers: Collection[Address]) -> None:
        """Let all other permissions and channels run out."""
        for ip in self._permissions.keys() - {ip for ip, _ in peers}:
            self._forget(ip)
        for peer in self._channels.keys() - set(peers):
            self._channels.pop(peer).close()
            self._bound.pop(peer, None)

    def close(self) -> None:
        self.retain(())

    def send(self, data: bytes, peer: Address) -> None:
        """Send on the peer's channel, or else in a Send indication.

        The last few packets are queued while the permission is still being requested.
        """
        if number := self._bound.get(peer):
            self._client.link.send(_CHANNEL_HEADER.pack(number, len(data)) + data)
            return
        if channel := self._channels.get(peer):
            channel.want()
        self.permit(peer[0])
        permission = self._permissions[peer[0]]
        if permission.stands:
            message = StunMessage(Method.SEND, Class.INDICATION, self._rng.randbytes(12))
            message.set_address(Attribute.XOR_PEER_ADDRESS, peer).attributes[Attribute.DATA] = data
            self._client.link.send(message.encode(fingerprint=False))
        elif not permission.over:
            self._waiting.setdefault(peer[0], deque(maxlen=8)).append((data, peer))

    def receive_channel_data(self, data: bytes) -> None:
        number, size = _CHANNEL_HEADER.unpack_from(data)
        if (peer := self._peers.get(number)) and size <= len(data) - 4:
            self._deliver(data[4 : 4 + size], peer)

    def receive_indication(self, message: StunMessage) -> None:
        peer = message.address(Attribute.XOR_PEER_ADDRESS)
        if message.method == Method.DATA and peer and Attribute.DATA in message.attributes:
            self._deliver(message.attributes[Attribute.DATA], peer)

    def _grant(
        self, method: Method, attributes: dict[int, bytes], peer: Address, life: float, done: Done
    ) -> Grant:
        def request(receive: Done) -> None:
            def answered(response: StunMessage | None) -> None:
                gone = response and response.error_code == 437
                (self._on_mismatch if gone else receive)(response)

            self._client.request(method, attributes, answered, peer)

        return Grant(self._clock, request, lambda _: life, done, REFRESH)

    def _permission_answered(self, ip: str, response: StunMessage | None) -> None:
        permission = self._permissions[ip]
        if response and response.kind is Class.ERROR:
            verb = "refused" if permission.over else "put off"
            self._note(f"the TURN server {verb} a permission for {ip}: {response.error}")
        if permission.stands or permission.over:
            for data, peer in self._waiting.pop(ip, ()):
                self.send(data, peer)

    def _channel_answered(self, peer: Address, _response: StunMessage | None) -> None:
        if self._channels[peer].stands:
            self._bound[peer] = self._numbers[peer]
        else:
            self._bound.pop(peer, None)  # Send indications still carry the data

    def _forget(self, ip: str) -> None:
        self._permissions.pop(ip).close()
        self._waiting.pop(ip, None)
