"""Who has forwarded an incoming call."""

import pytest

from sipua.cli.output import Output
from sipua.events import Diversion
from tests.sim import simulated
from tests.sim.scripted import called

DIVERSION = [
    '"B, b" <sip:b@example.org>;reason="No-Answer";counter=1',
    "<>, <sip:a@example.org>;reason=user-busy;privacy=full",
]
HISTORY = [
    "<sip:a@example.org?Privacy=history>;index=1, <sip:a@192.0.2.1>;index=1.1;rc=1",
    "<sip:b@example.org;cause=486?Reason=SIP%3Bcause%3D408>;index=1.2;mp=1",
    "<sip:you@example.org>;index=1.3",
]


@pytest.mark.parametrize("fields", [{"Diversion": DIVERSION}, {"History_Info": HISTORY}])
@simulated
async def test_forwarders_are_listed_with_the_latest_first(world, fields, capsys):
    phone, _, _ = await called(world, **fields)

    call, event = await phone.next_call(), await phone.event("incoming")
    Output(as_json=False).event(event.to_dict())

    assert call.diversions == event.diversions
    assert call.diversions == (
        Diversion("sip:b@example.org", "no-answer", private=False),
        Diversion("sip:a@example.org", "user-busy", private=True),
    )
    assert capsys.readouterr().out.endswith(", forwarded by sip:b@example.org (no-answer)\n")
