"""Relays G.711 between two streams that differ in packet time or in law, sample by sample.

A jitter buffer stretches and shortens audio, which a listener does not notice and a fax does not
survive. Each byte of G.711 is one sample, so it can be cut anew or converted without one.
"""

from functools import cache

from rtp.codecs import Codec
from sipua.media.agreement import Agreement
from sipua.media.sender import Sender

G711 = ("PCMU", "PCMA")
MAX_OVERTAKEN = 3  # packets that wait for an earlier one, before that counts as lost


class Recutter:
    """Gives a bridged call's G.711 to a `Sender`, in the packets that its peer has asked for."""

    __slots__ = ("_due", "_pending", "_sender", "_step", "_waiting")

    def __init__(self, sender: Sender) -> None:
        self._sender = sender
        self._waiting: dict[int, bytes] = {}  # by timestamp
        self._pending = b""  # less than a packet, which ends at `_due`
        self._due: int | None = None
        self._step = 1  # how far the next packet's sequence number is to advance

    def relay(
        self, codec: Codec, ptime: int, to: Agreement, step: int, timestamp: int, payload: bytes
    ) -> bool:
        """As `Sender.relay`, for a packet of a stream with that codec and packet time."""
        sender, same_law = self._sender, codec is to.codec
        payload = payload if same_law else payload.translate(_table(codec, to.codec))
        if ptime == to.ptime or sender.keys.busy:
            return sender.relay(step, timestamp, payload, False, untouched=same_law)
        if self._due is None or step == 0 or (step == 1 and not self._waiting):
            self._go_on_at(timestamp, step, same_law)
        elif step < 0 and not self._waiting:  # It has been given up already.
            return True
        self._waiting[timestamp] = payload
        while len(self._waiting) > MAX_OVERTAKEN and self._due not in self._waiting:
            self._go_on_at(min(self._waiting, key=self._ahead), 2, same_law)
        while self._due in self._waiting:
            piece = self._waiting.pop(self._due)
            self._pending, self._due = self._pending + piece, self._due + len(piece) & 0xFFFFFFFF
        for late in [at for at in self._waiting if self._ahead(at) >= 2**31]:
            del self._waiting[late]
        while len(self._pending) >= 8 * to.ptime:
            self._send(8 * to.ptime, same_law)
        return True

    def _ahead(self, timestamp: int) -> int:
        return timestamp - (self._due or 0) & 0xFFFFFFFF

    def _go_on_at(self, timestamp: int, step: int, same_law: bool) -> None:
        """After a pause, a loss or a new source, send what is left as a shorter packet."""
        if timestamp != self._due:
            if self._pending and self._sender.relaying:
                self._send(len(self._pending), same_law)
            self._pending, self._due, self._step = b"", timestamp, step
        if step == 0:
            self._waiting.clear()

    def _send(self, size: int, same_law: bool) -> None:
        timestamp = (self._due or 0) - len(self._pending)
        self._sender.relay(self._step, timestamp, self._pending[:size], False, untouched=same_law)
        self._pending, self._step = self._pending[size:], 1


@cache
def _table(source: Codec, target: Codec) -> bytes:
    """For each code of one law, that of the other."""
    return target.encoder().encode(source.decoder().decode(bytes(range(256))))
