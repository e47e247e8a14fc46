"""Who may use the API: checks of Host, Origin and the token."""

import hmac
from base64 import urlsafe_b64encode
from hashlib import sha256

from aiohttp import web

from ice.address import parse_address, parse_ip
from sipua.server.config import HttpConfig
from sipua.server.errors import RefusedError

SUBPROTOCOL = "sipua"


def check_host(request: web.Request, config: HttpConfig) -> None:
    """Refuse a Host that is a name we do not know, as a defence against DNS rebinding.

    That attack needs a name, so any IP address is accepted.
    """
    try:
        host = parse_address(request.headers.get("Host", ""), 80)[0].lower()
    except ValueError:
        raise RefusedError(400, "bad-host", "the Host field is missing or malformed") from None
    if not parse_ip(host) and host not in ("localhost", *map(str.lower, config.hosts)):
        raise RefusedError(403, "bad-host", f"the host {host} is not among http.hosts")


def check_origin(request: web.Request, config: HttpConfig) -> None:
    host = request.headers["Host"].lower()
    allowed = f"http://{host}", f"https://{host}", *config.origins
    if any(origin.lower() not in allowed for origin in request.headers.getall("Origin", ())):
        raise RefusedError(403, "bad-origin", "the page's origin is not among http.origins")


def check_token(request: web.Request, token: str, *, websocket: bool) -> None:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    if token and scheme.lower() == "bearer" and _same(given.strip(), token):
        return
    # A browser cannot set Authorization on a WebSocket, and URLs end up in logs. So there the token
    # may come as a subprotocol.
    if token and websocket:
        expected = "bearer." + urlsafe_b64encode(token.encode()).decode().rstrip("=")
        if any(_same(offered, expected) for offered in subprotocols(request)):
            return
    raise RefusedError(401, "unauthorized", "send the token as 'Authorization: Bearer TOKEN'")


def subprotocols(request: web.Request) -> list[str]:
    offered = request.headers.get("Sec-WebSocket-Protocol")
    return [] if offered is None else [name.strip() for name in offered.split(",")]


def _same(given: str, secret: str) -> bool:
    """Compare in constant time, so that not even the secret's length can be measured."""
    one, other = (sha256(text.encode(errors="replace")).digest() for text in (given, secret))
    return hmac.compare_digest(one, other)
