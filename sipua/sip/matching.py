"""Which transaction a message belongs to (RFC 3261 §17.1.3, §17.2.3)."""

from collections.abc import Hashable

from sipua.sip.message import Request, SipMessage

BRANCH_COOKIE = "z9hG4bK"


def client_key(message: SipMessage) -> Hashable:
    """The key that a request of ours shares with its responses."""
    return message.via.branch, message.cseq[1]


def server_key(request: Request, method: str | None = None) -> Hashable:
    """The key that a received request shares with its retransmissions.

    For a CANCEL, pass the `method` of the request that it cancels to get that request's key.
    """
    method = method or ("INVITE" if request.method == "ACK" else request.method)
    via = request.via
    # Call-ID and CSeq tell requests apart where the branch is missing (RFC 2543) or reused.
    return via.branch, via.host, via.port, method, request.call_id, request.cseq[0]
