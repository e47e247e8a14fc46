"""Findings about a message that was lost or changed. Each is judged where that message is seen."""

from ice.address import Address, format_address
from sipua.events import Finding, Severity
from sipua.judge.facts import see


def rewritten(evidence: str, *, harmed: bool) -> Finding:
    """A media proxy rewrites SDP on purpose, so it is an error only where harm is seen."""
    words = (
        f"The SDP was rewritten on its way, which can turn ICE off. {evidence} Turn off the "
        "router's SIP ALG, or use TLS so that it cannot read the messages."
    )
    return Finding("error" if harmed else "warning", "sdp-rewritten", words)


def credentials_changed(side: str, offer: str, *, harmed: bool) -> Finding:
    """`side` has answered an `offer` that restarted nothing with new ICE credentials."""
    words = (
        f"The {side} changed its ICE credentials without a restart: its answer to {offer} has new "
        "ones, and the offer does not. Checks with the old ones may be refused. It must keep them "
        "until an offer restarts ICE (RFC 8839 §4.4). A server may have put another party there."
    )
    return Finding("error" if harmed else "warning", "credentials-changed", words)


def unanswered(destination: Address, sent: int) -> str:
    """The beginning of a sentence about an INVITE that got no response."""
    return f"An INVITE to {format_address(destination)} was sent {sent} time(s) and got no response"


def fragmented(destination: Address, sent: int, size: int | None, severity: Severity) -> Finding:
    """A large INVITE got no response. Its `size` is None if a fragment is known to be lost."""
    evidence = (
        "It was split into IP fragments, and only the first was seen."
        if size is None
        else f"At {size} bytes it may need IP fragments, which many NATs and firewalls drop. Or "
        "the server is down."
    )
    advice = "Use TCP or TLS, or offer fewer codecs and candidates."
    words = f"{unanswered(destination, sent)}. {evidence} {advice}"
    return Finding(severity, "invite-fragmented", words)


def unacknowledged(evidence: str, contact: str, frame: int = 0) -> Finding:
    """The 2xx with this Contact was repeated in vain."""
    words = (
        f"The answer was never acknowledged, which ends a call after 32 s. {evidence} Check that "
        f"the answer's Contact, {contact}, and its Record-Route can be reached."
    )
    return Finding("error", "no-ack", words + see(frame))
