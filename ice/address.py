"""IP addresses and transport addresses."""

import re
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

# A plain tuple, because sockets give and take one for every packet.
Address = tuple[str, int]

_PRIVATE = tuple(
    ip_network(text) for text in ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10")
)
_HOST_NAME = re.compile(r"(?=.{1,253}$)([\w-]{1,63}\.)*[\w-]{1,63}\.?", re.ASCII)
_HOST_PORT = re.compile(r"(?:\[([^\]]+)\]|([^:\[\]]+))(?::([0-9]{1,5}))?")


@lru_cache(maxsize=4096)
def parse_ip(text: str) -> IPv4Address | IPv6Address | None:
    """Parse an IP address, or return None if the text is not one.

    An address with a zone (`%eth0`) gives None too, as a zone means nothing to a peer.
    """
    try:
        return None if "%" in text else ip_address(text)
    except ValueError:
        return None


def is_host(text: str) -> bool:
    if parse_ip(text):
        return True
    # The resolver would read "10.1" or "300.1.1.1" as some other address.
    return bool(_HOST_NAME.fullmatch(text)) and not text.rstrip(".").rpartition(".")[2].isdigit()


def canonical(host: str) -> str:
    """Spell an address as sockets report it, so that addresses can be compared as text."""
    return str(parse_ip(host) or host) if ":" in host else host


def family(ip: str) -> int:
    return 6 if ":" in ip else 4


@lru_cache(maxsize=1024)
def is_loopback(host: str) -> bool:
    ip = parse_ip(host)
    return ip is not None and ip.is_loopback


@lru_cache(maxsize=1024)
def is_unspecified(host: str) -> bool:
    ip = parse_ip(host)
    return ip is not None and ip.is_unspecified


@lru_cache(maxsize=1024)
def is_private(host: str) -> bool:
    """Whether this is an IPv4 address of the kind found behind NATs (RFC 1918, 6598)."""
    ip = parse_ip(host)
    return ip is not None and any(ip in network for network in _PRIVATE)


@lru_cache(maxsize=4096)
def can_reach(local: str, remote: str) -> bool:
    """Whether we may send from `local` to `remote`.

    The remote address must be unicast, and of the same family and scope as the local one. RFC 8445
    §6.1.2.2 keeps link-local addresses apart. Keeping loopback apart too stops a peer from pointing
    us at services of our own machine.
    """
    ours, theirs = parse_ip(local), parse_ip(remote)
    if ours is None or theirs is None or ours.version != theirs.version:
        return False
    if theirs.is_multicast or theirs.is_unspecified or remote == "255.255.255.255":
        return False
    if isinstance(theirs, IPv6Address) and theirs.ipv4_mapped:
        return False
    return (ours.is_loopback, ours.is_link_local) == (theirs.is_loopback, theirs.is_link_local)


def format_host(host: str) -> str:
    return f"[{host}]" if ":" in host else host


def format_address(address: Address) -> str:
    return f"{format_host(address[0])}:{address[1]}"


def parse_address(text: str, default_port: int) -> Address:
    """Read `HOST`, `HOST:PORT`, `[IPV6]:PORT` or a bare IPv6 address."""
    text = text.strip()
    if parse_ip(text):
        return canonical(text), default_port
    match = _HOST_PORT.fullmatch(text)
    if not match or not is_host(host := match[1] or match[2]):
        raise ValueError(f"{text!r} is not HOST or HOST:PORT")
    port = int(match[3] or default_port)
    if port > 65535:
        raise ValueError(f"port {port} in {text!r} is above 65535")
    return canonical(host), port
