"""Real lookups, against name servers on loopback that answer, stay silent or fail."""

import asyncio
import socket
import threading
from contextlib import ExitStack

import dns.message
import dns.nameserver
import dns.rcode
import dns.resolver
import dns.rrset
import pytest

from ice.aio import records, resolver
from ice.environment import Unanswered
from ice.srv import Srv

NAME = "_sip._udp.example.org"
FOUND = [Srv(1, 2, 5070, "pbx.example.org")]
SCALE = 0.05  # of every timeout


@pytest.fixture
async def name_servers(monkeypatch):
    """Makes these the system's servers, with `options timeout:3`."""
    loop = asyncio.get_running_loop()

    def answer(server, behaviour):
        data, source = server.recvfrom(512)
        response = dns.message.make_response(dns.message.from_wire(data))
        if behaviour in ("healthy", "slow"):
            record = dns.rrset.from_text(f"{NAME}.", 60, "IN", "SRV", "1 2 5070 pbx.example.org.")
            response.answer.append(record)
        else:
            response.set_rcode(dns.rcode.from_text(behaviour))
        delay = 1.5 * SCALE if behaviour == "slow" else 0
        stack.callback(loop.call_later(delay, server.sendto, response.to_wire(), source).cancel)

    def configure(behaviours):
        servers = []
        for behaviour in behaviours:
            server = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
            server.bind(("127.0.0.1", 0))
            servers.append(dns.nameserver.Do53Nameserver(*server.getsockname()))
            if behaviour != "silent":
                loop.add_reader(server, answer, server, behaviour)
                stack.callback(loop.remove_reader, server)

        def system(make=dns.resolver.Resolver):
            made = make(configure=False)
            made.nameservers, made.timeout = servers, (30 if "slow" in behaviours else 3) * SCALE
            return made

        monkeypatch.setattr(dns.resolver, "Resolver", system)

    for limit in ("FIRST_PATIENCE", "FIRST_ROUND"):
        monkeypatch.setattr(records, limit, getattr(records, limit) * SCALE)
    with ExitStack() as stack:
        yield configure


@pytest.mark.parametrize(
    ("servers", "expected"),
    [
        ("silent healthy", FOUND),
        ("silent silent healthy", FOUND),
        ("SERVFAIL healthy", FOUND),
        ("slow", FOUND),
        ("silent NXDOMAIN", []),
        ("silent", Unanswered()),
        ("SERVFAIL", Unanswered()),
    ],
)
async def test_the_healthy_server_is_reached_and_silence_is_not_no_records(
    name_servers, servers, expected
):
    name_servers(servers.split())

    ttl, found = await asyncio.to_thread(records.ask_srv, NAME)

    assert (found, type(found)) == (expected, type(expected))
    assert (ttl == 0) == isinstance(expected, Unanswered)


async def resolved(host):
    found = asyncio.get_running_loop().create_future()
    resolver.Resolver(asyncio.get_running_loop()).resolve(host, found.set_result)
    return await asyncio.wait_for(found, 5)


@pytest.mark.parametrize(
    ("code", "kind"), [(socket.EAI_AGAIN, Unanswered), (socket.EAI_NONAME, list)]
)
@pytest.mark.parametrize("host", ["pbx.example.org", "pbx.local"])
async def test_the_c_library_says_which_it_was(monkeypatch, host, code, kind):
    def fail(*_, **__):
        raise socket.gaierror(code, "")

    monkeypatch.setattr(socket, "getaddrinfo", fail)
    monkeypatch.setattr(resolver, "_by_mdns", lambda _: [])

    assert type(await resolved(host)) is kind


@pytest.mark.parametrize(
    ("quick", "slow"), [("_by_mdns", "_by_system"), ("_by_system", "_by_mdns")]
)
async def test_a_local_name_is_asked_of_mdns_and_dns_at_once(monkeypatch, quick, slow):
    over = threading.Event()
    monkeypatch.setattr(resolver, quick, lambda _: ["192.0.2.1"])
    monkeypatch.setattr(resolver, slow, lambda _: over.wait(10) and [])

    try:
        assert await resolved("pbx.office.local") == ["192.0.2.1"]
    finally:
        over.set()
