"""The two ends of a REFER (RFC 3515), and the Replaces of an attended transfer (RFC 3891)."""

import re
from collections.abc import Callable
from dataclasses import replace
from urllib.parse import quote

from ice.clock import Clock, Timer
from sipua.net.refusal import Grounds
from sipua.net.stack import Received
from sipua.signalling.dialog.channel import Channel
from sipua.signalling.outcome import Ending
from sipua.sip.dialog import Dialog, DialogId
from sipua.sip.fields import with_parameters
from sipua.sip.message import Header, Request, Response, check_header
from sipua.sip.status import PHRASES
from sipua.sip.uri import Uri, dial

SUBSCRIPTION = 180
TRANSFERS_OFF = Grounds("transfers-off", "transfers are switched off", "sip.accept_transfer")


def replacing(dialog: Dialog) -> Uri:
    """The Refer-To that has the transferee take our place in `dialog`."""
    replaces = f"{dialog.call_id};to-tag={dialog.remote.tag};from-tag={dialog.local.tag}"
    # Behind a proxy, the peer's Contact is often an address that only this dialog can reach.
    target = dialog.remote.uri if dialog.routes and dialog.remote.uri.is_sip else dialog.target
    return replace(target, headers=f"Replaces={quote(replaces, safe='', errors='surrogateescape')}")


def replaced_dialog(invite: Request) -> tuple[DialogId, bool]:
    """The dialog that an INVITE with Replaces names, and whether only an early one will do."""
    call_id, given = with_parameters(invite.get("replaces") or "")
    return (call_id, given.get("to-tag", ""), given.get("from-tag", "")), "early-only" in given


def referral(refer: Request, domain: Uri | None) -> tuple[Uri, list[Header]]:
    """Return the URI that a REFER asks us to call, and the INVITE's fields. Raises ValueError."""
    (refer_to,) = refer.addresses("refer-to")
    target = refer_to.uri if refer_to.uri.is_sip else dial(str(refer_to.uri), domain)
    named = {"Replaces": target.header("replaces"), "Referred-By": refer.get("referred-by")}
    headers = [(name, value) for name, value in named.items() if value]
    for header in headers:
        check_header(*header)
    return target, headers


class Transferor:
    """Sends a REFER, and follows the NOTIFYs that say how the peer's new call goes.

    `accepted` is set once the peer has agreed to try. `done` gets the failure, or None.
    """

    def __init__(
        self, clock: Clock, channel: Channel, target: Uri, done: Callable[[Ending | None], None]
    ) -> None:
        self.accepted = False
        self._done: Callable[[Ending | None], None] | None = done
        silence = Ending("no-answer", "the peer did not report how the transfer went")
        self._timer = Timer(clock, lambda: self.finish(silence))
        self._timer.start(SUBSCRIPTION)
        headers = [("Refer-To", f"<{target}>"), ("Referred-By", f"<{channel.dialog.local.uri}>")]
        channel.send("REFER", self._answered, headers)

    @property
    def pending(self) -> bool:
        return self._done is not None

    def notified(self, notify: Request) -> None:
        self.accepted = True
        match = re.match(
            r"SIP/2\.0 +([2-6][0-9]{2}) *([^\r\n]*)", notify.body.decode(errors="replace")
        )
        state = with_parameters(notify.get("subscription-state") or "")[0].lower()
        if match:
            outcome = Response(int(match[1]), match[2])
            self.finish(None if outcome.is_success else Ending.refusal(outcome))
        elif state == "terminated":
            self.finish(Ending("no-answer", "the peer did not report how the transfer went"))

    def finish(self, problem: Ending | None) -> None:
        self._timer.cancel()
        done, self._done = self._done, None
        if done:
            done(problem)

    def _answered(self, response: Response) -> None:
        if response.is_success:
            self.accepted = True
        elif response.is_final:
            self.finish(Ending.refusal(response))


class Transferee:
    """Accepts a REFER, and tells its sender how the new call goes."""

    def __init__(self, channel: Channel, refer: Received) -> None:
        self._channel = channel
        self._event = f"refer;id={refer.request.cseq[0]}"
        self._wanted = (refer.request.get("refer-sub") or "").lower() != "false"  # RFC 4488
        self._sending = False
        self._outcome: int | None = None
        refer.send(channel.response(refer, 202, [] if self._wanted else [("Refer-Sub", "false")]))
        self._notify(100)

    def report(self, status: int) -> None:
        self._outcome = status
        if not self._sending:
            self._notify(status)

    def _notify(self, status: int) -> None:
        if not self._wanted or self._channel.closed:
            return
        self._sending, self._wanted = True, status < 200
        state = f"active;expires={SUBSCRIPTION}" if self._wanted else "terminated;reason=noresource"
        headers = [("Event", self._event), ("Subscription-State", state)]
        fragment = f"SIP/2.0 {status} {PHRASES.get(status, 'Failed')}\r\n".encode()
        body = "message/sipfrag;version=2.0", fragment
        self._channel.send("NOTIFY", self._answered, headers, body)

    def _answered(self, response: Response) -> None:
        if response.is_final:
            self._sending = False
            if self._outcome:
                self._notify(self._outcome)
