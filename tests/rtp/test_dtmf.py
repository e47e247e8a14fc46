"""Telephone events from senders that get them wrong."""

import struct

import pytest

from rtp.dtmf import DIGITS, DtmfReceiver


def press(key, timestamp, *, marker=True, ends=3, stride=0):
    """(timestamp, payload, marker) of each packet. `stride` advances the timestamp in each."""
    updates = [(0, 160 * n) for n in range(1, 5)] + [(0x80, 800)] * ends
    return [
        (timestamp + stride * n, struct.pack("!BBH", DIGITS.index(key), *update), marker and not n)
        for n, update in enumerate(updates)
    ]


def heard(packets, order=None):
    receiver, keys, highest = DtmfReceiver(), "", -1
    for tick, n in enumerate(order or range(len(packets))):
        keys += receiver.receive(*packets[n], 0.02 * tick, late=n < highest) or ""
        highest = max(highest, n)
    return keys


SENDERS = {
    "correct": lambda key, n: press(key, 2400 * n),
    "one timestamp": lambda key, n: press(key, 7),
    "one timestamp, no marker": lambda key, n: press(key, 7, marker=False),
    "one timestamp, no end": lambda key, n: press(key, 7, ends=0),
    "no marker, no end": lambda key, n: press(key, 2400 * n, marker=False, ends=0),
    "a timestamp for each packet": lambda key, n: press(key, 2400 * n, stride=160),
    "all marked": lambda key, n: [(t, p, True) for t, p, _ in press(key, 2400 * n)],
    "first packet thrice": lambda key, n: press(key, 7)[:1] * 2 + press(key, 7),
    "padded": lambda key, n: [(t, p + bytes(8), m) for t, p, m in press(key, 2400 * n)],
}


@pytest.mark.parametrize("sender", SENDERS.values(), ids=SENDERS)
def test_each_key_is_heard_once_whichever_packet_is_lost_or_late(sender):
    packets = [packet for n, key in enumerate("1211#") for packet in sender(key, n)]
    numbers = list(range(len(packets)))

    assert heard(packets) == "1211#"
    for n in numbers:
        others = numbers[:n] + numbers[n + 1 :]
        assert heard(packets, others) == "1211#", f"{n} is lost"
        assert heard(packets, [*others[: n + 2], n, *others[n + 2 :]]) == "1211#", f"{n} is late"


def test_the_end_of_a_key_may_be_repeated_after_the_next_begins():
    one, two = press("1", 0), press("2", 800)

    assert heard([*one[:5], two[0], one[5], two[1], one[6], *two[2:]]) == "12"


@pytest.mark.parametrize(("timestamp", "marker"), [(0xFFFF, False), (0xFF00, True), (0, False)])
def test_a_long_key_is_one_key_though_the_end_of_its_segment_is_lost(timestamp, marker):
    packets = [(0, bytes.fromhex("050afe60"), True), *press("5", timestamp, marker=marker)]

    assert heard(packets) == "5"


def test_several_keys_in_one_packet():
    assert heard([(0, bytes.fromhex("018a0320028a0320"), True)] * 3) == "12"
