"""One end of a two-party RTP session: its numbering, and the RTCP that it sends and reads."""

import base64
from random import Random

from rtp import rtcp
from rtp.packet import HEADER, MARKER, VERSION_2
from rtp.reception import Reception
from rtp.tally import ReportTally

NTP_OFFSET = 2_208_988_800  # from 1900 to 1970
MIN_INTERVAL = 5.0
_COMPENSATION = 1.21828  # e - 3/2 (§6.3.1)
_TYPICAL_REPORT_BITS = 8 * 150


class RtpSession:
    """Numbers our packets, writes our RTCP reports, and keeps what the peer's reports say."""

    __slots__ = (
        "_cname",
        "_last_sr",
        "_rng",
        "_sent_at_reports",
        "_sequence",
        "octets_sent",
        "packets_sent",
        "peer_block",
        "peer_metrics",
        "reception",
        "reports",
        "round_trip",
        "ssrc",
    )

    def __init__(self, rng: Random) -> None:
        self.ssrc = rng.getrandbits(32)
        self.packets_sent = 0
        self.octets_sent = 0
        self.reception = Reception()
        self.reports = ReportTally()
        self.round_trip: float | None = None
        self.peer_block: rtcp.Block | None = None
        self.peer_metrics: rtcp.VoipMetrics | None = None
        self._rng = rng
        self._cname = base64.b64encode(rng.randbytes(12)).decode()  # RFC 7022
        # Far enough from wrapping that SRTP's receiver cannot miss the first rollover.
        self._sequence = rng.getrandbits(15)
        self._sent_at_reports = (0, 0)
        self._last_sr = (0, 0.0)

    def packet(
        self, payload_type: int, timestamp: int, payload: bytes, marker: bool, step: int = 1
    ) -> bytes:
        """Build and count an RTP packet.

        `step` is its sequence number less the highest so far. A relay uses it to keep gaps.
        """
        sequence = (self._sequence + step) & 0xFFFF
        if step > 0:
            self._sequence = sequence
        self.packets_sent += 1
        self.octets_sent += len(payload)
        second = payload_type | MARKER if marker else payload_type
        return HEADER.pack(VERSION_2, second, sequence, timestamp & 0xFFFFFFFF, self.ssrc) + payload

    def report_interval(self, *, first: bool, bits_per_second: int | None = None) -> float:
        """Draw the seconds until the next RTCP report (RFC 3550 §6.3.1).

        With two members, the minimum interval decides unless `b=RS` and `b=RR` are tiny.
        """
        interval = MIN_INTERVAL / 2 if first else MIN_INTERVAL
        if bits_per_second:
            interval = max(interval, 2 * _TYPICAL_REPORT_BITS / bits_per_second)
        # Timer reconsideration draws again until a draw is no longer than the time waited.
        waited = self._rng.uniform(0.5, 1.5)
        while (again := self._rng.uniform(0.5, 1.5)) > waited:
            waited = again
        return interval * waited / _COMPENSATION

    def report(self, unix_time: float, timestamp: int, clock_rate: int) -> bytes:
        """Build the report and CNAME that begin every compound RTCP packet (RFC 3550 §6.1)."""
        sender = None
        if self.packets_sent > self._sent_at_reports[0]:
            counts = (timestamp, self.packets_sent, self.octets_sent)
            sender = rtcp.SenderInfo(_ntp(unix_time), *(n & 0xFFFFFFFF for n in counts))
        self._sent_at_reports = self._sent_at_reports[1], self.packets_sent
        last_sr, at = self._last_sr
        delay = int(max(0.0, unix_time - at) * 65536) & 0xFFFFFFFF if last_sr else 0
        block = self.reception.report(clock_rate, last_sr, delay)
        report = rtcp.Report(self.ssrc, sender, (block,) if block else ())
        return report.encode() + rtcp.source_description(self.ssrc, self._cname)

    def receive_rtcp(self, data: bytes, unix_time: float) -> None:
        for part in rtcp.decode(data):
            if isinstance(part, rtcp.VoipMetrics):
                self.peer_metrics = part if part.source == self.ssrc else self.peer_metrics
            elif isinstance(part, rtcp.Report):
                self._receive_report(part, unix_time)

    def _receive_report(self, report: rtcp.Report, unix_time: float) -> None:
        if report.sender:
            self._last_sr = report.sender.ntp >> 16 & 0xFFFFFFFF, unix_time
        for block in report.blocks:
            if block.ssrc == self.ssrc:
                self.peer_block = block
                elapsed = (_ntp(unix_time) >> 16) - block.last_sr - block.delay_since_sr
                if block.last_sr and (seconds := (elapsed & 0xFFFFFFFF) / 65536) < 60:
                    self.round_trip = seconds  # §6.4.1


def _ntp(unix_time: float) -> int:
    return int((unix_time + NTP_OFFSET) * 2**32) & (2**64 - 1)
