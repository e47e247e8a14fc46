"""Connectivity preconditions (RFC 3312, RFC 5898), as ICE verifies them."""

from dataclasses import dataclass

from sdp import Media
from sipua.negotiation.context import UnacceptableError


@dataclass(frozen=True, slots=True)
class Precondition:
    """A demand that the callee does not ring until media has a working path."""

    mandatory: bool = True
    peer_says_met: bool = False
    peer_wants_confirmation: bool = False

    @classmethod
    def read(cls, media: Media, *, has_ice: bool) -> "Precondition | None":
        """Read `a=des`, `a=curr` and `a=conf`.

        Raises UnacceptableError for a mandatory precondition that we could never meet.
        """
        if media.attribute("des") is None:
            return None
        found = None
        says_met = ["conn", "e2e", "sendrecv"] in _words(media, "curr")
        wants_confirmation = any(words[:1] == ["conn"] for words in _words(media, "conf"))
        for kind, strength, status, *_ in (d for d in _words(media, "des") if len(d) >= 3):
            if (kind, status) == ("conn", "e2e") and has_ice:
                mandatory = strength == "mandatory" or (found is not None and found.mandatory)
                found = cls(mandatory, says_met, wants_confirmation)
            elif strength == "mandatory":
                why = "needs ICE" if kind == "conn" else "is not supported"
                raise UnacceptableError("precondition", f"the precondition {kind[:20]} {why}", 580)
        return found

    def write(self, media: Media, *, met: bool, lite: bool) -> None:
        media.set_attribute("curr", f"conn e2e {'sendrecv' if met else 'none'}")
        strength = "mandatory" if self.mandatory else "optional"
        media.set_attribute("des", f"conn {strength} e2e sendrecv")
        if lite and not met:  # it sends no checks, so only the peer can know (RFC 5898 §4.2)
            media.set_attribute("conf", "conn e2e send")


def _words(media: Media, name: str) -> list[list[str]]:
    return [value.lower().split() for value in media.attributes(name)]
