"""The NAPTR and SRV records of SIP servers, from the system's DNS."""

from collections.abc import Callable
from typing import Any

from ice.aio.records import Answer, DnsRecords, ask, ask_srv
from ice.srv import Srv
from sipua.net.locate import Naptr

MAX_THREADS = 32


class SystemDns:
    """Looks up SRV and NAPTR records for SIP.

    It has threads of its own, so that slow names from peers cannot hold up ICE's lookups.
    """

    def __init__(self) -> None:
        self._records = DnsRecords(_ask, MAX_THREADS)

    def srv(self, name: str, done: Callable[[list[Srv]], None]) -> None:
        self._records.query(name, "SRV", done)

    def naptr(self, name: str, done: Callable[[list[Naptr]], None]) -> None:
        self._records.query(name, "NAPTR", done)


def _ask(name: str, kind: str) -> Answer:
    return ask_srv(name) if kind == "SRV" else ask(name, kind, _naptr)


def _naptr(record: Any) -> Naptr | None:
    """Only records with the flag "s" lead to SRV records (RFC 3263 §4.1)."""
    if record.flags.lower() != b"s":
        return None
    service, replacement = record.service.decode("latin-1"), str(record.replacement).rstrip(".")
    return Naptr(record.order, record.preference, service, replacement)
