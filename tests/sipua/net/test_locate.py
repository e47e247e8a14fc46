"""Finding a server when name servers are silent, and in a .local domain."""

import asyncio

import pytest

from ice.environment import Unanswered
from ice.srv import Srv
from sipua import CallError
from sipua.net.locate import LOCAL_SRV_PATIENCE, Locator
from sipua.sip.uri import parse_uri
from tests.sim import simulated

SRV = "_sip._udp.example.org", "SRV"


async def located(world, uri):
    """The addresses and ports, and how long they took."""
    loop = asyncio.get_running_loop()
    found, start = loop.create_future(), loop.time()
    Locator(world.environment(world.host()), world.dns).locate(parse_uri(uri), found.set_result)
    return [target[1:3] for target in await found], loop.time() - start


@pytest.mark.parametrize("silent", ["SRV", "address"])
@simulated
async def test_silence_is_told_apart_from_no_records(world, silent):
    phone = await world.phone()
    table, key = (
        (world.dns.records, SRV) if silent == "SRV" else (world.internet.names, SRV[0][10:])
    )

    table[key] = Unanswered()
    with pytest.raises(CallError, match=r"look up example\.org: no name server gave an answer"):
        await phone.call("sip:a@example.org")
    del table[key]
    with pytest.raises(CallError, match=r"example\.org has no address in DNS"):
        await phone.call("sip:a@example.org")


@simulated
async def test_the_address_serves_where_only_srv_goes_unanswered(world):
    world.dns.records[SRV], world.internet.names["example.org"] = Unanswered(), ["192.0.2.1"]

    assert (await located(world, "sip:example.org"))[0] == [("192.0.2.1", 5060)]


@pytest.mark.parametrize("own", [[], ["192.0.2.1"]], ids=["alone", "beside an address"])
@simulated
async def test_srv_records_of_a_local_domain(world, own):
    world.dns.records["_sip._udp.office.local", "SRV"] = [Srv(0, 0, 5070, "pbx.office.local")]
    world.internet.names |= {"office.local": own, "pbx.office.local": ["192.0.2.2"]}

    found, seconds = await located(world, "sip:office.local")

    assert found == [("192.0.2.2", 5070)] and seconds < 0.5


@pytest.mark.parametrize(("delay", "limit"), [(0.02, 0.5), (10, LOCAL_SRV_PATIENCE + 0.1)])
@simulated
async def test_a_device_with_mdns_does_not_wait_for_silent_name_servers(world, delay, limit):
    world.dns.delay, world.internet.names["door.local"] = delay, ["192.0.2.3"]

    found, seconds = await located(world, "sip:door.local")
    await asyncio.sleep(30)

    assert found == [("192.0.2.3", 5060)] and seconds < limit
