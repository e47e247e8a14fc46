"""A SIP peer that a test speaks for, message by message."""

import asyncio
import itertools

from sipua.sip.message import Request
from sipua.sip.parser import parse
from sipua.sip.uri import parse_uri


class ScriptedPeer:
    """Retransmissions are passed over, and counted in `repeats`."""

    def __init__(self, host, port=5060):
        self.ip = host.ip
        self.host = host
        self.uri = f"sip:peer@{host.ip}:{port}"
        self.repeats = []
        self.media = []
        self.source = None
        self._socket = host.bind((host.ip, port), self._receive)
        self.rtp = host.bind(
            (host.ip, port + 1000), lambda data, source: self.media.append((data, source))
        )
        self._inbox = asyncio.Queue()
        self._seen = set()
        self._numbers = itertools.count(1)

    def sdp(self, formats="0", *lines, version=1, address=None, port=None, protocol="RTP/AVP"):
        address = address or self.ip
        media = f"m=audio {port or self.rtp.address[1]} {protocol} {formats}"
        head = ["v=0", f"o=- 1 {version} IN IP4 {self.ip}", "s=-", f"c=IN IP4 {address}", "t=0 0"]
        return "\r\n".join([*head, media, *lines, ""])

    @property
    def silent(self):
        return self._inbox.empty()

    async def expect(self, what, *, skip=(100,)):
        """The next message, which must have that method or status."""
        while True:
            message = await self._inbox.get()
            kind = getattr(message, "method", None) or message.status
            if kind == what or kind not in skip:
                assert kind == what, f"expected {what}, got:\n{message}"
                return message

    def send(self, message, destination=None):
        self._socket.send(
            message if isinstance(message, bytes) else message.encode(), destination or self.source
        )

    def reply(self, request, status, body="", *, tag="peer", **headers):
        response = request.response(status, tag=tag)
        self._fill(response, body, headers)
        self.send(response)
        return response

    def request(self, method, to, body="", *, cseq=None, user="you", **headers):
        """`to` is an agent, or any message of the dialog to send within."""
        number = next(self._numbers)
        if isinstance(to, Request):
            fields = {
                "From": to.get("to") if to.recipient.tag else f"{to.get('to')};tag=peer",
                "To": to.get("from"),
            }
        elif hasattr(to, "status"):
            fields = {"From": to.get("from"), "To": to.get("to")}
        else:
            self.source = to.host.ip, int(to.listen.rpartition(":")[2])
            fields = {"From": f"<{self.uri}>;tag=peer", "To": f"<sip:you@{to.host.ip}>"}
        call_id = getattr(to, "call_id", f"scripted-{self.ip}-{number}")
        cseq = cseq or (to.cseq[0] if method == "ACK" else number)
        via = f"SIP/2.0/UDP {self.ip}:{self._socket.address[1]};branch=z9hG4bK{number}"
        lines = {
            "Via": via,
            **fields,
            "Call-ID": call_id,
            "CSeq": f"{cseq} {method}",
            "Max-Forwards": "70",
        }
        request = Request(method, parse_uri(f"sip:{user}@{self.source[0]}"), lines.items())
        self._fill(request, body, headers)
        self.send(request)
        return request

    def acknowledge_failure(self, invite, response):
        self.send(invite.companion("ACK", response.get("to")))

    def _fill(self, message, body, headers):
        message.set("Contact", f"<{self.uri}>")
        if body:
            message.set_body("application/sdp", body.encode())
        for name, value in headers.items():
            message.set(name.replace("_", "-"), *([value] if isinstance(value, str) else value))

    def _receive(self, data, source):
        if not data.strip() or data[0] < 4:
            return
        self.source = source
        message = parse(data)
        if data in self._seen:
            self.repeats.append((self.host.internet.loop.time(), message))
        else:
            self._seen.add(data)
            self._inbox.put_nowait(message)
