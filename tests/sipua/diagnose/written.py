"""Captures that are written packet by packet, for what no agent of ours would send."""

import struct

from rtp.packet import Packet
from tests.sim.pcap import ip, udp

A, B, C = "192.0.2.1", "192.0.2.2", "192.0.2.3"
PORT = 4000
T38 = "m=image 4000 udptl t38"
SIGNED = 'Authorization: Digest username="a", response="abc"\r\n'


def offer(host, extra="", line=f"m=audio {PORT} RTP/AVP 0 13"):
    return f"v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\nt=0 0\r\n{line}\r\n{extra}"


def datagram(time, source, to, data, port=PORT):
    return [(time, udp((source, port), (to, port), data)[0])]


class Dialog:
    """Writes the messages of one Call-ID, whose requests go from host `a` to host `b`."""

    def __init__(self, call_id="one", a=A, b=B, callee="bob"):
        self.call_id, self.a, self.b, self.callee = call_id, a, b, callee

    def request(self, time, method, number=1, body="", headers="", tag=None):
        tag = ("" if method in ("INVITE", "REGISTER") else "b") if tag is None else tag
        start = f"{method} sip:{self.callee}@example.org SIP/2.0"
        data = self._message(start, method, number, body, headers, tag)
        return datagram(time, self.a, self.b, data, 5060)

    def response(self, time, status, method="INVITE", number=1, body="", headers="", tag="b"):
        data = self._message(f"SIP/2.0 {status}", method, number, body, headers, tag)
        return datagram(time, self.b, self.a, data, 5060)

    def answered(self, time=0):
        """An INVITE that rings at once, and is answered after a second."""
        return [
            *self.request(time, "INVITE", body=offer(self.a)),
            *self.response(time, "180 Ringing"),
            *self.response(time + 1, "200 OK", body=offer(self.b)),
            *self.request(time + 1, "ACK"),
        ]

    def reoffer(self, time, status, body, answer="", method="INVITE", number=2):
        sent = self.request(time, method, number, body, tag="b")
        return sent + self.response(time + 0.01, status, method, number, answer)

    def bye(self, time):
        return self.request(time, "BYE", 9)

    def _message(self, start, method, number, body, headers, tag):
        return (
            f"{start}\r\nVia: SIP/2.0/UDP {self.a};branch=z9hG4bK{method}{number}\r\n"
            f"From: <sip:alice@example.org>;tag=a\r\n"
            f"To: <sip:{self.callee}@example.org>{tag and f';tag={tag}'}\r\n"
            f"Call-ID: {self.call_id}\r\nCSeq: {number} {method}\r\n{headers}"
            f"Content-Type: application/sdp\r\nContent-Length: {len(body)}\r\n\r\n{body}"
        ).encode()


def audio(source, to, start, end, sequence=None, timestamp=None, payload_type=0):
    """RTP at 25 packets a second. Its numbers follow the clock, unless the first ones are given."""
    tick = round(start * 25)
    sequence = tick if sequence is None else sequence
    timestamp = 320 * tick if timestamp is None else timestamp
    packets = (
        Packet(payload_type, sequence + n, timestamp + 320 * n, int(source[-1]), bytes(4))
        for n in range(round((end - start) * 25))
    )
    return [datagram(start + n / 25, source, to, p.encode())[0] for n, p in enumerate(packets)]


def both_ways(start, end):
    return audio(A, B, start, end) + audio(B, A, start, end)


def report(time, source, to, lost=None):
    """An RTCP receiver report, which names no source unless it says how much was `lost`."""
    block = b"" if lost is None else struct.pack("!IB19x", 1, int(lost * 256))
    head = struct.pack("!BBHI", 0x80 + bool(block), 201, 1 + len(block) // 4, 2)
    return datagram(time, source, to, head + block, PORT + 1)


def bounce(time, source, to, port=PORT):
    quoted = udp((source, port), (to, port), b"")[0]
    return [(time, ip(to, source, 1, b"\x03\x03" + bytes(6) + quoted))]


def dtls(time, source, to, kind=22, epoch=0):
    return datagram(time, source, to, struct.pack("!BHH6xH", kind, 0xFEFD, epoch, 2) + bytes(2))
