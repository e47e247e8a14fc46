"""Key presses as telephone events (RFC 4733)."""

import struct
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

DIGITS = "0123456789*#ABCD"
END_PACKETS = 3  # §2.5.1.4
VOLUME = 10
_EVENT = struct.Struct("!BBH")
_END = 0x80
_LONGEST = 0xFFFF  # the most that the duration field holds
_NEARLY_FULL = 0xE000
_COPIES_WITHIN = 0.07  # seconds between two copies of an end packet
_NEW_PRESS_AFTER = 0.15  # seconds


def event_payloads(digit: str, ticks: int, step: int) -> Iterator[bytes]:
    """Yield the payloads of one key press, one for each packet.

    The key is held for `ticks` packets, each `step` timestamp units long. The last payload has the
    end bit, and is repeated in case it is lost.
    """
    event = DIGITS.index(digit)
    for tick in range(1, ticks):
        yield _EVENT.pack(event, VOLUME, min(tick * step, 0xFFFF))
    for _ in range(END_PACKETS):
        yield _EVENT.pack(event, VOLUME | _END, min(ticks * step, 0xFFFF))


class TelephoneEvent(NamedTuple):
    """What one packet says about a key (§2.3). `duration` is in timestamp units."""

    digit: str
    ended: bool
    duration: int

    @classmethod
    def decode(cls, payload: bytes) -> "TelephoneEvent | None":
        """None if the payload is too short, or if its event is not a key, such as a fax tone."""
        if len(payload) < _EVENT.size:
            return None
        code, flags, duration = _EVENT.unpack_from(payload)
        return cls(DIGITS[code], bool(flags & _END), duration) if code < len(DIGITS) else None


class DtmfReceiver:
    """Reports each key press once, on the first of its packets to arrive.

    By the RFC, a press is known by its timestamp. But some senders give several presses one
    timestamp, and others give each packet of a press a new one, so the marker, the end bit and
    the duration are weighed as well. Any of them may be missing, as packets are lost.
    """

    __slots__ = ("_last", "_last_at", "_last_timestamp", "_seen")

    def __init__(self) -> None:
        self._seen: deque[tuple[int, str]] = deque(maxlen=32)
        self._last: TelephoneEvent | None = None  # of the latest packet that came in order
        self._last_timestamp = 0
        self._last_at = 0.0

    def receive(
        self, timestamp: int, payload: bytes, marker: bool, now: float, *, late: bool = False
    ) -> str | None:
        """The keys that this packet begins, if any. `late` says that a later one overtook it."""
        events = _events_in(payload)
        digits = ""
        for event in events:
            seen = (timestamp, event.digit) in self._seen
            if len(events) > 1:
                is_new = not seen
            elif late:
                is_new = not seen and not self._is_near_seen(event, timestamp)
            elif seen and self._is_old_copy(event, timestamp, marker):
                continue
            else:
                is_new = self._begins_press(event, timestamp, marker, now - self._last_at)
            if not seen:
                self._seen.append((timestamp, event.digit))
            if not late:
                self._last, self._last_timestamp, self._last_at = event, timestamp, now
            digits += event.digit if is_new else ""
            timestamp = (timestamp + event.duration) & 0xFFFFFFFF
        return digits or None

    def _is_near_seen(self, event: TelephoneEvent, timestamp: int) -> bool:
        """Whether a late packet with a timestamp of its own belongs to a press that we know."""
        reach = event.duration
        return any(
            digit == event.digit and (known - timestamp + reach) & 0xFFFFFFFF <= 2 * reach
            for known, digit in self._seen
        )

    def _is_old_copy(self, event: TelephoneEvent, timestamp: int, marker: bool) -> bool:
        """Whether the sender repeats the end of one press after it has begun the next."""
        last = self._last
        if last is None or timestamp != self._last_timestamp:
            return True
        return event.digit != last.digit and event.ended and not last.ended and not marker

    def _begins_press(
        self, event: TelephoneEvent, timestamp: int, marker: bool, elapsed: float
    ) -> bool:
        last = self._last
        if last is None or last.digit != event.digit:
            return True
        advance = (timestamp - self._last_timestamp) & 0xFFFFFFFF
        if advance == 0:
            if last.ended:  # §2.5.1.4: after an end packet, a press has only more end packets
                return not event.ended or (marker and elapsed > _NEW_PRESS_AFTER)
            # Without end packets, the duration starts again. In a long press it may overflow.
            return not event.ended and event.duration < last.duration < _NEARLY_FULL
        if last.duration >= _NEARLY_FULL and advance <= _LONGEST and not (last.ended and marker):
            return False  # §2.5.1.3: a press too long for the duration field has a new segment
        if last.ended:  # some senders give each copy of the end packet a new timestamp
            is_copy = event.ended and event.duration == last.duration and not marker
            return not (is_copy and (elapsed < _COPIES_WITHIN or advance < last.duration))
        # Others advance the timestamp with every packet, or cut a press into short segments.
        keeps_step = advance == event.duration - last.duration
        return not (keeps_step or (advance <= last.duration and not marker))


def _events_in(payload: bytes) -> list[TelephoneEvent]:
    """A packet usually has one event, but may have several that follow each other (§2.5.1.5)."""
    events: list[TelephoneEvent] = []
    for at in range(0, len(payload), _EVENT.size):
        event = TelephoneEvent.decode(payload[at : at + _EVENT.size])
        if event is None or (events and not (events[-1].ended and event.duration)):
            break  # the rest is padding
        events.append(event)
    return events
