"""The RTP, RTCP, DTLS and ICMP errors of a capture, totalled for each path and each use of it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ice.address import Address
from rtp.tally import ReportTally
from sdp import Format
from sipua.diagnose.capture.flows import CapturedFlow
from sipua.diagnose.reading.packets import CapturedPacket

RTCP, DTLS, ZRTP, ICMP = "rtcp", "dtls", "zrtp", "icmp"
MAX_UNPROVEN = 4096
OCCASION = 0.5
IDLE = 1.0  # seconds without a packet, after which a new call may take over a path

_Key = tuple[Address, Address, bytes | str]  # a path, with an SSRC or one of the names above
_UNREACHABLE = {True: "port unreachable", False: "destination unreachable"}


@dataclass(slots=True, eq=False)
class Track:
    """The RTCP, DTLS, ZRTP or ICMP errors on one path. `frame` is that of the last packet.

    A handshake is `keyed` once it is done.
    `occasions` counts the ICMP errors that came half a second or more apart.
    """

    kind: str
    source: Address
    destination: Address
    first: float
    last: float = 0.0
    packets: int = 0
    frame: int = 0
    reports: ReportTally = field(default_factory=ReportTally)
    keyed: bool = False
    alerted: bool = False
    reason: str = ""
    occasions: int = 0
    _occasion: float = 0.0

    def add(self, packet: CapturedPacket) -> None:
        again = self.packets and packet.time - self.last < 0.001  # seen on a second interface
        self.last, self.frame = packet.time, packet.frame
        self.packets += not again
        if packet.unreachable:
            self.reason = _UNREACHABLE[packet.unreachable.port_closed]
            if not self.occasions or packet.time - self._occasion >= OCCASION:
                self.occasions, self._occasion = self.occasions + 1, packet.time
        elif self.kind == DTLS:
            self._records(packet.data)
        elif self.kind == ZRTP:
            self.keyed |= packet.data[16:23] == b"Confirm"  # RFC 6189 §5.7
        elif not again:
            self.reports.add(packet.data, packet.time)

    def _records(self, data: bytes) -> None:
        at = 0
        while at + 13 <= len(data):  # RFC 6347 §4.1
            self.keyed |= data[at] >= 32 or data[at + 3 : at + 5] != b"\0\0"
            self.alerted |= data[at] == 21 and data[at + 3 : at + 5] == b"\0\0"
            at += 13 + int.from_bytes(data[at + 11 : at + 13])


class _Use(NamedTuple):
    call_id: str
    rates: Mapping[int, int]
    events: frozenset[int]


class Tracks:
    """Collects media by its path. When a later call takes over a port, its totals begin anew.

    `strays` counts the packets that only began like RTP, and `left_out` those over the limit.
    """

    def __init__(self, limit: int, *, keep_rtp: bool = False) -> None:
        self.flows: list[CapturedFlow] = []
        self.others: list[Track] = []
        self.strays = self.left_out = 0
        self._limit, self._keep_rtp = limit, keep_rtp
        self._open: dict[_Key, CapturedFlow | Track] = {}
        self._owners: dict[_Key, str] = {}
        self._keys_at: dict[Address, set[_Key]] = defaultdict(set)
        self._uses: dict[Address, _Use] = {}
        self._uses_by_ufrag: dict[str, _Use] = {}
        self._named: dict[str, set[Address]] = defaultdict(set)
        self._ended: set[str] = set()
        self._unproven: dict[_Key, CapturedPacket] = {}

    def describe(
        self,
        call_id: str,
        addresses: Iterable[Address],
        ufrag: str | None,
        formats: Sequence[Format],
        *,
        time: float,
        continues: bool,
    ) -> None:
        """Note a stream of an SDP. If it `continues` a call, running media may be that call's."""
        events = frozenset(f.payload_type for f in formats if f.name.lower() == "telephone-event")
        rates = {f.payload_type: f.clock_rate for f in formats if f.payload_type not in events}
        use = _Use(call_id, rates, events)
        if ufrag:
            self._uses_by_ufrag[ufrag] = use
        for address in addresses:
            self._uses[address] = use
            self._named[call_id].add(address)
            for key in list(self._keys_at.get(address, ())):
                owner, found = self._owners[key], self._open[key]
                busy = time - found.last < IDLE and owner not in self._ended
                if owner == call_id or (busy and continues and not owner):
                    self._owners[key] = call_id
                    if isinstance(found, CapturedFlow):
                        found.rates, found.events = {**found.rates, **rates}, events | found.events
                elif not busy or not owner:
                    self._close(key)

    def check(self, packet: CapturedPacket, ufrag: str) -> None:
        """Note that an ICE check with this ufrag took the packet's path."""
        if use := self._uses_by_ufrag.get(ufrag):
            self._uses[packet.source] = self._uses[packet.destination] = use

    def end(self, call_id: str) -> None:
        """Note that a call has ended, and give its paths to the calls that wait for them."""
        self._ended.add(call_id)
        for address in self._named.pop(call_id, ()):
            if self._uses[address].call_id != call_id:
                for key in [k for k in self._keys_at[address] if self._owners[k] == call_id]:
                    self._close(key)

    def rtp(self, packet: CapturedPacket) -> None:
        key = packet.source, packet.destination, packet.data[8:12]
        if found := self._open.get(key) or self._new_flow(key, packet):
            found.add(packet)

    def other(self, kind: str, packet: CapturedPacket) -> None:
        key = packet.source, packet.destination, kind
        if key not in self._open:
            if len(self.others) >= self._limit:
                self.left_out += 1
                return
            self.others.append(Track(kind, packet.source, packet.destination, packet.time))
            self._begin(key, self.others[-1])
        self._open[key].add(packet)

    def _use(self, key: _Key) -> _Use | None:
        return self._uses.get(key[1]) or self._uses.get(key[0])

    def _new_flow(self, key: _Key, packet: CapturedPacket) -> CapturedFlow | None:
        use, earlier = self._use(key), None
        if not use:  # RFC 3550 §A.1: with no SDP, it takes two packets in sequence to be RTP
            earlier = self._unproven.pop(key, None)
            step = earlier and int.from_bytes(packet.data[2:4]) - int.from_bytes(earlier.data[2:4])
            if not step or step % 0x10000 > 2 or min(key[0][1], key[1][1]) < 1024:
                if len(self._unproven) >= MAX_UNPROVEN:
                    self._unproven.clear()
                self._unproven[key] = packet._replace(data=packet.data[:12])
                self.strays += 1
                return None
            self.strays -= 1
        if len(self.flows) >= self._limit:
            self.left_out += 1
            return None
        flow = CapturedFlow(key[0], key[1], (earlier or packet).time, ssrc=packet.data[8:12])
        if use:
            flow.rates, flow.events = use.rates, use.events
        flow.kept = [] if self._keep_rtp else None
        if earlier:
            flow.add(earlier)
        self.flows.append(flow)
        self._begin(key, flow)
        return flow

    def _begin(self, key: _Key, found: CapturedFlow | Track) -> None:
        use = self._use(key)
        self._open[key], self._owners[key] = found, use.call_id if use else ""
        for address in key[:2]:
            self._keys_at[address].add(key)

    def _close(self, key: _Key) -> None:
        del self._open[key], self._owners[key]
        for address in key[:2]:
            self._keys_at[address].discard(key)
