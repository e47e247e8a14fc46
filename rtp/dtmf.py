"""Key presses as telephone events (RFC 4733)."""

import struct
from collections import deque
from collections.abc import Iterator

DIGITS = "0123456789*#ABCD"
END_PACKETS = 3  # §2.5.1.4
VOLUME = 10
_EVENT = struct.Struct("!BBH")
_END = 0x80


def event_payloads(digit: str, ticks: int, step: int) -> Iterator[bytes]:
    """The payloads of one press of `ticks` packets, each `step` timestamp units apart."""
    event = DIGITS.index(digit)
    for tick in range(1, ticks):
        yield _EVENT.pack(event, VOLUME, min(tick * step, 0xFFFF))
    for _ in range(END_PACKETS):
        yield _EVENT.pack(event, VOLUME | _END, min(ticks * step, 0xFFFF))


class DtmfReceiver:
    """Reports a press on the first of its packets to arrive, whichever that is."""

    __slots__ = ("_last", "_seen")

    def __init__(self) -> None:
        self._seen: deque[tuple[int, int]] = deque(maxlen=32)
        self._last: tuple[int, int, bool, int, float] | None = None

    def receive(self, timestamp: int, payload: bytes, marker: bool, now: float) -> str | None:
        if len(payload) < _EVENT.size:
            return None
        event, flags, duration = _EVENT.unpack_from(payload)
        ended = bool(flags & _END)
        last, self._last = self._last, (event, duration, ended, timestamp, now)
        if event >= len(DIGITS) or (timestamp, event) in self._seen:
            return None
        self._seen.append((timestamp, event))
        if last and last[0] == event and not marker:
            _, last_duration, last_ended, last_timestamp, at = last
            # Some senders give each copy of the end packet a new timestamp.
            restamped = ended and last_ended and duration == last_duration and now - at < 0.07
            # §2.5.1.3: a press too long for the duration field goes on in a new segment.
            continued = not last_ended and (timestamp - last_timestamp) & 0xFFFFFFFF == 0xFFFF
            if restamped or continued:
                return None
        return DIGITS[event]
