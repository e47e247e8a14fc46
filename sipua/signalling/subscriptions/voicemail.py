"""Message waiting (RFC 3842): the summaries that come with a subscription, or without."""

import re

from sipua.events import Emit, Voicemail
from sipua.signalling.outcome import Ending
from sipua.signalling.requests.account_line import AccountLine
from sipua.signalling.subscriptions.subscriber import EventPackage
from sipua.sip.message import Request

PACKAGE = EventPackage(
    "message-summary", "application/simple-message-summary", expires=3600, background=True
)


def report_summary(notify: Request, line: AccountLine | None, emit: Emit) -> None:
    """Emit a `voicemail` event for the message summary in a NOTIFY, if it has one."""
    text = notify.body.decode(errors="replace")
    if waiting := re.search(r"(?im)^Messages-Waiting[ \t]*:[ \t]*(yes|no)", text):
        counts = re.search(r"(?im)^Voice-Message[ \t]*:[ \t]*([0-9]{1,9}) */ *([0-9]{1,9})", text)
        emit(
            Voicemail,
            account=str((line.address if line else notify.recipient).uri),
            waiting=waiting[1].lower() == "yes",
            new=int(counts[1]) if counts else 0,
            old=int(counts[2]) if counts else 0,
        )


class Mailbox:
    """The owner of an account's subscription to its message summaries."""

    def __init__(self, line: AccountLine, emit: Emit) -> None:
        self._line = line
        self._emit = emit

    def notified(self, notify: Request, state: str, *, asked: bool) -> None:
        report_summary(notify, self._line, self._emit)

    def lost(self, ending: Ending, *, final: bool) -> None:
        """Say nothing: many servers refuse the subscription, and send summaries all the same."""
