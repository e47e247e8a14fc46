"""`ice.aio.Transport` on loopback."""

import asyncio
from dataclasses import replace

import pytest

from ice import Credentials, IceConfig, IceError
from ice.aio import Transport
from ice.aio.interfaces import _is_preferred


def transport(initiating, **settings):
    return Transport(
        IceConfig(**settings), initiating=initiating, components=2, towards="127.0.0.1"
    )


async def connect(one, other):
    offer, answer = await one.gather(), await other.gather()
    await asyncio.gather(one.connect(answer), other.connect(offer))
    return offer


async def test_any_bytes_cross_on_each_component_and_after_a_restart():
    async with transport(True) as one, transport(False) as other:
        first = await connect(one, other)
        second = await connect(one, other)

        for component, data in (
            (1, b"\x00\x01 looks a little like STUN"),
            (2, b""),
            (1, bytes(9000)),
        ):
            one.send(data, component)
            assert await other.receive(component) == data
        assert first.credentials != second.credentials
        assert one.selected(2) == other.selected(2)[::-1]
        assert (one.controlling, other.controlling) == (True, False)


async def test_receiving_on_a_component_that_is_not_there():
    async with transport(True) as one:
        with pytest.raises(ValueError, match="no component 3"):
            await one.receive(3)


async def test_trickled_candidate_with_a_host_name():
    async with transport(True) as one, transport(False) as other:
        offer, answer = await one.gather(), await other.gather()
        connecting = asyncio.gather(
            one.connect(replace(answer, candidates=())),
            other.connect(replace(offer, candidates=())),
        )
        await asyncio.sleep(0)

        for candidate in answer.candidates:
            one.add_candidate(replace(candidate, address="localhost"))

        await connecting
        assert one.selected()[1] == answer.candidates[0]


async def test_failure_is_raised_with_its_cause():
    async with transport(True, timeout=1) as one, transport(False) as other:
        await one.gather()
        answer = await other.gather()
        with pytest.raises(IceError, match="no working pair"):
            one.send(b"early")

        with pytest.raises(IceError) as failure:
            await one.connect(
                replace(answer, credentials=Credentials(answer.credentials.ufrag, "wrong"))
            )

        assert failure.value.cause == "ice-credentials"


async def test_closing_wakes_a_reader():
    async with transport(True) as one:
        reading = asyncio.create_task(one.receive())
        await asyncio.sleep(0)

    with pytest.raises(IceError, match="closed"):
        await reading


def test_temporary_ipv6_address_hides_the_permanent_one_of_its_prefix():
    flags = {"2001:db8::1": 0x80, "2001:db8::2": 0x01, "2001:db8::3": 0x21, "2001:db8:1::1": 0x80}

    assert [ip for ip in flags if _is_preferred(ip, list(flags), flags)] == [
        "2001:db8::2",
        "2001:db8:1::1",
    ]
