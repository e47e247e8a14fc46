"""INFO within a call: trickled candidates (RFC 8840), and key presses."""

import re
from collections import deque
from collections.abc import Callable

import sdp
from rtp.dtmf import DIGITS
from sipua.events import Dtmf
from sipua.negotiation import fragment, trickle
from sipua.negotiation.negotiation import Negotiation
from sipua.net.stack import Received
from sipua.signalling.channel import Channel
from sipua.signalling.context import CallContext
from sipua.signalling.outcome import Ending
from sipua.sip.body import parts_of
from sipua.sip.message import Response

DTMF_RELAY, DTMF_PLAIN = "application/dtmf-relay", "application/dtmf"
_SIGNAL = re.compile(r"(?:Signal\s*=\s*)?(1[0-5]|[0-9*#A-D])(?:\s|$)", re.IGNORECASE)


class Info:
    """One request at a time, so that they arrive in order."""

    def __init__(self, call: CallContext, channel: Channel, negotiation: Negotiation) -> None:
        self._call = call
        self._channel = channel
        self._negotiation = negotiation
        self._keys: deque[tuple[str, Callable[[Ending | None], None]]] = deque()
        self._sending = False

    def press(self, digit: str, done: Callable[[Ending | None], None]) -> None:
        self._keys.append((digit, done))
        self.poll()

    def poll(self) -> None:
        channel = self._channel
        if self._sending or channel.closed or not channel.peer_knows_it:
            return
        if candidates := self._negotiation.trickle.next_fragment():
            self._sending = True
            headers = [("Info-Package", trickle.PACKAGE), ("Content-Disposition", "Info-Package")]
            body = fragment.CONTENT_TYPE, str(candidates).encode()
            channel.send("INFO", self._answered, headers, body)
        elif self._keys:
            self._sending = True
            digit, done = self._keys.popleft()
            body = DTMF_RELAY, f"Signal={digit}\r\nDuration=120\r\n".encode()
            channel.send("INFO", lambda response: self._answered(response, done), body=body)

    def receive(self, received: Received) -> None:
        package = received.request.get("info-package")
        if package and package.lower() not in (trickle.PACKAGE, "dtmf"):
            received.respond(469, [("Recv-Info", trickle.PACKAGE)])  # RFC 6086 §4.2.2
            return
        for part in parts_of(received.request):
            if part.media_type == fragment.CONTENT_TYPE:
                try:
                    self._negotiation.accept_fragment(sdp.parse_fragment(part.data))
                except sdp.SdpError as error:
                    received.respond(400, warning=str(error))
                    return
            elif part.media_type in (DTMF_RELAY, DTMF_PLAIN):
                lines = part.data.decode("latin-1").splitlines()
                if match := next(
                    filter(None, (_SIGNAL.match(line.strip()) for line in lines)), None
                ):
                    key = match[1]
                    self._call.emit(Dtmf, digit=DIGITS[int(key)] if key.isdigit() else key.upper())
            elif not part.optional:
                received.respond(415, [("Accept", f"{DTMF_RELAY}, {fragment.CONTENT_TYPE}")])
                return
        received.respond(200)

    def _answered(
        self, response: Response, done: Callable[[Ending | None], None] | None = None
    ) -> None:
        if response.is_final:
            self._sending = False
            if done:
                done(None if response.is_success else Ending.refusal(response))
            self.poll()
