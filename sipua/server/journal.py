"""Numbers the service's events, and keeps the latest for clients that have been away."""

import time
from collections import deque
from itertools import islice
from typing import Any

from sipua.server.errors import RefusedError

MAX_TEXT = 16 << 20  # characters in all the events that are kept, as a peer's message may be long

Fields = dict[str, Any]


class Journal:
    """Gives each event the next `seq`, and keeps up to `keep` of them.

    The numbers begin at the time of the start, in microseconds. No run has an event each
    microsecond, so those of an earlier run are all lower, and cannot be taken for ours. They stay
    below 2**53, which JavaScript can count to.
    """

    def __init__(self, keep: int) -> None:
        self.seq = self._start = time.time_ns() // 1000
        self._keep = keep
        self._events: deque[Fields] = deque()
        self._text = 0

    def add(self, fields: Fields) -> Fields:
        """Return the event with its `seq`."""
        self.seq += 1
        event = {**fields, "seq": self.seq}
        self._events.append(event)
        self._text += _text_in(event)
        while len(self._events) > self._keep or self._text > MAX_TEXT:
            self._text -= _text_in(self._events.popleft())
        return event

    def since(self, seq: int) -> list[Fields]:
        """The events after that one, or with 0 all of this run. Raises RefusedError if any lack."""
        missed = self.seq - (seq or self._start)
        if not 0 <= missed <= self.seq - self._start:
            words = f"{seq} is no seq of this run: the server has been restarted since"
            raise RefusedError(410, "restarted", words)
        if missed > len(self._events):
            words = f"{seq} is too old: of {missed} later events, {len(self._events)} are kept"
            raise RefusedError(410, "too-old", words)
        return list(islice(reversed(self._events), missed))[::-1]


def _text_in(event: Fields) -> int:
    return sum(len(value) for value in event.values() if isinstance(value, str))
