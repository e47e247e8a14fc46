"""A small conference, in which each call hears the sum of the others."""

from contextlib import ExitStack
from functools import partial

from sipua.call import Call
from sipua.errors import UsageError
from sipua.media.port import Feed

MAX_MEMBERS = 16  # every pair is mixed, so the work grows with the square of this


class Conference:
    """Mixes up to 16 calls, so that each peer hears all the others.

    A call leaves when it ends, or by `remove`.
    """

    def __init__(self) -> None:
        self._members: dict[Call, ExitStack] = {}
        self._links: dict[tuple[Call, Call], ExitStack] = {}

    @property
    def calls(self) -> list[Call]:
        """The calls in the conference, in the order in which they were added."""
        return list(self._members)

    def add(self, call: Call) -> None:
        """Join a call to the conference, unless it is already there or has ended.

        Raises UsageError if the conference is full.
        """
        if call in self._members or call.state == "ended":
            return
        if len(self._members) >= MAX_MEMBERS:
            raise UsageError(f"a conference has at most {MAX_MEMBERS} calls")
        for other in self._members:
            there, back = Feed(), Feed()
            link = self._links[call, other] = ExitStack()
            link.enter_context(call._attached(call._port(0), sink=there.put, feed=back))
            link.enter_context(other._attached(other._port(0), sink=back.put, feed=there))
        leave = call.on("ended", lambda _: self.remove(call))
        self._members[call] = ExitStack()
        self._members[call].callback(partial(call.off, "ended", leave))

    def remove(self, call: Call) -> None:
        """Take a call out of the conference without hanging it up. Any other call is ignored."""
        for pair in [pair for pair in self._links if call in pair]:
            self._links.pop(pair).close()
        if call in self._members:
            self._members.pop(call).close()
