"""`sipua serve --check`: validates the configuration, and shows where numbers would be routed."""

import json
from collections.abc import Sequence

from sipua import UsageError
from sipua.cli.output import Output
from sipua.gateway.causes import Refusal
from sipua.gateway.dialplan import DialPlan
from sipua.server.config import ServerConfig
from sipua.text import printable


def check(config: ServerConfig, numbers: Sequence[str], *, as_json: bool) -> int:
    """Print each number's routes. Loading the configuration has already validated it."""
    if numbers and not config.gateway.trunks:
        raise UsageError("there is no [[gateway.trunk]], so no number goes anywhere")
    plan, say, routes = DialPlan(config, config.gateway), Output(as_json=False).say, []
    for dialled in numbers:
        number = plan.numbering.read(dialled)
        inbound = plan.inbound(number) if number else Refusal(404, 28, "it is not a number")
        ways = {
            "outbound": plan.describe(plan.outbound(dialled)),
            "inbound": plan.describe(inbound),
        }
        routes.append({"dialled": dialled, **ways})
    if as_json:
        say(json.dumps({"valid": True, "routes": routes}))
        return 0
    say("The configuration is valid.")
    for route in routes:
        say(printable(route["dialled"]))
        say(printable(f"  from a client: {route['outbound']}"))
        say(printable(f"  from a trunk:  {route['inbound']}"))
    return 0
