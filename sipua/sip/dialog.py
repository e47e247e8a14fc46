"""Dialogs and their route sets (RFC 3261 §12)."""

from dataclasses import dataclass, field, replace

from sipua.sip.fields import NameAddress
from sipua.sip.message import Request, Response, SipMessage
from sipua.sip.uri import Uri

DialogId = tuple[str, str, str]  # Call-ID, our tag, the peer's tag


@dataclass(slots=True)
class Dialog:
    """What two user agents must remember to send each other further requests (§12).

    `target` is the peer's Contact, and `routes` are the proxies that asked to stay on the path, the
    nearest first.
    """

    call_id: str
    local: NameAddress
    remote: NameAddress
    target: Uri
    local_cseq: int
    remote_cseq: int | None = None
    routes: list[NameAddress] = field(default_factory=list)

    @classmethod
    def as_client(cls, request: Request, response: Response) -> "Dialog":
        """The dialog that a response to our request creates (§12.1.2)."""
        dialog = cls(
            request.call_id, request.sender, response.recipient, request.uri, request.cseq[0]
        )
        dialog.learn_routes(response)
        return dialog

    @classmethod
    def as_server(cls, request: Request, tag: str, first_cseq: int) -> "Dialog":
        """The dialog that we create by responding to a request with `tag` (§12.1.1)."""
        local, remote = request.recipient.with_tag(tag), request.sender
        dialog = cls(request.call_id, local, remote, remote.uri, first_cseq, request.cseq[0])
        dialog.routes = request.addresses("record-route")
        dialog.refresh_target(request)
        return dialog

    @property
    def id(self) -> DialogId:
        return self.call_id, self.local.tag, self.remote.tag

    @property
    def next_hop(self) -> Uri:
        return _with_stray_transport(self.routes[0]) if self.routes else self.target

    def learn_routes(self, response: Response) -> None:
        """Take the route set and target from a response.

        This is done for the response that creates the dialog, and again for the 2xx (§13.2.2.4).
        """
        self.routes = response.addresses("record-route")[::-1]
        self.refresh_target(response)

    def refresh_target(self, message: SipMessage) -> None:
        """Send later requests to this message's Contact, if it has a usable one."""
        contacts = message.addresses("contact")
        if not contacts or not contacts[0].uri.is_sip:
            return
        uri = _with_stray_transport(contacts[0])
        self.target = _as_request_uri(uri)

    def in_order(self, request: Request) -> bool:
        """Record the request's CSeq, or return False if it is lower than the last (§12.2.2)."""
        if self.remote_cseq is not None and request.cseq[0] < self.remote_cseq:
            return False
        self.remote_cseq = request.cseq[0]
        return True

    def next_cseq(self) -> int:
        self.local_cseq += 1
        return self.local_cseq

    def request(self, method: str, cseq: int | None = None) -> Request:
        """Make a request within the dialog, by default with the next CSeq (§12.2.1.1)."""
        uri, routes = self.target, self.routes
        if routes and _is_strict(routes[0]):
            uri, routes = _as_request_uri(routes[0].uri), [*routes[1:], NameAddress(self.target)]
        number = self.next_cseq() if cseq is None else cseq
        return new_request(method, uri, self.local, self.remote, self.call_id, number, routes)


def _is_strict(route: NameAddress) -> bool:
    """Whether the proxy lacks `lr`, which some put outside the angle brackets."""
    return route.uri.parameter("lr") is None and route.parameter("lr") is None


def _with_stray_transport(address: NameAddress) -> Uri:
    """The URI, with the `transport` that missing angle brackets made a parameter of the field."""
    transport = address.parameter("transport") if address.parameters else None
    if transport and transport.isalpha() and address.uri.parameter("transport") is None:
        return address.uri.with_parameter("transport", transport)
    return address.uri


def _as_request_uri(uri: Uri) -> Uri:
    """The URI without the parts that §19.1.1 does not allow in a request line."""
    if not uri.headers and uri.parameter("method") is None:
        return uri
    allowed = tuple(p for p in uri.parameters if p[0].lower() != "method")
    return replace(uri, parameters=allowed, headers="")


def new_request(
    method: str,
    uri: Uri,
    sender: NameAddress,
    recipient: NameAddress,
    call_id: str,
    cseq: int,
    routes: list[NameAddress],
) -> Request:
    """Make a request with the fields that every request needs (§8.1.1).

    Via is added empty, so that it is still the first field when the transport fills it in.
    """
    headers = [("Via", ""), ("Max-Forwards", "70"), *(("Route", str(route)) for route in routes)]
    headers += [("From", str(sender)), ("To", str(recipient)), ("Call-ID", call_id)]
    return Request(method, uri, [*headers, ("CSeq", f"{cseq} {method}")])


def dialog_id(request: Request) -> DialogId:
    """The id of the dialog that a received request belongs to."""
    return request.call_id, request.recipient.tag, request.sender.tag
