"""What the parts of one call share."""

from collections.abc import Callable
from dataclasses import dataclass

from sipua.negotiation.context import NegotiationContext
from sipua.net.flow import Flow
from sipua.net.stack import Received, Stack
from sipua.signalling.capabilities import contact_uri
from sipua.signalling.dialog.guard import Guard
from sipua.signalling.requests.account_line import AccountLine
from sipua.signalling.requests.client import UserAgentClient
from sipua.sip.dialog import DialogId
from sipua.sip.digest import Authenticator
from sipua.sip.message import Request


@dataclass(frozen=True, slots=True)
class CallContext(NegotiationContext):
    """The settings and services that each part of a call is given. `line` is its account."""

    client: UserAgentClient
    dialogs: dict[DialogId, Callable[[Received], None]]
    line: AccountLine | None
    authenticator: Authenticator | None
    anonymous: bool
    guard: Guard
    began: float  # on the clock of `env`
    with_user: bool = False  # the peer is one of our own users

    @property
    def stack(self) -> Stack:
        return self.client.stack

    def contact(self, flow: Flow) -> str:
        """The value of our Contact field for a message on this flow."""
        line = self.line
        user = "anonymous" if self.anonymous else line.address.uri.user if line else "sipua"
        secure = line is not None and line.domain.scheme == "sips"
        outbound = ";ob" if line and line.outbound and flow is line.flow else ""  # RFC 5626 §4.3
        return f"<{contact_uri(self.stack, flow, user, secure=secure)}{outbound}>"

    def add_contact(self, request: Request, flow: Flow) -> None:
        request.set("Contact", self.contact(flow))
