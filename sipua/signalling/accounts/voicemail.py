"""Message waiting (RFC 3842): the subscription, and the summaries that come with or without it."""

import re

from ice.clock import Timer
from ice.environment import ignore
from sipua.events import Emit, Voicemail
from sipua.net.flow import Flow
from sipua.signalling.capabilities import contact_uri
from sipua.signalling.requests.account_line import AccountLine
from sipua.signalling.requests.client import UserAgentClient
from sipua.signalling.requests.outgoing import OutgoingRequest
from sipua.sip.dialog import Dialog, new_request
from sipua.sip.fields import number, with_parameters
from sipua.sip.message import Request, Response

EVENT = "message-summary"
EXPIRES = 3600
RETRY = 300.0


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


class Subscription:
    """Keeps one account subscribed to its message summaries (RFC 6665)."""

    def __init__(self, client: UserAgentClient, line: AccountLine) -> None:
        self.line = line
        self._client = client
        self._authenticator = line.authenticator()
        self._dialog: Dialog | None = None
        self._exchange: OutgoingRequest | None = None
        self._ids = ("", "")
        self._timer = Timer(client.stack.env.clock, self.subscribe)

    def owns(self, notify: Request) -> bool:
        """Whether a NOTIFY is ours. The first may come before the response to our SUBSCRIBE."""
        return (notify.call_id, notify.recipient.tag) == self._ids

    def notified(self, notify: Request) -> None:
        """If the NOTIFY ends the subscription, plan when to subscribe again."""
        state, given = with_parameters(notify.get("subscription-state") or "")
        if state.lower() == "terminated":
            self._dialog = None
            at_once = given.get("reason") in ("deactivated", "timeout")  # RFC 6665 §4.1.3
            self._timer.start(max(1, number(given.get("retry-after")) or (0 if at_once else RETRY)))

    def subscribe(self, expires: int = EXPIRES) -> None:
        line, stack, dialog = self.line, self._client.stack, self._dialog
        if dialog:
            request = dialog.request("SUBSCRIBE")
        else:
            self._ids = call_id, tag = stack.new_token(12), stack.new_token()
            sender = line.address.with_tag(tag)
            request = new_request(
                "SUBSCRIBE", line.address.uri, sender, line.address, call_id, 1, line.routes
            )
        request.add("Event", EVENT)
        request.add("Accept", "application/simple-message-summary")
        request.add("Expires", str(expires))
        self._exchange = OutgoingRequest(
            self._client,
            request,
            self._answered if expires else ignore,
            trace=stack.trace,
            authenticator=self._authenticator,
            next_cseq=dialog.next_cseq if dialog else None,
            prepare=self._add_contact,
        ).start(dialog.next_hop if dialog else line.hop, line.flow)

    def renew(self) -> None:
        """Subscribe again now: the server may have forgotten us, or have an old Contact."""
        self._timer.cancel()
        if self._exchange:
            self._exchange.abandon()
        self.subscribe()

    def stop(self) -> None:
        self._timer.cancel()
        if self._exchange:
            self._exchange.abandon()
        if self._dialog:
            self.subscribe(0)

    def _add_contact(self, request: Request, flow: Flow) -> None:
        request.set(
            "Contact", f"<{contact_uri(self._client.stack, flow, self.line.address.uri.user)}>"
        )

    def _answered(self, response: Response) -> None:
        if response.is_success and self._exchange:
            self._dialog = self._dialog or Dialog.as_client(self._exchange.request, response)
            self._timer.start(max(1.0, (number(response.get("expires")) or EXPIRES) * 0.8))
        elif response.is_final:
            lost, self._dialog = self._dialog, None
            self._timer.start(1.0 if lost else RETRY)
