"""Host names and mDNS names, looked up off the event loop."""

import asyncio
import logging
import re
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from queue import SimpleQueue

from ice.address import canonical, parse_ip
from ice.environment import Unanswered

MDNS_TIMEOUT_MS = 3000

_BROWSER_NAME = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}\.local")

log = logging.getLogger("ice")


@dataclass
class Lookup:
    """One caller's wait for addresses. Cancelling it drops the callback, not the thread."""

    done: Callable[[list[str]], None] | None

    def cancel(self) -> None:
        self.done = None

    def finish(self, addresses: list[str]) -> None:
        if self.done:
            self.done(addresses)


class Resolver:
    """Resolves host names in threads. Overlapping lookups of one name share a thread."""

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
            name = host.removesuffix(".").lower()
            if _BROWSER_NAME.fullmatch(name):  # it stands for a candidate, and is hardly in DNS
                addresses = _by_mdns(name) or _by_system(host)
            else:
                addresses = _by_both(host) if name.endswith(".local") else _by_system(host)
        finally:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._finish, host, addresses)

    def _finish(self, host: str, addresses: list[str]) -> None:
        for lookup in self._waiting.pop(host):
            self._loop.call_soon(lookup.finish, addresses)


def _by_system(host: str) -> list[str]:
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)
    except OSError as error:
        return Unanswered() if error.errno in (socket.EAI_AGAIN, socket.EAI_FAIL) else []
    except UnicodeError:
        return []
    return list(dict.fromkeys(str(entry[4][0]) for entry in found))


def _by_both(host: str) -> list[str]:
    """Offices use .local in ordinary DNS too, so ask both at once and take the first addresses."""
    answers: SimpleQueue[list[str]] = SimpleQueue()

    def ask(source: Callable[[str], list[str]]) -> None:
        found: list[str] = []
        try:
            found = source(host)
        finally:
            answers.put(found)

    for source in (_by_mdns, _by_system):
        threading.Thread(target=ask, args=(source,), daemon=True).start()
    if first := answers.get():
        return first
    second = answers.get()
    return second or (first if isinstance(first, Unanswered) else second)


def _by_mdns(host: str) -> list[str]:
    name = host.removesuffix(".") + "."
    try:
        import zeroconf
    except ImportError:
        log.info("resolving %s by mDNS needs the extra 'mdns'; only the system is asked", host)
        return []
    try:
        with zeroconf.Zeroconf() as client:
            query = zeroconf.AddressResolver(name)  # type: ignore[attr-defined]
            query.request(client, MDNS_TIMEOUT_MS)
            found = query.parsed_addresses()
    except (OSError, RuntimeError, zeroconf.Error):
        found = []
    return found
