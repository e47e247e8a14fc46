"""An allocation's permissions and channels, and the data that goes through them (§8 to §11)."""

import struct
from collections import deque
from collections.abc import Callable, Collection
from typing import Any

from ice.address import Address
from ice.clock import Timer
from ice.environment import Environment, Note
from ice.stun.message import Attribute, Class, Message, Method
from ice.turn.client import Client, Done

# Permissions last 300 s and channels 600 s. This leaves time for a request to be retransmitted.
REFRESH = 240.0
MAX_PERMISSIONS = 256  # restarts that never conclude would otherwise add more for ever
CHANNELS = range(0x4000, 0x5000)
_CHANNEL_HEADER = struct.Struct("!HH")


class Peers:
    """`on_mismatch` gets a 437, which says that the allocation is gone (§4)."""

    def __init__(
        self,
        env: Environment,
        client: Client,
        deliver: Callable[[bytes, Address], None],
        on_mismatch: Done,
        note: Note,
    ) -> None:
        self._rng = env.rng
        self._client = client
        self._deliver = deliver
        self._on_mismatch = on_mismatch
        self._note = note
        self._permitted: dict[str, None] = {}  # oldest first
        self._waiting: dict[str, deque[tuple[bytes, Address]]] = {}
        # The server remembers a number well after its last use, so each peer keeps its own.
        self._numbers: dict[Address, int] = {}
        self._peers: dict[int, Address] = {}
        self._wanted: set[Address] = set()
        self._bound: dict[Address, int] = {}
        self._timer = Timer(env.clock, self._refresh)

    def permit(self, ip: str) -> None:
        if ip not in self._permitted and ip not in self._waiting:
            self._waiting[ip] = deque(maxlen=8)
            self._create_permission(ip)
            _trim(self._waiting)

    def bind(self, peer: Address) -> None:
        if peer in self._wanted or len(self._numbers) == len(CHANNELS):
            return
        self._wanted.add(peer)
        self._peers[self._numbers.setdefault(peer, CHANNELS[len(self._numbers)])] = peer
        self._bind_channel(peer)

    def retain(self, peers: Collection[Address]) -> None:
        """Let all other permissions and channels run out."""
        self._permitted = {ip: None for ip, _ in peers if ip in self._permitted}
        self._wanted &= set(peers)
        self._bound = {peer: n for peer, n in self._bound.items() if peer in peers}

    def close(self) -> None:
        self._timer.cancel()

    def send(self, data: bytes, peer: Address) -> None:
        if number := self._bound.get(peer):
            self._client.link.send(_CHANNEL_HEADER.pack(number, len(data)) + data)
        elif peer[0] in self._permitted:
            message = Message(Method.SEND, Class.INDICATION, self._rng.randbytes(12))
            message.set_address(Attribute.XOR_PEER_ADDRESS, peer).attributes[Attribute.DATA] = data
            self._client.link.send(message.encode(fingerprint=False))
        else:
            self.permit(peer[0])
            self._waiting[peer[0]].append((data, peer))

    def receive_channel_data(self, data: bytes) -> None:
        number, size = _CHANNEL_HEADER.unpack_from(data)
        if (peer := self._peers.get(number)) and size <= len(data) - 4:
            self._deliver(data[4 : 4 + size], peer)

    def receive_indication(self, message: Message) -> None:
        peer = message.address(Attribute.XOR_PEER_ADDRESS)
        if message.method == Method.DATA and peer and Attribute.DATA in message.attributes:
            self._deliver(message.attributes[Attribute.DATA], peer)

    def _create_permission(self, ip: str) -> None:
        def answered(response: Message | None) -> None:
            if response is None:
                self._waiting.pop(ip, None)  # the next packet asks again
                self._permitted.pop(ip, None)
            elif response.kind is Class.ERROR:
                self._note(f"the TURN server refused a permission for {ip}: {response.error}")
                self._permitted.pop(ip, None)
                self._waiting[ip] = deque(maxlen=0)
                _trim(self._waiting)
            else:
                self._permitted[ip] = None
                _trim(self._permitted)
                for data, peer in self._waiting.pop(ip, ()):
                    self.send(data, peer)

        self._request(Method.CREATE_PERMISSION, {}, answered, (ip, 9))
        if not self._timer.running:
            self._timer.start(REFRESH)

    def _bind_channel(self, peer: Address) -> None:
        number = self._numbers[peer]

        def answered(response: Message | None) -> None:
            if response and response.kind is Class.SUCCESS and peer in self._wanted:
                self._bound[peer] = number
            else:
                self._bound.pop(peer, None)  # Send indications still carry the data

        attributes: dict[int, bytes] = {Attribute.CHANNEL_NUMBER: _CHANNEL_HEADER.pack(number, 0)}
        self._request(Method.CHANNEL_BIND, attributes, answered, peer)

    def _request(
        self, method: Method, attributes: dict[int, bytes], done: Done, peer: Address
    ) -> None:
        def answered(response: Message | None) -> None:
            (self._on_mismatch if response and response.error_code == 437 else done)(response)

        self._client.request(method, attributes, answered, peer)

    def _refresh(self) -> None:
        for ip in sorted(self._permitted):
            self._create_permission(ip)
        for peer in sorted(self._wanted):
            self._bind_channel(peer)


def _trim(by_ip: dict[str, Any]) -> None:
    """Forget the oldest. If it is still in use, the next packet asks for it again."""
    if len(by_ip) > MAX_PERMISSIONS:
        del by_ip[next(iter(by_ip))]
