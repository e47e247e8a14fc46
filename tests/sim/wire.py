"""Requests as bytes, and connections that cost the simulator nothing, for work in bulk."""

from ice.environment import ignore

OFFER = (
    "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\n"
    "m=audio 4000 RTP/AVP 0\r\n"
)


def raw_request(method="OPTIONS", number=1, *, fields="", body="", uri="sip:you@example.org"):
    """From 192.0.2.1:5060. Each number is another call."""
    return (
        f"{method} {uri} SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK{method}{number}\r\n"
        f"From: <sip:me@192.0.2.1>;tag=a\r\nTo: <sip:you@example.org>\r\nCall-ID: {number}\r\n"
        f"CSeq: 1 {method}\r\nContact: <sip:me@192.0.2.1>\r\n{fields}"
        f"Content-Length: {len(body)}\r\n\r\n{body}"
    ).encode()


class Pipe:
    """A connection that a host has accepted. Call `on_data` to speak, and read `sent`."""

    established = True

    def __init__(self, host, source_port=1024, port=5060):
        self.local, self.remote = (host.ip, port), ("192.0.2.1", source_port)
        self.on_data = self.on_close = ignore
        self.sent, self.closed = [], False
        host._find(host.tcp, self.local).callback(self)

    def read(self, on_data, on_close):
        self.on_data, self.on_close = on_data, on_close

    def send(self, data):
        self.sent.append(data)

    def close(self):
        self.closed = True
