"""Host names and mDNS names, looked up off the event loop."""

import asyncio
import logging
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from ice.address import canonical, parse_ip

MDNS_TIMEOUT_MS = 3000

log = logging.getLogger("ice")


@dataclass
class Lookup:
    done: Callable[[list[str]], None] | None

    def cancel(self) -> None:
        self.done = None

    def finish(self, addresses: list[str]) -> None:
        if self.done:
            self.done(addresses)


class Resolver:
    """Lookups of one name at one time share a thread."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._waiting: dict[str, list[Lookup]] = {}

    def resolve(self, host: str, done: Callable[[list[str]], None]) -> Lookup:
        lookup = Lookup(done)
        if parse_ip(host):
            self._loop.call_soon(lookup.finish, [canonical(host)])
        elif host in self._waiting:
            self._waiting[host].append(lookup)
        else:
            self._waiting[host] = [lookup]
            # A daemon, unlike the loop's executor, does not hold up exit while DNS is silent.
            threading.Thread(target=self._work, args=(host,), daemon=True).start()
        return lookup

    def _work(self, host: str) -> None:
        addresses: list[str] = []
        try:
            name = host.removesuffix(".")
            addresses = _by_mdns(name) if name.lower().endswith(".local") else _by_system(host)
        finally:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._finish, host, addresses)

    def _finish(self, host: str, addresses: list[str]) -> None:
        for lookup in self._waiting.pop(host):
            self._loop.call_soon(lookup.finish, addresses)


def _by_system(host: str) -> list[str]:
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)
    except (OSError, UnicodeError):
        return []
    return list(dict.fromkeys(str(entry[4][0]) for entry in found))


def _by_mdns(host: str) -> list[str]:
    try:
        import zeroconf
    except ImportError:
        log.info("resolving %s by mDNS needs the extra 'mdns'; asking the system instead", host)
        return _by_system(host)
    try:
        with zeroconf.Zeroconf() as client:
            query = zeroconf.AddressResolver(host + ".")  # type: ignore[attr-defined]
            query.request(client, MDNS_TIMEOUT_MS)
            found = query.parsed_addresses()
    except (OSError, RuntimeError, zeroconf.Error):
        found = []
    return found or _by_system(host)  # offices use .local in ordinary DNS too
