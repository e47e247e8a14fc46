"""A small conference, in which each call hears the sum of the others."""

from contextlib import ExitStack
from functools import partial

from sipua.boundary import Boundary, application_side, public
from sipua.call import Call
from sipua.errors import UsageError
from sipua.media.port import Feed

MAX_MEMBERS = 16  # every pair is mixed, so the work grows with the square of this


@public
class Conference:
    """Mixes up to 16 calls, so that each peer hears all the others.

    A call leaves when it ends, or by `remove`.
    """

    def __init__(self) -> None:
        self._boundary: Boundary | None = None  # that of its calls
        self._members: dict[Call, ExitStack] = {}
        self._links: dict[tuple[Call, Call], ExitStack] = {}

    @property
    def calls(self) -> list[Call]:
        """The calls in the conference, in the order in which they were added."""
        return list(self._members)

    @application_side
    def add(self, call: Call) -> None:
        """Join a call to the conference, unless it is already there or has ended.

        Raises UsageError if the conference is full, or its calls run on another thread.
        """
        if not isinstance(call, Call):
            raise UsageError(f"a conference takes a Call, not {type(call).__name__}")
        call._boundary.check("add()", awaited=False)
        if self._boundary and self._members:
            self._boundary.check_shared(call._boundary)
        call._boundary.call(partial(self._join, call))

    def remove(self, call: Call) -> None:
        """Take a call out of the conference without hanging it up. Any other call is ignored."""
        for pair in [pair for pair in self._links if call in pair]:
            self._links.pop(pair).close()
        if call in self._members:
            self._members.pop(call).close()

    def _join(self, call: Call) -> None:
        if call in self._members or call.state == "ended":
            return
        if len(self._members) >= MAX_MEMBERS:
            raise UsageError(f"a conference has at most {MAX_MEMBERS} calls")
        for other in self._members:
            there, back = Feed(), Feed()
            link = self._links[call, other] = ExitStack()
            link.enter_context(call._attached(call._port(0), sink=there.put, feed=back))
            link.enter_context(other._attached(other._port(0), sink=back.put, feed=there))
        self._boundary = call._boundary
        call._at_end.append(leave := partial(self.remove, call))
        self._members[call] = ExitStack()
        self._members[call].callback(call._at_end.remove, leave)
