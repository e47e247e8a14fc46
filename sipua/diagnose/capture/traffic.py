"""Sorts packets into SIP, STUN and media, unwrapping what went through a TURN server."""

from collections import Counter, OrderedDict
from contextlib import suppress
from dataclasses import dataclass, field
from typing import BinaryIO

import sdp
from ice.address import Address
from ice.stun.message import Attribute, Class, Method, StunError, StunMessage, is_stun
from rtp import Kind, classify
from sipua.diagnose.capture.exchanges import Exchanges
from sipua.diagnose.capture.tracks import DTLS, ICMP, RTCP, ZRTP, Tracks
from sipua.diagnose.reading.errors import DamagedError
from sipua.diagnose.reading.files import frames
from sipua.diagnose.reading.packets import CapturedPacket, FrameDecoder
from sipua.diagnose.reading.streams import SIP_START, CapturedStream
from sipua.sip.body import SDP, find_part
from sipua.sip.message import Request, Response
from sipua.sip.parser import SipSyntaxError, parse

MAX_CALLS = 20_000
MAX_MESSAGES = 1000  # of one call
MAX_PATHS = 200_000  # of STUN, and as many of RTP
MAX_STREAMS = 4096
MAX_DISORDER = 2  # seconds; the interfaces of one capture are written out in turns
_TLS_RECORDS, _TLS_PORT = (b"\x16\x03", b"\x17\x03"), 5061
_ONLY_IN_CALLS = "ACK", "BYE", "CANCEL", "INFO", "PRACK", "REFER", "UPDATE"


@dataclass(slots=True, eq=False)
class Sip:
    """A SIP message on one hop, with its retransmissions. `whole` is false if it is cut off.

    `status` is 0 for a request. `transaction` is the same on every hop, and for an INVITE's ACK.
    """

    packet: CapturedPacket
    message: Request | Response
    description: sdp.SessionDescription | None
    whole: bool
    last: float
    repeats: int = 0
    time: float = field(init=False)
    method: str = field(init=False)
    status: int = field(init=False)
    transaction: tuple[object, int] = field(init=False)

    def __post_init__(self) -> None:
        message = self.message
        number, self.method = message.cseq
        self.time, self.transaction = self.packet.time, (message.sender.tag, number)
        self.status = message.status if isinstance(message, Response) else 0

    @property
    def label(self) -> str:
        return self.message.summary if isinstance(self.message, Response) else self.method


