"""INFO within a call: trickled candidates (RFC 8840), and key presses."""

from collections.abc import Callable
from functools import partial

import sdp
from ice.clock import Timer
from rtp.dtmf import TelephoneEvent
from sipua.media.keys import KeyForm, Keypad
from sipua.negotiation import fragment, trickle
from sipua.negotiation.negotiation import Negotiation
from sipua.net.stack import Received
from sipua.signalling.dialog.channel import Channel
from sipua.signalling.dialog.context import CallContext
from sipua.signalling.outcome import Ending
from sipua.sip.body import parts_of
from sipua.sip.fields import number
from sipua.sip.key_text import DTMF_RELAY, KEY_TEXT_TYPES, key_in
from sipua.sip.message import Response
from sipua.sip.transaction import T1

TELEPHONE_EVENT = "audio/telephone-event"
_KEY_PACKAGES = ("dtmf", "infodtmf")

RETRY_FOR = 15.0  # seconds; after that an ICE restart is better, before ICE times out
_TEMPORARY_FAILURES = (408, 480, 491, 500, 503, 504)


class Info:
    """Sends and receives the INFO requests of one dialog.

    Only one of ours is outstanding at a time, so that they arrive in order. Candidates go before
    keys, and are sent again after a temporary failure.
    """

    def __init__(
        self, call: CallContext, channel: Channel, negotiation: Negotiation, keypad: Keypad
    ) -> None:
        self._call = call
        self._channel = channel
        self._negotiation = negotiation
        self._keys: list[tuple[str, Callable[[Ending | None], None]]] = []
        self._keypad = keypad
        self._last_event: TelephoneEvent | None = None
        self._sending = False
        self._failures = 0  # how many requests with candidates have failed in a row
        self._first_try = 0.0
        self._back_off = Timer(call.env.clock, self.poll)
        self._closed = False

    def press(self, digit: str, done: Callable[[Ending | None], None]) -> None:
        """Queue a key press. `done` gets None if the peer accepts it, or else the refusal."""
        self._keys.append((digit, done))
        self.poll()

    def poll(self) -> None:
        """Send the next request, if there is one and the dialog is ready for it."""
        channel = self._channel
        if self._sending or channel.closed or not channel.peer_knows_it:
            return
        if not self._closed and not self._back_off.running:
            if candidates := self._negotiation.trickle.next_fragment():
                self._send_candidates(candidates)
                return
            self._failures = 0  # the candidates that failed no longer need sending
        if self._keys:
            self._sending = True
            digit, done = self._keys.pop(0)
            body = DTMF_RELAY, f"Signal={digit}\r\nDuration=120\r\n".encode()
            channel.send("INFO", partial(self._key_answered, done), body=body)

    def close(self, ending: Ending) -> None:
        """Stop trickling, and fail the keys that wait, as the call may go on in another dialog."""
        self._closed = True
        self._back_off.cancel()
        while self._keys:
            self._keys.pop(0)[1](ending)

    def receive(self, received: Received) -> None:
        """Act on an INFO from the peer, and respond to it."""
        package = received.request.get("info-package")
        if package and package.lower() not in (trickle.PACKAGE, *_KEY_PACKAGES):
            received.respond(469, [("Recv-Info", trickle.PACKAGE)])  # RFC 6086 §4.2.2
            return
        for part in parts_of(received.request):
            if part.media_type == fragment.CONTENT_TYPE:
                try:
                    self._negotiation.accept_fragment(sdp.parse_fragment(part.data))
                except sdp.SdpError as error:
                    received.respond(400, warning=str(error))
                    return
            elif part.media_type in KEY_TEXT_TYPES:
                self._receive_key_text(part.data)
            elif part.media_type == TELEPHONE_EVENT:
                self._receive_key_event(part.data)
            elif not part.optional:
                received.respond(415, [("Accept", f"{DTMF_RELAY}, {fragment.CONTENT_TYPE}")])
                return
        received.respond(200)

    def _receive_key_text(self, body: bytes) -> None:
        if key := key_in(body):
            self._keypad.receive(key, KeyForm.INFO)
        else:
            self._call.trace.add("sip", "an INFO for a key press names no key that we know")

    def _receive_key_event(self, body: bytes) -> None:
        """The body is an RFC 4733 payload. Some devices send one at each end of a press."""
        last, event = self._last_event, TelephoneEvent.decode(body)
        self._last_event = event
        if event and not (last and last.digit == event.digit and event.ended and not last.ended):
            self._keypad.receive(event.digit, KeyForm.INFO)

    def _send_candidates(self, candidates: sdp.SessionDescription) -> None:
        self._sending = True
        if not self._failures:
            self._first_try = self._call.env.clock.time()
        headers = [("Info-Package", trickle.PACKAGE), ("Content-Disposition", "Info-Package")]
        body = fragment.CONTENT_TYPE, str(candidates).encode()
        self._channel.send("INFO", self._candidates_answered, headers, body)

    def _candidates_answered(self, response: Response) -> None:
        if not response.is_final:
            return
        self._sending = False
        if response.is_success or self._closed:
            self._failures = 0
        elif (delay := self._retry_delay(response)) is not None:
            self._failures += 1
            self._negotiation.trickle.lost()
            self._back_off.start(delay)
        else:
            self._failures = 0
            self._call.trace.add("sdp", f"our trickled candidates were refused: {response.summary}")
            self._negotiation.trickle.refused()
        self._negotiation.review()  # a restart may be due, now or later
        self.poll()

    def _retry_delay(self, failure: Response) -> float | None:
        """Seconds to wait before sending candidates again, or None to give up."""
        delay: float = max(T1 * 2**self._failures, number(failure.get("retry-after")) or 0)
        in_time = self._call.env.clock.time() + delay <= self._first_try + RETRY_FOR
        return delay if failure.status in _TEMPORARY_FAILURES and in_time else None

    def _key_answered(self, done: Callable[[Ending | None], None], response: Response) -> None:
        if response.is_final:
            self._sending = False
            done(None if response.is_success else Ending.refusal(response))
            self.poll()
