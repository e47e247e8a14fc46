"""Instant messages (RFC 3428) and OPTIONS, which are the same in a call and outside one."""

from sipua.config import Config
from sipua.events import Emit, Message
from sipua.net.stack import Received
from sipua.signalling.capabilities import session_headers
from sipua.sip.body import SDP, parts_of
from sipua.sip.fields import with_parameters


def answer_options(received: Received, config: Config) -> None:
    received.respond(200, [*session_headers(config, reliable_provisionals=True), ("Accept", SDP)])


def receive_message(received: Received, emit: Emit) -> None:
    """Emit a `message` event for each body of a MESSAGE, and answer 200."""
    for part in parts_of(received.request):
        charset = with_parameters(part.content_type)[1].get("charset", "utf-8")
        try:
            text = part.data.decode(charset, errors="replace")
        except (LookupError, ValueError):
            text = part.data.decode(errors="replace")
        emit(
            Message,
            sender=str(received.request.sender.uri),
            content_type=part.media_type,
            text=text.encode(errors="replace").decode(),  # UTF-7 can give lone surrogates
        )
    received.respond(200)
