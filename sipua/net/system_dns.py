"""The NAPTR and SRV records of SIP servers, from the system's DNS."""

from collections.abc import Callable

from ice.aio.records import Answer, DnsRecords, ask, ask_srv
from ice.srv import Srv
from sipua.net.locate import Naptr

MAX_THREADS = 32


class SystemDns:
    """Has threads of its own, so that the names which peers give us cannot hold up gathering."""

    def __init__(self) -> None:
        self._records = DnsRecords(_ask, MAX_THREADS)

    def srv(self, name: str, done: Callable[[list[Srv]], None]) -> None:
        self._records.query(name, "SRV", done)

    def naptr(self, name: str, done: Callable[[list[Naptr]], None]) -> None:
        self._records.query(name, "NAPTR", done)


def _ask(name: str, kind: str) -> Answer:
    if kind == "SRV":
        return ask_srv(name)
    ttl, found = ask(name, kind)
    return ttl, [
        Naptr(r.order, r.preference, r.service.decode("latin-1"), str(r.replacement).rstrip("."))
        for r in found
        if r.flags.lower() == b"s"
    ]
