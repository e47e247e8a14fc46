"""A capture that misses a packet, or a whole direction, does not blame the call for that."""

import pytest

from tests.sipua.diagnose.test_captured_forms import codes, read
from tests.sipua.diagnose.written import SIGNED, A, B, C, Dialog, audio, both_ways, datagram, offer

CALL = Dialog()
LATER = datagram(99, A, C, b"later")
CHALLENGED_CALL = [
    *CALL.request(0, "INVITE", body=offer(A)),
    *CALL.response(0.1, "407 Who"),
    *CALL.request(0.2, "ACK"),
    *CALL.request(0.3, "INVITE", 2, offer(A), SIGNED),
    *CALL.response(1, "200 OK", number=2, body=offer(B)),
    *CALL.request(1.1, "ACK", 2),
    *CALL.reoffer(2, "200 OK", "", method="UPDATE", number=3),
    *CALL.reoffer(35, "200 OK", offer(A, "a=sendonly\r\n"), offer(B, "a=recvonly\r\n"), number=4),
    *CALL.request(35.1, "ACK", 4),
    *CALL.bye(41),
    *CALL.response(41.1, "200 OK", "BYE", 9),
]
HELD_AUDIO = audio(A, B, 1, 41) + audio(B, A, 1, 35)
REGISTRATION = [
    *CALL.request(0, "REGISTER"),
    *CALL.response(0.1, "401 Who", "REGISTER"),
    *CALL.request(0.2, "REGISTER", 2, headers=SIGNED),
    *CALL.response(0.3, "200 OK", "REGISTER", 2),
]


def without(frames, missed):
    return frames[:missed] + frames[missed + 1 :]


def alarms(entry):
    return [finding["code"] for finding in entry["findings"] if finding["severity"] != "note"]


@pytest.mark.parametrize("missed", range(len(CHALLENGED_CALL)))
def test_any_one_message_of_a_call(missed):
    [call] = read(without(CHALLENGED_CALL, missed) + HELD_AUDIO)["calls"]

    assert (call["outcome"], call["hung_up_by"], alarms(call)) == ("answered", "caller", [])
    assert call["talking"] == pytest.approx(40, abs=0.2)


def test_a_hold_that_was_refused_does_not_excuse_silence():
    hold = CALL.reoffer(4, "488 No", offer(A, "a=sendonly\r\n"))
    [call] = read(CALL.answered() + hold + audio(A, B, 1, 11) + audio(B, A, 1, 4))["calls"]

    assert "one-way-audio" in alarms(call)


@pytest.mark.parametrize(
    ("missed", "outcome"), list(enumerate(["registered"] * 3 + ["unanswered"]))
)
def test_any_one_message_of_a_registration(missed, outcome):
    [registration] = read(without(REGISTRATION, missed) + LATER)["registrations"]

    assert (registration["outcome"], registration["host"]) == (outcome, A)
    assert alarms(registration) == []


def test_responses_alone_are_no_registration():
    assert read(REGISTRATION[1::2] + LATER)["registrations"] == []


def test_only_what_comes_into_a_proxy():
    from_callee = Dialog(a=C).response(1, "200 OK", body=offer(B))
    from_caller = Dialog(b=C).request(0, "INVITE", body=offer(A)) + Dialog(b=C).request(1, "ACK")
    [call] = read(from_caller + from_callee + audio(A, B, 1, 4))["calls"]

    assert codes(call) == ["one-sided-capture"] and "the other direction" in call["not_shown"]
    assert "RTP in each direction" not in call["checked"]


def test_only_what_the_callee_sends():
    bye = CALL.request(3, "BYE", 9)[0][1][28:].replace(b"tag=a", b"tag=x")
    bye = datagram(3, B, A, bye.replace(b"tag=b", b"tag=a").replace(b"tag=x", b"tag=b"), 5060)
    sent = [frame for frame in CALL.answered() + both_ways(1, 3) if frame[1][15] == 2]

    assert codes(read(sent + bye)["calls"][0]) == ["one-sided-capture"]


def test_a_registration_that_goes_on_inside_ipsec():
    def after(headers):
        frames = CALL.request(0, "REGISTER") + LATER
        frames += CALL.response(0.1, "401 Who", "REGISTER", headers=headers)
        return codes(read(frames)["registrations"][0])

    assert after("") == ["sip-credentials"]
    assert after("Security-Server: ipsec-3gpp;ealg=aes-cbc\r\n") == []
