"""The STUN requests of a capture, totalled for each path with their outcome."""

from collections import OrderedDict
from dataclasses import dataclass, field

from ice.address import Address
from ice.stun.message import Attribute, Class, Method, StunMessage
from sipua.diagnose.reading.packets import CapturedPacket

MAX_PENDING = 20_000
MAX_COPIES = 16  # of one request, on different paths
_ROLES = {Attribute.ICE_CONTROLLING: "controlling", Attribute.ICE_CONTROLLED: "controlled"}


@dataclass(slots=True, eq=False)
class CapturedExchange:
    """All the STUN requests on one path, and how they were answered.

    With `ufrags` (the receiver's first), they are the ICE checks of one pair. Without, they went to
    a STUN or TURN server. `first`, `answered` and `nominated` are times.
    """

    source: Address
    destination: Address
    relay: Address | None
    tcp: bool
    ufrags: tuple[str, ...]
    request: StunMessage = field(repr=False)
    first: float
    sent: int = 0
    answered: float | None = None
    nominated: float | None = None
    role: str = ""
    mapped: Address | None = None
    challenged: bool = False
    refusal: str = ""

    @property
    def is_turn(self) -> bool:
        return self.request.method == Method.ALLOCATE

    @property
    def component(self) -> int:
        """The component, which the last byte of a check's PRIORITY gives away."""
        return 2 if self.request.attributes.get(Attribute.PRIORITY, b"")[-1:] == b"\xfe" else 1

    @property
    def heard(self) -> bool:
        return bool(self.answered is not None or self.refusal or self.challenged)

    @property
    def fate(self) -> str:
        if self.answered is not None:
            return "answered" if self.nominated is None else "nominated"
        if self.refusal:
            return f"refused: {self.refusal}"
        return "challenged" if self.challenged else "no answer"


class Exchanges:
    """Collects STUN requests by their path, and matches the responses to them."""

    def __init__(self) -> None:
        self.all: dict[tuple[object, ...], CapturedExchange] = {}
        # A capture on a router has one request twice, with different addresses.
        self._pending: OrderedDict[bytes, tuple[StunMessage, set[CapturedExchange]]] = OrderedDict()

    def add(
        self, packet: CapturedPacket, message: StunMessage, relay: Address | None
    ) -> CapturedExchange | None:
        if message.kind is Class.REQUEST:
            return self._request(packet, message, relay)
        request, exchanges = self._pending.get(message.transaction_id, (message, set()))
        for exchange in exchanges:
            if message.kind is Class.SUCCESS:
                exchange.mapped = message.address(Attribute.XOR_MAPPED_ADDRESS)
                if exchange.answered is None:
                    exchange.answered = packet.time
                if exchange.nominated is None and Attribute.USE_CANDIDATE in request.attributes:
                    exchange.nominated = packet.time
            elif exchange.is_turn and (not request.signed or message.error_code == 438):
                exchange.challenged = True
            elif message.kind is Class.ERROR:
                exchange.refusal = message.error
        return None

    def _request(
        self, packet: CapturedPacket, message: StunMessage, relay: Address | None
    ) -> CapturedExchange:
        name = message.attributes.get(Attribute.USERNAME, b"").decode(errors="replace")
        is_check = message.method == Method.BINDING and ":" in name
        ufrags = tuple(name.rstrip("\0").split(":", 1)) if is_check else ()
        path = packet.source, packet.destination, relay, packet.sequence is not None
        key = *path, ufrags, message.method
        if key not in self.all:
            self.all[key] = CapturedExchange(*path, ufrags, message, packet.time)
        exchange = self.all[key]
        exchange.sent += 1
        exchange.role = next((r for a, r in _ROLES.items() if a in message.attributes), "")
        _, copies = self._pending.setdefault(message.transaction_id, (message, set()))
        if len(copies) < MAX_COPIES:
            copies.add(exchange)
        if len(self._pending) > MAX_PENDING:
            self._pending.popitem(last=False)
        return exchange