class Traffic:
    """Reads a capture file, and holds its SIP messages, STUN exchanges and RTP streams.

    `problems` counts the packets that could not be read, by reason. `unknown` counts those that
    were read, but are of no protocol that calls use. The file is `unordered` if its times jump
    back, and `from_log` if it is text. Raises NotCaptureError.
    """

    def __init__(self, file: BinaryIO, *, keep_rtp: bool = False) -> None:
        self.sip: dict[str, dict[tuple[object, ...], Sip]] = {}
        self.registers: dict[str, dict[tuple[object, ...], Sip]] = {}
        self.exchanges = Exchanges()
        self.tracks = Tracks(MAX_PATHS, keep_rtp=keep_rtp)
        self.problems: Counter[str] = Counter()
        self.frames = self.unknown = 0
        self.damage: str | None = None  # why the rest cannot be read, which may be unknown
        self.start = self.end = self.resolution = 0.0
        self.unordered = self.from_log = False
        self._latest = 0.0
        self._channels: dict[tuple[Address, Address, bytes], Address] = {}
        self._streams: OrderedDict[tuple[Address, Address], CapturedStream] = OrderedDict()
        self._read(file)

    def _read(self, file: BinaryIO) -> None:
        decoder, rtp = FrameDecoder(), self.tracks.rtp
        try:
            for frame in frames(file):
                if not decoder.frames:
                    self.start = frame.time
                if frame.time > self.end:
                    self.end = frame.time
                elif frame.time < self.end - MAX_DISORDER:
                    self.unordered = True
                for packet in decoder.feed(frame):
                    data = packet.data
                    # Most packets are whole RTP over UDP, which needs no sorting.
                    plain = packet.sequence is None and not packet.missing and len(data) >= 12
                    if plain and data[0] == 0x80 and data[1] < 192:
                        rtp(packet)
                    else:
                        self._packet(packet)
        except DamagedError as error:
            self.damage = str(error)
        for packet in decoder.finish():
            self._packet(packet)
        for stream in self._streams.values():
            for packet in stream.drain():
                self._sort(packet)
        self.frames, self.resolution = decoder.frames, decoder.resolution
        self.problems.update(decoder.unread)
        self.unknown += self.tracks.strays + decoder.foreign
        self.from_log = decoder.from_log
        # The times in HEP are those of its sender's clock.
        self.end = max(self.end, self._latest)
        if self.tracks.left_out:
            self._left_out(f"{MAX_PATHS} paths", self.tracks.left_out)

    def _packet(self, packet: CapturedPacket) -> None:
        if packet.unreachable:
            self.tracks.other(ICMP, packet)
            return
        # Of RTP only the header is needed, and people cut the rest off to keep the audio private.
        if packet.missing and (
            packet.sequence is not None or classify(packet.data) is not Kind.RTP
        ):
            self.problems["were cut short by the snap length: capture with -s 0"] += 1
        if packet.sequence is None:
            self._sort(packet)
            return
        key = packet.source, packet.destination
        stream = self._streams.pop(key) if key in self._streams else CapturedStream()
        self._streams[key] = stream  # last, so that the idlest is first
        if len(self._streams) > MAX_STREAMS:
            self._streams.popitem(last=False)
        for frame in stream.feed(packet, packet.sequence):
            self._sort(frame)
        if packet.data[:2] in _TLS_RECORDS:
            if _TLS_PORT in (packet.source[1], packet.destination[1]):
                self.problems["are SIP over TLS, which cannot be read: use the server's log"] += 1
            else:
                self.unknown += 1

    def _sort(self, packet: CapturedPacket, relay: Address | None = None) -> None:
        data, source, to = packet.data, packet.source, packet.destination
        if (kind := classify(data)) is Kind.RTP:
            self.tracks.rtp(packet)
        elif kind is Kind.RTCP and 200 <= data[1] <= 207:
            self.tracks.other(RTCP, packet)
        elif kind is Kind.DTLS and data[1] == 0xFE:
            self.tracks.other(DTLS, packet)
        elif data[4:8] == b"ZRTP":
            self.tracks.other(ZRTP, packet)
        elif is_stun(data):
            with suppress(StunError):
                self._stun(packet, StunMessage.decode(data), relay)
        elif SIP_START.match(data):
            self._sip(packet)
        elif data and 0x40 <= data[0] < 0x80 and not relay:  # ChannelData
            inner = data[4 : 4 + int.from_bytes(data[2:4])]
            if peer := self._channels.get((source, to, data[:2])):
                self._sort(packet._replace(destination=peer, data=inner), to)
            elif peer := self._channels.get((to, source, data[:2])):
                self._sort(packet._replace(source=peer, data=inner), source)
            else:
                self.unknown += 1
        elif data.strip(b"\r\n\0"):  # anything less is a keepalive
            self.unknown += 1

    def _stun(self, packet: CapturedPacket, message: StunMessage, relay: Address | None) -> None:
        peer = None if relay else message.address(Attribute.XOR_PEER_ADDRESS)
        inner = message.attributes.get(Attribute.DATA, b"")
        if peer and message.method == Method.SEND:
            self._sort(packet._replace(destination=peer, data=inner), packet.destination)
        elif peer and message.method == Method.DATA:
            self._sort(packet._replace(source=peer, data=inner), packet.source)
        elif peer and message.method == Method.CHANNEL_BIND:
            number = message.attributes.get(Attribute.CHANNEL_NUMBER, b"")[:2]
            self._channels[packet.source, packet.destination, number] = peer
        elif message.method in (Method.BINDING, Method.ALLOCATE):
            if message.kind is Class.INDICATION:
                return
            if message.kind is Class.REQUEST and len(self.exchanges.all) >= MAX_PATHS:
                self._left_out(f"{MAX_PATHS} paths")
                return
            exchange = self.exchanges.add(packet, message, relay)
            for ufrag in exchange.ufrags if exchange else ():
                self.tracks.check(packet, ufrag)

    def _sip(self, packet: CapturedPacket) -> None:
        message, whole = _parse(packet)
        if message is None:
            self.problems["look like SIP, but are malformed or incomplete"] += 1
            return
        method, self._latest = message.cseq[1], max(self._latest, packet.time)
        table = self.registers if method == "REGISTER" else self.sip
        if message.call_id not in table:
            within = method in _ONLY_IN_CALLS and message.recipient.tag
            if method not in ("INVITE", "REGISTER") and not within:
                return
            if len(table) >= MAX_CALLS:
                self._left_out(f"{MAX_CALLS} calls")
                return
        seen = table.setdefault(message.call_id, {})
        identity = message.start_line, message.cseq, message.get("via"), message.get("to")
        key = packet.source, packet.destination, *identity, message.body, whole
        if earlier := seen.get(key):
            if packet.time - earlier.last > 0.1:  # any sooner, it is the same packet again
                earlier.repeats += 1
                earlier.last = packet.time
        elif len(seen) < MAX_MESSAGES:
            description = self._description(message, packet.time) if message.body else None
            seen[key] = Sip(packet, message, description, whole, packet.time)
            if method == "BYE":
                self.tracks.end(message.call_id)
        else:
            self._left_out(f"{MAX_MESSAGES} messages in one call")

    def _left_out(self, limit: str, count: int = 1) -> None:
        self.problems[f"are left out, as the limit is {limit}: filter or split the file"] += count

    def _description(
        self, message: Request | Response, time: float
    ) -> sdp.SessionDescription | None:
        try:
            description = sdp.parse(find_part(message, SDP) or b"")
        except sdp.SdpError:
            return None
        continues = isinstance(message, Request) and bool(message.recipient.tag)
        for media in description.media:
            ice = description.ice_of(media)
            self.tracks.describe(
                message.call_id,
                addresses_of(description, media) | rtcp_addresses_of(description, media),
                ice.credentials.ufrag if ice else None,
                media.formats,
                time=time,
                continues=continues,
            )
        return description


