"""How a call or a request ended, in a stable word and in a sentence."""

from dataclasses import dataclass

from sipua.sip.fields import number, quote, unquote, with_parameters
from sipua.sip.message import Header, Response, SipMessage
from sipua.text import printable

_REASONS = {
    "unauthorized": (401, 407),
    "forbidden": (403,),
    "not-found": (404, 410, 484, 604),
    "no-answer": (408, 480),
    "busy": (486, 600),
    "cancelled": (487,),
    "incompatible": (415, 420, 421, 488, 580, 606),
    "declined": (603,),
}


@dataclass(frozen=True, slots=True)
class Ending:
    """The outcome of a call or request. `reason` is the word, and `explanation` the sentence."""

    reason: str
    explanation: str
    failed: bool = True
    status: int | None = None
    q850: int | None = None

    @classmethod
    def refusal(cls, response: Response, *, has_password: bool = True) -> "Ending":
        """Describe a failure response. `has_password` decides how a 401 or 407 is explained."""
        if response.local_cause:
            return cls("unreachable", response.local_cause, status=response.status)
        reason = next((r for r, codes in _REASONS.items() if response.status in codes), "refused")
        words = response.summary
        if warning := (response.get("warning") or "").split(maxsplit=2)[2:]:
            words += f" ({unquote(warning[0])})"
        elif response.status in (488, 606):
            words += ": it does not say why. Most often a codec or the encryption is not shared"
        if reason == "unauthorized":
            why = "the user name or password is wrong" if has_password else "a password is needed"
            words += f": {why}"
        return cls(reason, printable(words), status=response.status, q850=_reason_of(response)[0])

    @classmethod
    def by_peer(cls, request: SipMessage, reason: str, words: str) -> "Ending":
        """Describe the peer's BYE or CANCEL, with what its Reason field says."""
        q850, text = _reason_of(request)
        return cls(
            reason, printable(f"{words}: {text}" if text else words), failed=False, q850=q850
        )

    @property
    def headers(self) -> list[Header]:
        """The Reason field (RFC 3326) that tells the peer of this ending, if there is cause to."""
        if self.q850 is not None:
            return [("Reason", f"Q.850;cause={self.q850}")]
        if self.failed:
            return [("Reason", f"SIP;cause={self.status or 500};text={quote(self.reason)}")]
        return []


def _reason_of(message: SipMessage) -> tuple[int | None, str]:
    reasons = [with_parameters(item) for item in message.items("reason")]
    causes = (number(given.get("cause")) for name, given in reasons if name.upper() == "Q.850")
    return next(causes, None), next((given["text"] for _, given in reasons if "text" in given), "")
