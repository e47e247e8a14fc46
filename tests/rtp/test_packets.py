from random import Random
from statistics import mean

import pytest

from rtp import Kind, Packet, classify, rtcp
from rtp.dtmf import DtmfReceiver, event_payloads
from rtp.reception import Reception
from rtp.session import RtpSession


def test_rtp_on_the_wire():
    packet = Packet(8, 0x1234, 0x56789ABC, 0xDEADBEEF, b"abc", marker=True)

    assert packet.encode().hex() == "8088123456789abcdeadbeef616263"
    assert Packet.decode(packet.encode()) == packet


def test_csrcs_extension_and_padding_are_passed_over():
    data = bytes.fromhex("b1000001000000020000000311111111bede000122222222616263000003")

    assert Packet.decode(data).payload == b"abc"
    assert [Packet.decode(data[:size]) for size in (11, 15, 20)] == [None] * 3


@pytest.mark.parametrize(
    ("start", "kind"),
    [
        ("0001", Kind.STUN),
        ("16fe", Kind.DTLS),
        ("8000", Kind.RTP),
        ("80e5", Kind.RTP),
        ("80c8", Kind.RTCP),
        ("81cb", Kind.RTCP),
        ("4000", Kind.UNKNOWN),
    ],
)
def test_classify(start, kind):
    assert classify(bytes.fromhex(start) + bytes(18)) is kind


def test_compound_rtcp():
    report = rtcp.Report(
        1, rtcp.SenderInfo(2 << 32, 3, 4, 5), (rtcp.Block(6, 7, -8, 9, 10, 11, 12),)
    )
    metrics = rtcp.VoipMetrics(1, 6, 2, 3, 80, 40, 300, 90, 44, 43)
    data = (
        report.encode() + rtcp.source_description(1, "ab") + metrics.encode() + rtcp.Bye(1).encode()
    )

    assert data.startswith(bytes.fromhex("81c8000c00000001")) and len(data) % 4 == 0
    assert list(rtcp.decode(data)) == [report, metrics, rtcp.Bye(1)]
    assert all(len(list(rtcp.decode(data[:size]))) < 3 for size in range(len(data)))


def test_loss_is_counted_across_wrap_reordering_and_duplicates():
    reception = Reception()

    steps = [reception.update(1, n) for n in (65533, 65534, 1, 0, 0, 65534, 4)]

    assert steps == [0, 1, 3, -1, None, None, 3]
    assert reception.report(8000, 0, 0)[:4] == (1, 3 * 256 // 8, 3, 65536 + 4)
    assert reception.report(8000, 0, 0) is None


def test_numbers_that_start_afresh_are_no_loss():
    reception = Reception()

    steps = [
        reception.update(*packet)
        for packet in [(1, 10), (1, 12), (1, 40000), (1, 40001), (2, 5), (2, 6)]
    ]

    assert steps == [0, 2, None, 0, 0, 1]
    assert (reception.received, reception.lost) == (5, 1)


def test_numbers_that_go_back_while_time_goes_on_start_afresh():
    reception = Reception()

    steps = [reception.update(1, n - 50 * (n >= 100), 160 * n) for n in range(105)]

    assert steps[99:] == [1, None, None, 0, 1, 1] and reception.lost == 0


@pytest.mark.parametrize(
    ("numbers", "steps"),
    [
        ([20, 21, 22, 23, 40], [None, None, None, None, 1]),
        ([45, 40, 41, 42, 43, 44], [6, -5, -4, -3, -2, -1]),
        ([60, 61, 40, 41, 42, 43], [21, 1, -21, -20, -19, -18]),
    ],
    ids=["copies", "overtaken", "late"],
)
def test_old_packets_in_a_row_are_no_new_start(numbers, steps):
    reception = Reception()
    for n in range(40):
        reception.update(1, n, 160 * n)

    assert [reception.update(1, n, 160 * n) for n in numbers] == steps


def test_jitter_converges_on_the_mean_change_of_transit():
    reception = Reception()
    for n in range(300):
        reception.update(1, n)
        reception.measure(0.01 * (n % 2))

    assert reception.report(8000, 0, 0).jitter in (79, 80)


def test_report_intervals_average_five_seconds():
    session = RtpSession(Random(1))
    intervals = [session.report_interval(first=False) for _ in range(5000)]

    assert mean(intervals) == pytest.approx(5, abs=0.1)
    assert min(intervals) >= 2.05 and max(intervals) <= 6.16
    assert session.report_interval(first=False, bits_per_second=100) > 9


def test_sender_that_has_fallen_silent_sends_receiver_reports():
    session = RtpSession(Random(1))
    session.packet(0, 0, b"x", False)

    assert [session.report(0, 0, 8000)[1] for _ in range(3)] == [rtcp.SR, rtcp.SR, rtcp.RR]


def test_a_press_has_one_growing_duration_and_three_ends():
    assert [p.hex() for p in event_payloads("#", 3, 160)] == [
        "0b0a00a0",
        "0b0a0140",
        *["0b8a01e0"] * 3,
    ]


def test_end_packets_with_new_timestamps_are_one_press():
    receiver, payloads = DtmfReceiver(), list(event_payloads("5", 3, 160))
    timestamps = [0, 0, 0, 160, 320]

    digits = [
        receiver.receive(t, p, n == 0, n * 0.02)
        for n, (t, p) in enumerate(zip(timestamps, payloads, strict=True))
    ]

    assert digits == ["5", None, None, None, None]


def test_a_very_long_press_is_one_press():
    receiver = DtmfReceiver()

    assert receiver.receive(100, bytes.fromhex("010affff"), True, 0) == "1"
    assert receiver.receive(100 + 0xFFFF, bytes.fromhex("010a00a0"), False, 0.02) is None


@pytest.mark.parametrize(
    ("numbers", "lost"),
    [
        ([510], 0),
        ([510, 10, 11, 12], 0),
        ([510, 10, 511, 11, 512, 12], 0),
        ([510, 511, 512, 10, 11, 12], 0),
        ([510, 511, 512], 500),
    ],
    ids=["last", "one stray", "strays between", "strays in a row", "an outage"],
)
def test_only_a_jump_that_the_stream_follows_counts_as_loss(numbers, lost):
    reception = Reception()

    for n in [*range(10), *numbers]:
        reception.update(1, n, 160 * n)

    assert reception.lost == lost
