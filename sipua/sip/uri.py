"""SIP URIs (RFC 3261 §19.1). Those of other schemes are carried without being understood."""

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from urllib.parse import quote, unquote

from ice.address import format_host, parse_address

Parameters = tuple[tuple[str, str | None], ...]

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*):([!#-;=?-~]+)")
_TELEPHONE = re.compile(r"\+?[0-9*#(][0-9*#() ./\u00a0\u2010-\u2015-]*")
_USER_SAFE = "-_.!~*'()&=+$,;?/%"


@dataclass(frozen=True, slots=True)
class Uri:
    """`user` and `headers` keep their escapes. Other schemes have all their text in `user`."""

    scheme: str
    user: str = ""
    host: str = ""
    port: int | None = None
    parameters: Parameters = ()
    headers: str = ""

    def __str__(self) -> str:
        if not self.is_sip:
            return f"{self.scheme}:{self.user}"
        user = f"{self.user}@" if self.user else ""
        port = f":{self.port}" if self.port else ""
        headers = f"?{self.headers}" if self.headers else ""
        parameters = format_parameters(self.parameters)
        return f"{self.scheme}:{user}{format_host(self.host)}{port}{parameters}{headers}"

    @property
    def is_sip(self) -> bool:
        return self.scheme in ("sip", "sips")

    @property
    def name(self) -> str:
        """The user part as a person would write it."""
        return unquote(self.user)

    @property
    def bare(self) -> "Uri":
        return Uri(self.scheme, self.user, self.host, self.port)

    @property
    def transport(self) -> str | None:
        """Of `udp`, `tcp`, `tls`, `ws` and `wss`, if the URI settles it."""
        named = (self.parameter("transport") or "").lower() or None
        if self.scheme == "sips":
            return "wss" if named in ("ws", "wss") else "tls"
        return named

    def parameter(self, name: str) -> str | None:
        """Empty for one without a value."""
        return find_parameter(self.parameters, name)

    def header(self, name: str) -> str | None:
        pairs = (header.partition("=") for header in self.headers.split("&"))
        return next((unquote(v) for n, _, v in pairs if unquote(n).lower() == name.lower()), None)

    def with_parameter(self, name: str, value: str | None = None) -> "Uri":
        others = tuple(p for p in self.parameters if p[0].lower() != name)
        return replace(self, parameters=(*others, (name, value)))


@lru_cache(maxsize=1024)
def parse_uri(text: str) -> Uri:
    """Raises ValueError."""
    match = _SCHEME.fullmatch(text)
    if not match:
        raise ValueError(f"{text!r} is not a URI")
    scheme, rest = match[1].lower(), match[2]
    if scheme not in ("sip", "sips"):
        return Uri(scheme, rest)
    user, at, rest = rest.rpartition("@")
    rest, _, headers = rest.partition("?")
    host_port, *parameters = rest.split(";")
    try:
        # RFC 5118 §4.10: the grammar of RFC 3261 lets a third colon through.
        host, port = parse_address(host_port.replace(":::", "::"), 0)
    except ValueError as error:
        raise ValueError(f"{text!r} is not a SIP URI: {error}") from None
    if (at and not user) or "@" in user or (":" in host and not host_port.startswith("[")):
        raise ValueError(f"{text!r} is not a SIP URI such as sip:alice@example.org")
    pairs = (parameter.partition("=") for parameter in parameters if parameter)
    named = tuple((name, value if equals else None) for name, equals, value in pairs)
    return Uri(scheme, user, host.lower(), port or None, named, headers)


def dial(text: str, home: Uri | None = None) -> Uri:
    """What a person typed: a URI, `user@host`, or a name or number at `home`. Raises ValueError."""
    text = text.strip()
    if match := re.fullmatch(r"[^<>]*<([^<>]+)>", text):
        text = match[1].strip()
    if not text or not text.replace("\u00a0", " ").isprintable():
        raise ValueError(f"{text!r} is not a name, a number or a SIP URI")
    scheme, _, rest = text.partition(":")
    if scheme.lower() == "tel":
        text = rest.partition(";")[0]
    elif scheme.lower() in ("sip", "sips") or "@" in text:
        scheme, rest = (scheme, rest) if scheme.lower() in ("sip", "sips") else ("sip", text)
        user, at, host = rest.rpartition("@")
        return parse_uri(f"{scheme}:{_user_part(user)}{at}{host}")
    is_address = re.fullmatch(r"[0-9]+(\.[0-9]+){3}|\[.*\]|[^:]+:[0-9]+|\[.*\]:[0-9]+", text)
    if is_address:
        return parse_uri(f"sip:{text}")
    if ":" in text:
        raise ValueError(f"{text!r} is not a SIP URI such as sip:alice@example.org")
    if home is None:
        raise ValueError(f"without an account, {text!r} needs a host: sip:{_user_part(text)}@HOST")
    return Uri(home.scheme, _user_part(text), home.host, home.port)


def find_parameter(parameters: Parameters, name: str) -> str | None:
    for key, value in parameters:
        if key.lower() == name:
            return value or ""
    return None


def format_parameters(parameters: Parameters) -> str:
    return "".join(f";{n}" if value is None else f";{n}={value}" for n, value in parameters)


def _user_part(text: str) -> str:
    is_ip = re.fullmatch(r"[0-9]+(\.[0-9]+){3}", text)
    if _TELEPHONE.fullmatch(text) and not is_ip:
        # In +49 (0)30, the bracketed trunk prefix is for callers inside the country.
        text = re.sub(r"[^0-9*#+]", "", text.replace("(0)", "") if text[0] == "+" else text)
    return quote(re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", text), _USER_SAFE + ":")
