"""The part of `make interop` that runs with the other tests: each way that a peer has strayed."""

import pytest

from tests.interop.calls import Call, place

pytestmark = pytest.mark.peers

CALLS = [
    # linphone sends from its relay, to whichever address our SDP has.
    Call("linphone", True, "none", "none"),
    Call("linphone", True, "symmetric", "none"),
    Call("linphone", True, "port-restricted", "none", encryption="dtls"),
    Call("linphone", False, "port-restricted", "port-restricted", impaired=True),
    # baresip sends to our relay when it calls, and from its own when it is called.
    Call("baresip", False, "none", "none"),
    Call("baresip", False, "none", "symmetric", encryption="sdes"),
    Call("baresip", True, "port-restricted", "none"),
    Call("baresip", True, "symmetric", "none"),
]


@pytest.mark.parametrize("call", CALLS, ids=str)
def test_audio_flows_both_ways_to_the_end(lab, call):
    assert place(lab, call).faults == []