def addresses_of(description: sdp.SessionDescription, media: sdp.Media) -> set[Address]:
    """Every address that the SDP names for a stream, including the candidates' related ones."""
    found = {description.destination_of(media)}
    for c in media.candidates:
        found |= {c.transport_address, (c.related_address or "", c.related_port or 0)}
    return {address for address in found if address and address[1] not in (0, 9)}


def rtcp_addresses_of(description: sdp.SessionDescription, media: sdp.Media) -> set[Address]:
    """Where a stream's RTCP goes if it is not multiplexed, as a set of one address or none."""
    address = description.destination_of(media, 2)
    return {address} if address and media.port not in (0, 9) else set()


def _parse(packet: CapturedPacket) -> tuple[Request | Response | None, bool]:
    """Parse a SIP message, or failing that its header alone. Also returns whether it is whole."""
    with suppress(SipSyntaxError):
        return parse(packet.data), not (packet.fragment_lost or packet.missing)
    # Without the body, the header still says which call this is.
    head, blank, _ = packet.data.replace(b"\r\n", b"\n").partition(b"\n\n")
    lines = head.split(b"\n")[: None if blank else -1]
    kept = (line for line in lines if not line.lower().startswith((b"content-length", b"l:")))
    with suppress(SipSyntaxError):
        return parse(b"\r\n".join(kept) + b"\r\n\r\n"), False
    return None, False
