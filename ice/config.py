"""Settings of an ICE agent."""

import re
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Literal

from ice.address import Address, parse_address, parse_ip

STUN_PORT, STUN_TLS_PORT = 3478, 5349
_TURN_SERVICES = {"udp": "_turn._udp", "tcp": "_turn._tcp", "tls": "_turns._tcp"}

_TURN_URI = re.compile(r"(?:(turns?):)?([^?]+)(?:\?transport=(udp|tcp))?", re.IGNORECASE)


@dataclass(frozen=True)
class TurnServer:
    """A TURN server, and the credentials to use there.

    `uri` is `turn:HOST[:PORT][?transport=udp|tcp]` or `turns:HOST[:PORT]` (RFC 7065). Give either a
    `password`, or the `secret` that is shared with the server, from which time-limited credentials
    are derived. `ca_file` has the certificates to trust for `turns:`.

    Raises ValueError if the URI is malformed, or if both a password and a secret are given.
    """

    uri: str
    user: str = ""
    password: str = field(default="", repr=False)
    _: KW_ONLY
    secret: str = field(default="", repr=False)
    ca_file: str | None = None

    def __post_init__(self) -> None:
        _ = self._parsed
        if self.password and self.secret:
            raise ValueError(f"{self.uri} has both a password and a secret: give one")
        if len(self.user.encode()) > 500:  # RFC 5389 §15.3, with room for a secret's time stamp
            raise ValueError(f"the user name for {self.uri} is longer than 500 bytes")

    @cached_property
    def _parsed(self) -> tuple[Address, tuple[str, ...], bool]:
        """The server's address, the transports to try, and whether to look for SRV records."""
        match = _TURN_URI.fullmatch(self.uri.strip())
        if not match:
            raise ValueError(f"{self.uri!r} is not turn:HOST[:PORT][?transport=udp|tcp]")
        transport = (match[3] or "").lower()
        if (match[1] or "").lower() != "turns":
            transports = (transport,) if transport else ("udp", "tcp")
            return parse_address(match[2], STUN_PORT), transports, _may_have_srv(match[2])
        if transport == "udp":
            raise ValueError(f"{self.uri!r} asks for DTLS, which is not supported")
        return parse_address(match[2], STUN_TLS_PORT), ("tls",), _may_have_srv(match[2])


@dataclass(frozen=True, kw_only=True)
class IceConfig:
    """The settings of an ICE agent: its servers, the candidates it gathers, and its timers.

    docs/configuration.md explains each key. `pacing` is in milliseconds, and the timeouts are in
    seconds. Raises ValueError for a value out of range, or for settings that contradict each other.
    """

    mode: Literal["full", "lite", "off"] = "full"
    dialect: Literal["rfc8445", "rfc5245", "ms-ice2", "draft-03"] = "rfc8445"
    stun: tuple[str, ...] = ()
    turn: tuple[TurnServer, ...] = ()
    relay_only: bool = False
    udp: bool = True
    tcp: bool = False
    interfaces: tuple[str, ...] = ()
    ports: str | None = None
    public_address: str | None = None
    dscp: int = 0
    pacing: int = 5
    max_pairs: int = 100
    timeout: float = 39.5
    gather_timeout: float = 1.0
    consent: bool = True

    def __post_init__(self) -> None:
        for name in ("stun", "interfaces"):
            if isinstance(getattr(self, name), str):
                object.__setattr__(self, name, (getattr(self, name),))
        stun_servers(self)
        port_range(self)
        for name, low, high in (
            ("dscp", 0, 63),
            ("pacing", 5, 1000),
            ("max_pairs", 2, 10_000),
            ("timeout", 1, 300),
            ("gather_timeout", 0, 30),
        ):
            if not low <= getattr(self, name) <= high:
                raise ValueError(f"{name} is {getattr(self, name)}, not from {low} to {high}")
        if self.public_address and not parse_ip(self.public_address):
            raise ValueError(f"public_address {self.public_address!r} is not an IP address")
        if self.relay_only and not self.turn:
            raise ValueError("relay_only needs a TURN server")
        if not self.udp and (self.relay_only or self.mode == "off"):
            raise ValueError(
                "udp = false leaves TCP host candidates, so it needs ICE and no relay_only"
            )
        if self.mode == "lite" and self.dialect not in ("rfc8445", "rfc5245"):
            raise ValueError(f"the dialect {self.dialect} has no mode lite")
        if self.mode == "lite" and (self.stun or self.turn):
            raise ValueError("mode lite uses no STUN or TURN server: use public_address instead")

    @cached_property
    def _stun_servers(self) -> dict[Address, str | None]:
        servers: dict[Address, str | None] = {}
        for name in (re.sub("(?i)^stun:(?![0-9]+$)", "", s) for s in self.stun):
            service = "_stun._udp" if _may_have_srv(name) else None
            servers.setdefault(parse_address(name, STUN_PORT), service)
        for turn in self.turn:
            if "udp" in turn_transports(turn):
                servers.setdefault(turn_address(turn), turn_service(turn, "udp"))
        return servers


def _may_have_srv(text: str) -> bool:
    """Whether to look up SRV records: only for a DNS name without a port (RFC 5928 §3)."""
    host, port = parse_address(text, -1)
    rest, _, top = host.lower().removesuffix(".").rpartition(".")
    in_dns = bool(rest) and top not in ("local", "localhost", "invalid")
    return port < 0 and in_dns and not parse_ip(host)


def turn_address(server: TurnServer) -> Address:
    return server._parsed[0]


def turn_transports(server: TurnServer) -> tuple[str, ...]:
    """The transports to try, in order. Each is `udp`, `tcp` or `tls`."""
    return server._parsed[1]


def turn_service(server: TurnServer, transport: str) -> str | None:
    """The prefix of the server's SRV name, such as `_turn._udp`, or None if SRV is not used."""
    return _TURN_SERVICES[transport] if server._parsed[2] else None


def stun_servers(config: IceConfig) -> list[Address]:
    """The STUN servers, and the TURN servers on UDP, which answer Binding requests too."""
    return list(config._stun_servers)


def stun_service(config: IceConfig, server: Address) -> str | None:
    """The prefix of the SRV name of one of `stun_servers`, or None if SRV is not used."""
    return config._stun_servers[server]


def port_range(config: IceConfig) -> range | None:
    if config.ports is None:
        return None
    match = re.fullmatch(r" *([0-9]{1,5}) *- *([0-9]{1,5}) *", config.ports)
    if not match or not 0 < int(match[1]) <= int(match[2]) <= 65535:
        raise ValueError(f'ports is {config.ports!r}, not a range such as "40000-40020"')
    return range(int(match[1]), int(match[2]) + 1)
