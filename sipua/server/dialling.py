"""Calls that are placed over HTTP on a gateway, and go where its dial plan says."""

from dataclasses import replace
from typing import Any

from ice.address import parse_ip
from sipua import Call, CallError, UsageError
from sipua.gateway.causes import Refusal
from sipua.gateway.dialplan import DialPlan, Route
from sipua.gateway.identity import Caller
from sipua.gateway.numbers import user_of
from sipua.gateway.switch import Switch
from sipua.server.errors import RefusedError

CLIENT = "(HTTP)"  # whose calls they are without a `caller`; no user can have this name

_NOT_PLACED = {403: (403, "forbidden"), 404: (404, "not-found"), 484: (404, "not-found")}


def number_in(target: str, plan: DialPlan) -> str | None:
    """What the plan is to route, or None if the target is a user, a SIP URI or an IP address."""
    if target.lower().startswith("tel:"):
        return user_of(target)
    plain = target not in plan.users and not parse_ip(target.strip())
    return target if plain and plan.numbering.read(target) else None


async def dial_by_plan(switch: Switch, number: str, arguments: dict[str, Any]) -> Call:
    """Call the number with these arguments of `UserAgent.dial`, and return once it rings."""
    plan, options = switch.plan, dict(arguments)
    del options["target"]
    if options.pop("account") or options.pop("direct"):
        raise UsageError("the dial plan chooses the trunk, so a number takes no account or direct")
    if isinstance(route := plan.outbound(number), Refusal):
        status, cause = _NOT_PLACED[route.status]
        raise RefusedError(status, cause, route.explanation)
    caller = _caller(options.pop("caller"), plan)
    name, withheld = options.pop("caller_name") or caller.name, options.pop("anonymous")
    client = caller.user or caller.number or CLIENT
    outcome = await switch.dial(
        number, replace(caller, name=name, withheld=withheld), client, options
    )
    if isinstance(outcome, Refusal):
        cause = "full" if outcome.status == 503 else "refused"
        raise CallError(cause, outcome.explanation, outcome.status)
    return outcome


def _caller(given: str | None, plan: DialPlan) -> Caller:
    if given is None:
        return Caller(None, "", False)
    if given in plan.users:
        return Caller.reached_by(Route("", client=given), plan)
    if number := plan.numbering.read(user_of(given) or given):
        return Caller(number, "", False)
    raise UsageError(f"the caller {given!r} is neither a user nor a telephone number")
