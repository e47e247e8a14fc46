"""Who is calling, and how that is told to the other side (RFC 3323, RFC 3325)."""

import re
from dataclasses import dataclass
from typing import Any

from sipua import Call
from sipua.gateway.config import Trunk
from sipua.gateway.dialplan import DialPlan, Route
from sipua.gateway.numbers import Format, user_of

UNAVAILABLE = "sip:unavailable@unknown.invalid"


@dataclass(frozen=True)
class Caller:
    """Who is calling. `withheld` asks for privacy, and `user` is set for one of our own users."""

    number: str | None
    name: str
    withheld: bool
    user: str | None = None

    @classmethod
    def of(cls, call: Call, plan: DialPlan, format_: Format = "national") -> "Caller":
        """Identify the caller of an incoming call.

        One of our users is known by its password, whatever its headers claim. Any other call is
        from a trunk or a listed address, whose headers we trust.
        """
        asked = " ".join(value for name, value in call.headers if name.lower() == "privacy")
        privacy = set(re.findall(r"[a-z-]+", asked.lower()))
        withheld = bool(privacy & {"id", "user"}) or user_of(call.peer).lower() == "anonymous"
        if call.user:
            return cls(plan.numbers.get(call.user), call.user, withheld, call.user)
        number = plan.numbering.read(user_of(call.identity or call.peer), format_)
        return cls(number, call.peer_name[:80], withheld)

    @classmethod
    def reached_by(cls, route: Route, plan: DialPlan) -> "Caller":
        """Identify the party that we call by this route, in case it is transferred or transfers."""
        if route.client in plan.users:
            return cls(plan.numbers.get(route.client), route.client, False, route.client)
        return cls(route.number, "", False)

    def towards_trunk(self, trunk: Trunk, plan: DialPlan) -> dict[str, Any]:
        """The caller's identity as arguments of `dial`. A trunk gets even a withheld number."""
        number = self.number or plan.numbering.read(plan.config.caller or "")
        uri = plan.uri(number, trunk) if number else None
        return {
            "headers": {"P-Asserted-Identity": f"<{uri.replace('#', '%23')}>"} if uri else {},
            "caller": uri if trunk.caller_in_from else None,
            "anonymous": self.withheld,
        }

    def towards_client(self, domain: str) -> dict[str, Any]:
        """The caller's identity as arguments of `dial`. A client never gets a withheld number."""
        if self.withheld or not (self.number or self.name):
            return {"anonymous": True}
        known = self.number or self.user  # never the display name, which anybody can choose
        uri = f"sip:{known}@{domain}" if known else UNAVAILABLE
        return {"caller": uri, "caller_name": self.name}
