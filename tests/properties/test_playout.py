"""No timestamps, numbers or arrival times can make the jitter buffer pass its limit."""

from dataclasses import replace
from itertools import cycle

from hypothesis import example
from hypothesis import strategies as st

from rtp.codecs import CODECS, Decoder
from rtp.jitter import MAX_DELAY, JitterBuffer
from rtp.reception import Reception
from tests.properties import for_all

advances = st.sampled_from([0, 1, 80, 159, 160, 161, 320, 960]) | st.integers(-3000, 3000)
# A packet's step in number and in timestamp, and the milliseconds since the one before.
packets = st.tuples(
    st.sampled_from([1, 1, 1, 1, 2, -1, 200]),
    advances | st.integers(0, 2**32),
    st.sampled_from([20, 20, 20, 0, 5, 40, 400]),
)
patterns = st.lists(st.lists(packets, min_size=1, max_size=4), min_size=1, max_size=4)


class Tags(Decoder):
    """Makes each packet's audio out of its own number, so that it can be found again."""

    def decode(self, payload):
        return payload * 2

    play = decode

    def conceal(self, samples, following=None):
        return bytes(2 * samples)


@for_all(patterns, st.sampled_from([80, 160, 240]))
@example([[(1, 320, 20)]], 160)
@example([[(1, 320, 20), (1, 1000, 20)]], 160)
@example([[(1, 1, 0)], [(1, 160, 20)]], 160)
def test_no_packet_waits_longer_than_the_limit(patterns, size):
    buffer = JitterBuffer(replace(CODECS["pcmu"], decoder=lambda: Tags(8000)))
    reception, waiting, waits = Reception(), {}, []
    sent = [p for pattern in patterns for p, _ in zip(cycle(pattern), range(100), strict=False)]
    sequence = timestamp = now = tick = 0

    for tag, (step, advance, pause) in enumerate([*sent, (0, 0, 5000)], 1):
        now += pause
        while tick < now:
            pcm = buffer.get(320, tick / 1000)
            heard = {int.from_bytes(pcm[n : n + 2]) for n in (0, 160)} & waiting.keys()
            waits += [tick - waiting.pop(each) for each in heard]
            assert buffer.delay <= MAX_DELAY
            tick += 20
        sequence, timestamp = (sequence + step) & 0xFFFF, (timestamp + advance) & 0xFFFFFFFF
        if (ahead := reception.update(1, sequence, timestamp)) is not None:
            buffer.put(timestamp, ahead, tag.to_bytes(2) * (size // 2), now / 1000)
            waiting[tag] = now

    assert max(waits, default=0) <= 1000 * MAX_DELAY
