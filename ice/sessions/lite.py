"""The session of a lite agent: it answers checks and sends none (RFC 8445 §7.3.2, §8.2)."""

from ice.address import Address
from ice.checks.pair import Pair, PairState
from ice.checks.responder import InboundCheck
from ice.description import Description
from ice.sessions.session import IceSession, Named, SessionState


class LiteSession(IceSession):
    _peer_is_lite = False

    def receive_check(self, check: InboundCheck) -> None:
        pair = self._pair_of(check)
        if (
            pair
            and check.use_candidate
            and not pair.nominated
            and self.state is not SessionState.FAILED
        ):
            self._validate(pair)
            pair.nominated = True
            self._update()

    def confirm(self, component: int, local: Address, remote: Address) -> Named:
        """Select the pair that the peer's offer names, without a check (RFC 8839 §4.4.2.2).

        From a full peer we accept only a pair on which its check has arrived, as it cannot have
        selected any other. Otherwise it could make us send our media to anyone.
        """
        if self._peer_is_lite:  # both thought that they controlled, and its offer came first
            self._context.role.controlling = False
        for candidate, base in self.local_candidates.items():
            theirs = self._remote_at(candidate, remote)
            named = (candidate.component, candidate.transport_address) == (component, local)
            if theirs and named and (self._peer_is_lite or (base, remote) in self.sources):
                self._validate(self.checklist.add(base, theirs))
        valid = super().confirm(component, local, remote) is Named.VALID
        return Named.VALID if valid else Named.UNKNOWN

    def _begin(self, remote: Description) -> None:
        self._peer_is_lite = remote.lite

    def _form_pairs(self) -> None:
        if not self._peer_is_lite:
            return
        # Pair priorities come out the same on both sides, so both choose the same pair.
        pairs = [self.checklist.add(base, remote) for base, remote in self._possible_pairs()]
        for pair in sorted(pairs, key=self.checklist.priority, reverse=True):
            if not self.checklist.selected(pair.component):
                self._validate(pair)
                pair.nominated = True

    def _validate(self, pair: Pair) -> None:
        # With a fixed public address, the candidate that the peer knows is not the socket's.
        known = (c for c, base in self.local_candidates.items() if base is pair.base)
        pair.local = next(known, pair.local)
        pair.state = PairState.SUCCEEDED
        self.accept_data(*pair.path)
