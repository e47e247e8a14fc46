"""This machine's addresses and routes, and notice of their changes."""

import asyncio
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from ipaddress import IPv6Address
from pathlib import Path

import netifaces

from ice.address import canonical
from ice.clock import Timer
from ice.environment import Interface

POLL_INTERVAL = 0.5
SETTLE = 0.02  # one change of network is several notifications

_SIOCGIFFLAGS, _IFF_UP_AND_RUNNING = 0x8913, 0x41
_TEMPORARY, _DEPRECATED, _NOT_READY = 0x01, 0x20, 0x48
_LINK_ADDRESS_AND_ROUTE_GROUPS = 0x001 | 0x010 | 0x040 | 0x100 | 0x400


def socket_family(ip: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in ip else socket.AF_INET


def list_interfaces() -> list[Interface]:
    """The usable addresses of the interfaces that are up. Raises OSError."""
    flags = _ipv6_flags()
    found = []
    for name in filter(_is_up, netifaces.interfaces()):
        try:
            families = netifaces.ifaddresses(name)
        except ValueError:  # it has gone in the meantime
            continue
        entries = [*families.get(netifaces.AF_INET, ()), *families.get(netifaces.AF_INET6, ())]
        addresses = [canonical(str(entry["addr"]).partition("%")[0]) for entry in entries]
        found += [
            Interface(name, ip, _is_preferred(ip, addresses, flags))
            for ip in addresses
            if not flags.get(ip, 0) & _NOT_READY
        ]
    return found


def source_address(ip: str) -> str | None:
    """The local address for packets to `ip`, or None if there is no route.

    Connecting a UDP socket consults the routing table and sends nothing.
    """
    try:
        with socket.socket(socket_family(ip), socket.SOCK_DGRAM) as probe:
            probe.connect((ip, 9))
            source: str = probe.getsockname()[0]
    except OSError:
        return None
    return None if source in ("0.0.0.0", "::") else source


def _is_up(name: str) -> bool:
    if sys.platform != "linux":
        return True
    import fcntl

    try:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
            reply = fcntl.ioctl(probe, _SIOCGIFFLAGS, name.encode().ljust(40, b"\0"))
    except OSError:
        return True  # not allowed to ask, so let the checks find out
    return int.from_bytes(reply[16:18], sys.byteorder) & _IFF_UP_AND_RUNNING == _IFF_UP_AND_RUNNING


def _ipv6_flags() -> dict[str, int]:
    """The kernel's flags for each IPv6 address, which netifaces does not report on Linux."""
    try:
        rows = map(str.split, Path("/proc/thread-self/net/if_inet6").read_text().splitlines())
    except OSError:
        return {}
    return {str(IPv6Address(int(row[0], 16))): int(row[4], 16) for row in rows}


def _is_preferred(ip: str, siblings: list[str], flags: dict[str, int]) -> bool:
    """Whether an address is fit to be a candidate (RFC 8445 §5.1.1.1).

    A deprecated one is not. Nor is a permanent one that has a temporary address in its prefix,
    since it would let others track the machine.
    """
    if ip not in flags or flags[ip] & (_TEMPORARY | _DEPRECATED):
        return not flags.get(ip, 0) & _DEPRECATED
    return not any(
        flags.get(other, 0) & (_TEMPORARY | _DEPRECATED | _NOT_READY) == _TEMPORARY
        and IPv6Address(other).packed[:8] == IPv6Address(ip).packed[:8]
        for other in siblings
    )


class Watcher:
    """Calls `on_change` when the machine's addresses or routes may have changed.

    It listens to netlink on Linux. Elsewhere, or where that is not allowed, it polls.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop, on_change: Callable[[], None]) -> None:
        self._loop = loop
        self._on_change = on_change
        self._netlink = _open_netlink()
        self._seen: object = None
        self._timer = Timer(loop, on_change if self._netlink else self._poll)
        if self._netlink:
            loop.add_reader(self._netlink, self._notified, self._netlink)
        else:
            self._poll()

    def cancel(self) -> None:
        self._timer.cancel()
        if self._netlink:
            self._loop.remove_reader(self._netlink)
            self._netlink.close()
            self._netlink = None

    def _notified(self, netlink: socket.socket) -> None:
        with suppress(OSError):  # an overrun also means that something has changed
            netlink.recv(65536)
        if not self._timer.running:
            self._timer.start(SETTLE)

    def _poll(self) -> None:
        self._timer.start(POLL_INTERVAL)
        before = self._seen
        with suppress(OSError):
            self._seen = list_interfaces(), _gateways()
        if before not in (None, self._seen):
            self._on_change()


def _gateways() -> object:
    try:
        return netifaces.gateways()
    except OSError:  # on Linux it needs netlink too
        return None


def _open_netlink() -> socket.socket | None:
    if sys.platform != "linux":
        return None
    try:
        netlink = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
    except OSError:
        return None
    try:
        netlink.bind((0, _LINK_ADDRESS_AND_ROUTE_GROUPS))
    except OSError:
        netlink.close()
        return None
    netlink.setblocking(False)
    return netlink
