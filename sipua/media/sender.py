"""The sending half of a stream: frames and key presses become packets, on one linear clock."""

from collections.abc import Callable
from random import Random

from ice.environment import ignore
from rtp.session import RtpSession
from sipua.media.agreement import Agreement
from sipua.media.clock import TICKS_A_SECOND
from sipua.media.keys import KeyForm, KeySender

RELAY_TICKS = 10  # without a packet to relay, before we send our own again


class Sender:
    __slots__ = (
        "_agreement",
        "_at",
        "_encoder",
        "_marker",
        "_offset",
        "_payload_type",
        "_pending",
        "_relayed_until",
        "_run",
        "_send",
        "_session",
        "_size",
        "_step",
        "keys",
        "rate",
        "relayed",
        "relaying",
        "timestamp",
    )

    def __init__(self, session: RtpSession, agreement: Agreement, rng: Random) -> None:
        self.timestamp = rng.getrandbits(31)  # of the current tick
        self.relaying = 0  # ticks
        self.relayed = 0  # packets
        self._offset = 0  # from the relayed timestamps to ours
        self._relayed_until = 0  # a timestamp
        self._run = 0  # how many sequence numbers have gone to relayed packets, in a row
        self._session = session
        self._send: Callable[[bytes], None] = ignore
        self._at: float | None = None
        self.keys = KeySender(session)
        self._agreement = agreement
        self._encoder = agreement.codec.encoder()
        self._pending = b""
        self.follow(agreement)

    def follow(self, agreement: Agreement) -> None:
        codec = agreement.codec
        if codec is not self._agreement.codec:
            self._encoder, self._pending = codec.encoder(), b""
        self._agreement = agreement
        self.rate, self._payload_type = codec.sample_rate, agreement.send_type
        self._step = codec.clock_rate // TICKS_A_SECOND
        self._size = 2 * codec.sample_rate * agreement.ptime // 1000
        self._marker = True

    def send_by(self, send: Callable[[bytes], None]) -> None:
        self._send = send

    def expect_loss(self, share: float) -> None:
        self._encoder.expect_loss(share)

    def tick(self, now: float, pcm: bytes | None) -> None:
        """Empty `pcm` is silence. With None nothing is sent, yet time passes (RFC 3550 §5.1)."""
        if self._at is not None:
            self.timestamp += self._step * int((now - self._at) * TICKS_A_SECOND + 0.5)
        self._at = now
        if pcm is None or self.timestamp < self._relayed_until:
            return
        if self.keys.busy and (key := self.keys.tick(self._agreement, self.timestamp)):
            form, data = key
            if form is KeyForm.EVENT:
                self._send(data)
                self.pause()
                return
            pcm = data
        pcm, self.relaying = pcm or bytes(self._agreement.codec.frame_size), 0
        if len(pcm) != self._size or self._pending:
            self._repacketize(pcm)
            return
        payload, send = self._encoder.encode(pcm), self._send
        send(self._session.packet(self._payload_type, self.timestamp, payload, self._marker))
        self._marker = False

    def pause(self) -> None:
        self._pending, self._marker, self.relaying = b"", True, 0

    def relay(self, step: int, timestamp: int, payload: bytes, marker: bool) -> bool:
        """Numbers and timestamps go on from ours, and keep the gaps and order of the source's."""
        if self.keys.busy:
            return False
        agreement = self._agreement
        ahead = ((timestamp + self._offset - self.timestamp + 2**31) & 0xFFFFFFFF) - 2**31
        if step < 0:
            if not self.relaying or -step >= self._run:
                return bool(self.relaying)  # its number has been used
        elif not self.relaying or not step or abs(ahead) > agreement.codec.clock_rate:
            ahead = max(self._step, self._relayed_until - self.timestamp)
            step, marker, self._run = 1, True, 0
            self._offset, self._pending = self.timestamp + ahead - timestamp, b""
        payload_type, timestamp = agreement.send_type, self.timestamp + ahead
        self._send(self._session.packet(payload_type, timestamp, payload, marker, step))
        self.relayed += 1
        if step > 0:
            self._run += step
            self.relaying = RELAY_TICKS
            # Our own packets wait for this to pass. Our clock follows only a source that races.
            rate = agreement.codec.clock_rate
            self._relayed_until = timestamp + agreement.ptime * rate // 1000
            self.timestamp = max(self.timestamp, timestamp - rate // 4)
        return True

    def _repacketize(self, pcm: bytes) -> None:
        size, payload_type = self._size, self._payload_type
        bytes_a_tick = len(pcm) / self._step
        timestamp = self.timestamp - int(len(self._pending) / bytes_a_tick)
        pcm = self._pending + pcm
        while len(pcm) >= size:
            payload = self._encoder.encode(pcm[:size])
            self._send(self._session.packet(payload_type, timestamp, payload, self._marker))
            pcm, timestamp, self._marker = pcm[size:], timestamp + int(size / bytes_a_tick), False
        self._pending = pcm
