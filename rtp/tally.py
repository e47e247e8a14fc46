"""Totals of the RTCP reports that one end sends (RFC 3550 §6.4)."""

from dataclasses import dataclass

SENDER_REPORT, RECEIVER_REPORT, GOODBYE = 200, 201, 203
STALE_AFTER = 2.0  # seconds in which a source that is heard would have sent a packet
_BLOCK = 24


@dataclass(slots=True)
class ReportTally:
    """Reads the reports as bytes, as SRTCP leaves their type and count of blocks in the clear.

    `empty` counts the latest reports that name no source, or no new packet of it. `loss` adds up
    the shares reported as lost, the lesser of each two in a row, so that one outage adds little.
    By its own account the end has sent `packets`, and some of them after the time `sent_after`.
    """

    count: int = 0
    last: float = float("-inf")
    empty: int = 0
    loss: float = 0.0
    packets: int = 0
    sent_after: float = float("-inf")
    _share: float = 0.0
    _highest: bytes = b""
    _highest_at: float = 0.0

    def add(self, data: bytes, time: float) -> None:
        """Count a compound packet."""
        at, kinds = 0, []
        while at + 4 <= len(data) and data[at] >> 6 == 2:
            kinds.append(data[at + 1])
            at += 4 + 4 * int.from_bytes(data[at + 2 : at + 4])
        # The report beside a BYE is often empty.
        if not kinds or kinds[0] not in (SENDER_REPORT, RECEIVER_REPORT) or GOODBYE in kinds:
            return
        first, blocks = 28 if kinds[0] == SENDER_REPORT else 8, data[0] & 0x1F
        if kinds[0] == SENDER_REPORT and (packets := int.from_bytes(data[20:24])) != self.packets:
            self.packets, self.sent_after = packets, self.last
        hears = bool(blocks)
        if blocks and at == len(data) >= first + blocks * _BLOCK:
            starts = range(first, first + blocks * _BLOCK, _BLOCK)
            highest = b"".join(data[start + 8 : start + 12] for start in starts)
            if highest != self._highest or not any(highest):
                self._highest, self._highest_at = highest, time
            hears = time - self._highest_at < STALE_AFTER
            before, self._share = self._share, data[first + 4] / 256 if hears else 0
            self.loss += min(before, self._share)
        self.count, self.last, self.empty = self.count + 1, time, 0 if hears else self.empty + 1
