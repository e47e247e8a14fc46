"""What an audio stream tells of its quality: RTCP reports to the peer, and statistics to us."""

from ice.environment import Environment
from rtp import quality, rtcp
from rtp.jitter import MAX_DELAY, JitterBuffer
from rtp.session import RtpSession
from sipua.events import Stats
from sipua.media.agreement import Agreement
from sipua.media.sender import Sender
from sipua.media.transport.rtp_transport import RtpTransport


class Reporter:
    """Works out a stream's statistics, and exchanges RTCP reports. The next one is `due` then."""

    __slots__ = (
        "_buffer",
        "_env",
        "_late_in_old_buffers",
        "_reception",
        "_sender",
        "_session",
        "_transport",
        "due",
    )

    def __init__(
        self,
        env: Environment,
        transport: RtpTransport,
        session: RtpSession,
        sender: Sender,
        buffer: JitterBuffer,
    ) -> None:
        self.due = env.clock.time() + session.report_interval(first=True)
        self._env = env
        self._transport = transport
        self._session = session
        self._reception = session.reception
        self._sender = sender
        self._buffer = buffer
        self._late_in_old_buffers = 0

    def follow(self, buffer: JitterBuffer) -> None:
        """The stream has a new jitter buffer. What the old one discarded still counts."""
        self._late_in_old_buffers, self._buffer = self._late, buffer

    def receive(self, data: bytes, now: float, waited: float) -> None:
        """Take the peer's report. How long it has `waited` here is no part of the round trip."""
        self._session.reports.add(data, now)
        self._session.receive_rtcp(data, self._env.unix_time() - waited)
        if block := self._session.peer_block:
            self._sender.expect_loss(block.fraction_lost / 256)

    def report(self, agreement: Agreement, now: float) -> None:
        """Send the report that is due."""
        limit = agreement.rtcp_bandwidth
        self.due = now + self._session.report_interval(first=False, bits_per_second=limit)
        self._send(agreement)

    def say_bye(self, agreement: Agreement) -> None:
        if self._session.packets_sent:
            self._send(agreement, rtcp.Bye(self._session.ssrc).encode())

    def stats(self, agreement: Agreement) -> Stats:
        session, reception = self._session, self._reception
        block, metrics = session.peer_block, session.peer_metrics
        return Stats(
            codec=agreement.codec.name,
            encryption=self._transport.encryption.name,
            packets_sent=session.packets_sent,
            packets_relayed=self._sender.relayed,
            packets_received=reception.received,
            packets_lost=reception.lost,
            packets_late=self._late,
            packets_rejected=self._transport.encryption.rejected,
            jitter_ms=round(1000 * reception.jitter, 1),
            buffer_ms=round(1000 * self._buffer.delay, 1),
            round_trip_ms=None
            if session.round_trip is None
            else round(1000 * session.round_trip, 1),
            mos=round(quality.mos(self._r_factor(agreement)), 2) if reception.received else None,
            peer_packets_lost=max(0, block.lost) if block else None,
            peer_jitter_ms=round(1000 * block.jitter / agreement.codec.clock_rate, 1)
            if block
            else None,
            peer_mos=metrics.mos_conversation / 10
            if metrics and metrics.mos_conversation <= 50
            else None,
        )

    @property
    def _late(self) -> int:
        return self._late_in_old_buffers + self._buffer.discarded

    def _fraction_of_sent(self, packets: int) -> float:
        """That many packets as a fraction of all that the peer has sent."""
        return packets / max(1, self._reception.received + self._reception.lost)

    def _r_factor(self, agreement: Agreement, *, with_delay: bool = True) -> float:
        delay = (self._session.round_trip or 0) / 2 + self._buffer.delay + agreement.ptime / 1000
        loss = self._fraction_of_sent(self._reception.lost + self._late)
        return quality.r_factor(self._buffer.codec, loss, delay if with_delay else 0)

    def _send(self, agreement: Agreement, last: bytes = b"") -> None:
        if agreement.rtcp_bandwidth == 0 or not self._transport.connected:
            return
        session, clock_rate = self._session, self._buffer.codec.clock_rate
        report = session.report(self._env.unix_time(), self._sender.timestamp, clock_rate)
        if self._reception.ssrc is not None:
            report += rtcp.VoipMetrics(
                session.ssrc,
                self._reception.ssrc,
                min(255, int(256 * self._fraction_of_sent(self._reception.lost))),
                min(255, int(256 * self._fraction_of_sent(self._late))),
                min(0xFFFF, int(1000 * (session.round_trip or 0))),
                min(0xFFFF, int(1000 * self._buffer.delay)),
                int(1000 * MAX_DELAY),
                int(self._r_factor(agreement)),
                int(10 * quality.mos(self._r_factor(agreement, with_delay=False))),
                int(10 * quality.mos(self._r_factor(agreement))),
            ).encode()
        self._transport.send_rtcp(report + last)
