"""The two standard versions, which share a wire format."""

from ice.description import Description
from ice.dialects.base import Dialect


class Rfc5245(Dialect):
    name = "rfc5245"


class Rfc8445(Dialect):
    name = "rfc8445"
    options = ("ice2",)
    keeps_roles_on_restart = True  # §6.1.1
    renews_tie_breaker = True  # §7.2.5.1
    final_offer_at_once = True

    def with_peer(self, remote: Description) -> Dialect:
        return self if "ice2" in remote.options else RFC5245

    def proposed_pacing(self, configured: int) -> int | None:
        return configured

    def ta(self, configured: int, remote: Description) -> float:
        return max(configured, remote.pacing or 50) / 1000  # §14.2


RFC5245 = Rfc5245()
RFC8445 = Rfc8445()
