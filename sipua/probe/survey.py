"""Surveys the NAT for the tests of RFC 5780, with Binding requests to each STUN server."""

import asyncio
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import cast

from ice.address import Address, family, format_address
from ice.config import IceConfig, stun_servers, stun_service
from ice.environment import Environment
from ice.srv import Srv, in_srv_order
from ice.stun.message import Attribute, Class, Method, StunError, StunMessage
from ice.stun.transaction import Schedule, StunTransaction, StunTransactions

CHANGE_REQUEST, OTHER_ADDRESS = 0x0003, cast(Attribute, 0x802C)
CHANGE_PORT, CHANGE_BOTH = 2, 6
_SCHEDULE = Schedule(rto=0.25, longest=0.5, timeout=3.0)


@dataclass(frozen=True)
class Reflection:
    """How one STUN server sees one socket of ours.

    `mapped` is XOR-MAPPED-ADDRESS, and `plain` is MAPPED-ADDRESS, which an ALG can recognise and
    rewrite. `other` is the server's second address.
    """

    server: Address
    local: Address
    mapped: Address
    plain: Address | None
    other: Address | None


@dataclass
class Survey:
    """What the STUN servers have shown.

    `named` has each configured server's answer, or why there is none. `filtering` is a term of
    RFC 4787 §5, or is empty if no server could show it.
    """

    named: dict[Address, Reflection | str] = field(default_factory=dict)
    reflections: list[Reflection] = field(default_factory=list)
    filtering: str = ""


class _Socket:
    def __init__(self, env: Environment, ip: str) -> None:
        self._env = env
        self._socket = env.network.bind((ip, 0), self._receive)
        self._table = StunTransactions(env.clock, self._socket.send)

    def close(self) -> None:
        self._table.cancel()
        self._socket.close()

    async def ask(self, server: Address, change: int = 0) -> tuple[StunMessage | None, Address]:
        request = StunMessage(Method.BINDING, Class.REQUEST, self._env.rng.randbytes(12))
        if change:
            request.attributes[CHANGE_REQUEST] = change.to_bytes(4)
        answers: asyncio.Queue[tuple[StunMessage | None, Address]] = asyncio.Queue()
        StunTransaction(
            self._table,
            request,
            server,
            lambda m, a: answers.put_nowait((m, a)),
            schedule=_SCHEDULE,
        )
        return await answers.get()

    async def reflect(self, server: Address) -> Reflection | str:
        response, _ = await self.ask(server)
        if response is None:
            return f"{format_address(server)} did not answer in {_SCHEDULE.timeout:g} s"
        if response.kind is Class.ERROR:
            return f"{format_address(server)} answered {response.error}"
        plain = response.address(Attribute.MAPPED_ADDRESS)
        mapped = response.address(Attribute.XOR_MAPPED_ADDRESS)
        if mapped is None:
            return f"the answer of {format_address(server)} has no XOR-MAPPED-ADDRESS"
        other = response.address(OTHER_ADDRESS)
        if other and _scope(other[0]) != _scope(server[0]):
            other = None
        return Reflection(server, self._socket.address, mapped, plain, other)

    def _receive(self, data: bytes, source: Address) -> None:
        try:
            response = StunMessage.decode(data)
        except StunError:
            return
        if response.kind in (Class.SUCCESS, Class.ERROR):
            self._table.receive(response, source)


def _scope(text: str) -> tuple[object, ...]:
    """Classify an address.

    A server's second address must be in the class of its first, or the server could make us send to
    our own network.
    """
    ip = ip_address(text)
    kinds = ip.is_private, ip.is_loopback, ip.is_link_local, ip.is_multicast, ip.is_unspecified
    return ip.version, *kinds


async def take_survey(env: Environment, config: IceConfig) -> Survey:
    survey, servers = Survey(), stun_servers(config)
    sockets: dict[str, _Socket] = {}

    async def visit(server: Address) -> Reflection | str:
        if service := stun_service(config, server):
            records: asyncio.Queue[list[Srv]] = asyncio.Queue()
            env.network.srv(f"{service}.{server[0]}", records.put_nowait)
            targets = in_srv_order(await records.get(), env.rng)
            server = (targets[0].host, targets[0].port) if targets else server
        resolved: asyncio.Queue[list[str]] = asyncio.Queue()
        env.network.resolve(server[0], resolved.put_nowait)
        ips = sorted(await resolved.get(), key=family)  # NATs are a matter of IPv4
        for ip in ips:
            if source := env.network.route(ip):
                if source not in sockets:
                    sockets[source] = _Socket(env, source)
                return await sockets[source].reflect((ip, server[1]))
        return f"there is no route to {server[0]}" if ips else f"{server[0]} does not resolve"

    try:
        survey.named = dict(zip(servers, await asyncio.gather(*map(visit, servers)), strict=True))
        survey.reflections = [r for r in survey.named.values() if isinstance(r, Reflection)]
        first = next((r for r in survey.reflections if r.other), None)
        if first and first.other:
            second = await sockets[first.local[0]].reflect(first.other)
            # Silence after CHANGE-REQUEST means filtering only if the other address is alive.
            if isinstance(second, Reflection):
                survey.reflections.append(second)
                if first.other[0] != first.server[0]:
                    survey.filtering = await _filtering(env, first)
    finally:
        for socket in sockets.values():
            socket.close()
    return survey


async def _filtering(env: Environment, first: Reflection) -> str:
    """Test the NAT's filtering (RFC 5780 §4.4), from a new socket that it has no state for."""
    socket = _Socket(env, first.local[0])
    try:
        (both, far), (port, near) = await asyncio.gather(
            socket.ask(first.server, CHANGE_BOTH), socket.ask(first.server, CHANGE_PORT)
        )
    finally:
        socket.close()
    if both:
        return "endpoint-independent" if far[0] != first.server[0] else ""
    if port:
        return "address-dependent" if near != first.server else ""
    return "address-and-port-dependent"
