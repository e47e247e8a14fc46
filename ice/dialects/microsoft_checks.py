"""The checks phase of [MS-ICE2], which a timer ends (§3.1.4.8.2.6, §3.1.6.2)."""

from typing import Any

from ice.checks.pair import Pair, PairState
from ice.clock import Timer
from ice.description import Description
from ice.sessions.full import FullSession
from ice.sessions.nomination import better_pairs
from ice.sessions.session import SessionState

BOTH_WAYS_TIMEOUT = 5.0


class MicrosoftSession(FullSession):
    """A session whose checks end at a deadline.

    After the deadline it still answers checks, but sends only those that belong to a nomination.
    The controlled side sends these too, as its final answer may wait for one (§3.1.4.6).
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._phase = Timer(self._context.env.clock, self._end_phase)
        self._phase_ends = 0.0

    def stop_checking(self) -> None:
        super().stop_checking()
        self._phase.cancel()

    def _begin(self, remote: Description) -> None:
        super()._begin(remote)
        self._phase_ends = self.started_at + self._context.config.timeout
        self._phase.start_at(self._phase_ends)

    def _update(self) -> None:
        requested = any(pair.heard for pair in self.checklist)
        if self._phase.running and requested and any(pair.valid for pair in self.checklist):
            # §3.1.4.8.2 says that this reduces the timer, so it never prolongs it.
            sooner = self._context.env.clock.time() + BOTH_WAYS_TIMEOUT
            if sooner < self._phase_ends:
                self._phase_ends = sooner
                self._phase.start_at(sooner)
        super()._update()

    def _end_phase(self) -> None:
        if self.state is SessionState.RUNNING and not self.checklist.best(1):
            self._fail(self.explain())
            return
        if unanswered := [p for p in self.checklist if p.undecided and not p.use_candidate]:
            self._note(f"the time for checks is up, with {len(unanswered)} pairs unanswered")
        for pair in unanswered:
            pair.cancel_checks()
            pair.state = PairState.FAILED
        self._update()

    def _may_check(self, pair: Pair) -> bool:
        return self._phase.running or pair.use_candidate

    def _may_still_win(self, pair: Pair) -> bool:
        return self._may_check(pair) and super()._may_still_win(pair)

    def _send_check(self, pair: Pair) -> None:
        if self._may_check(pair):
            super()._send_check(pair)
        elif pair.undecided:
            pair.state = PairState.FAILED

    def _patience_with(self, best: Pair) -> float:
        """Wait for a better pair until the checks phase ends, but not for worse ones (see §4)."""
        if better_pairs(self.checklist, best):
            return self._context.config.timeout  # The end of the phase comes before this.
        return super()._patience_with(best)
