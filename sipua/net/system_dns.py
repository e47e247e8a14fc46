"""NAPTR and SRV lookups by dnspython, off the event loop."""

import asyncio
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from sipua.net.locate import Naptr, Srv

LIFETIME = 3.0
NEGATIVE_TTL = 30.0
MAX_CACHED = 1000
MAX_THREADS = 32

Done = Callable[[list[Any]], None]


class SystemDns:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._cache: dict[tuple[str, str], tuple[float, list[Any]]] = {}
        self._waiting: dict[tuple[str, str], list[Done]] = {}
        self._queued: deque[tuple[str, str]] = deque()

    def srv(self, name: str, done: Callable[[list[Srv]], None]) -> None:
        self._query((name, "SRV"), done)

    def naptr(self, name: str, done: Callable[[list[Naptr]], None]) -> None:
        self._query((name, "NAPTR"), done)

    def _query(self, question: tuple[str, str], done: Done) -> None:
        until, records = self._cache.get(question, (0.0, []))
        if until > self._loop.time():
            self._loop.call_soon(done, records)
        elif question in self._waiting:
            self._waiting[question].append(done)
        else:
            self._waiting[question] = [done]
            self._queued.append(question)
            self._start_next()

    def _start_next(self) -> None:
        if self._queued and len(self._waiting) - len(self._queued) < MAX_THREADS:
            threading.Thread(target=self._work, args=(self._queued.popleft(),), daemon=True).start()

    def _work(self, question: tuple[str, str]) -> None:
        answer: tuple[float, list[Any]] = 0.0, []
        try:
            answer = _ask(*question)
        finally:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self._finish, question, *answer)

    def _finish(self, question: tuple[str, str], ttl: float, records: list[Any]) -> None:
        if len(self._cache) >= MAX_CACHED:
            self._cache.clear()
        self._cache[question] = self._loop.time() + ttl, records
        for done in self._waiting.pop(question):
            self._loop.call_soon(done, records)
        self._start_next()


def _ask(name: str, kind: str) -> tuple[float, list[Any]]:
    import dns.exception
    import dns.resolver

    try:
        # A new resolver each time reads resolv.conf again, which changes with the network.
        answer = dns.resolver.Resolver().resolve(name, kind, search=False, lifetime=LIFETIME)
    except (dns.resolver.NXDOMAIN, dns.resolver.NoAnswer):
        return NEGATIVE_TTL, []
    except (dns.exception.DNSException, OSError):
        return 0.0, []
    ttl = answer.rrset.ttl if answer.rrset else 0
    if kind == "SRV":
        return ttl, [Srv(r.priority, r.weight, r.port, str(r.target).rstrip(".")) for r in answer]
    return ttl, [
        Naptr(r.order, r.preference, r.service.decode("latin-1"), str(r.replacement).rstrip("."))
        for r in answer
        if r.flags.lower() == b"s"
    ]
