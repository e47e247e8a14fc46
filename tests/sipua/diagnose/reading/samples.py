"""A short call, and the reading of a file as far as its packets."""

import io
from collections import defaultdict

from sipua.diagnose.reading.files import frames
from sipua.diagnose.reading.packets import FrameDecoder
from sipua.diagnose.reading.streams import CapturedStream

PHONE, PBX = ("192.0.2.1", 5062), ("192.0.2.2", 5060)
SDP = (
    "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n"
    "m=audio 4000 RTP/AVP 0\r\na=rtpmap:0 PCMU/8000\r\n"
)


def message(start, body=""):
    kind = "Content-Type: application/sdp\r\n" if body else ""
    return (
        f"{start}\r\nVia: SIP/2.0/UDP 192.0.2.1:5062;branch=z9hG4bK1\r\n"
        "From: <sip:alice@example.org>;tag=1\r\nTo: <sip:bob@example.org>\r\n"
        f"Call-ID: one\r\nCSeq: 1 INVITE\r\n{kind}Content-Length: {len(body)}\r\n\r\n{body}"
    ).encode()


INVITE = message("INVITE sip:bob@192.0.2.2 SIP/2.0", SDP)
REFUSAL = message("SIP/2.0 404 Not Found")
CALL = [(PHONE, PBX, INVITE), (PBX, PHONE, REFUSAL)]


def read(data):
    """The packets of a file, with TCP cut into messages, and the decoder that read them."""
    decoder, streams, found = FrameDecoder(), defaultdict(CapturedStream), []
    for frame in frames(io.BytesIO(data)):
        for packet in decoder.feed(frame):
            stream = streams[packet.source, packet.destination]
            found += [packet] if packet.sequence is None else stream.feed(packet, packet.sequence)
    return found, decoder


def carried(data):
    return [(packet.source, packet.destination, packet.data) for packet in read(data)[0]]
