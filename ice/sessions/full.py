"""The session of a full agent: it sends checks, and nominates if it controls (RFC 8445 §7, §8)."""

from dataclasses import replace
from functools import partial

from ice.address import Address
from ice.checks.pair import Pair, PairState
from ice.checks.responder import InboundCheck
from ice.clock import Timer
from ice.description import Description
from ice.sessions.failure import IceFailure
from ice.sessions.nomination import candidate_for_nomination, patience_with
from ice.sessions.session import IceSession, SessionState
from ice.stun.message import Attribute, StunMessage
from ice.stun.transaction import ONCE, PERSISTENT, STANDARD, StunTransaction

STALE_AFTER = 15.0  # half the life of consent (RFC 7675 §5.1)
MAX_CHECKS_PER_PAIR = 4


class FullSession(IceSession):
    # It is None before the session starts, and after it has stopped checking.
    _nomination: Timer | None = None
    _best: tuple[Pair | None, ...] = ()  # each component's best pair at the last update
    _peer_checks = True

    def stop_checking(self) -> None:
        super().stop_checking()
        if self._nomination:
            self._nomination.cancel()
            self._nomination = None
        self._context.scheduler.remove(self.checklist)
        for pair in self.checklist:
            pair.cancel_checks()

    def role_switched(self) -> None:
        for pair in self.checklist:
            pair.use_candidate = pair.nominated
        if self._nomination:
            self._nomination.start(0)

    def receive_check(self, check: InboundCheck) -> None:
        pair = self._pair_of(check)
        if pair is None or self._nomination is None:
            return
        if check.use_candidate and not self._context.role.controlling:
            pair.use_candidate = True
            pair.nominated = pair.valid  # §7.3.1.5
        if not pair.valid and self._may_still_win(pair):  # §7.3.1.4
            for transaction in pair.checks:
                transaction.abandon()
            pair.state = PairState.WAITING
            self.checklist.trigger(pair)
        self._update()

    def _begin(self, remote: Description) -> None:
        self._peer_checks = not remote.lite
        self._nomination = Timer(self._context.env.clock, self._update)
        self._context.scheduler.add(self.checklist, self._send_check)

    def _form_pairs(self) -> None:
        for base, remote in self._possible_pairs():
            if not self.checklist.selected(remote.component):
                self.checklist.add(base, remote)
        if dropped := self.checklist.limit(self._context.scheduler.pairs_per_checklist):
            self._left_out = dropped
            self._note(f"left out the {dropped} worst pairs, to stay within max_pairs")
        for pair in self.checklist:
            pair.base.admit(pair.path[1])
        self._context.scheduler.wake()

    def _send_check(self, pair: Pair) -> None:
        if self.remote is None or pair.base.closed:
            pair.state = PairState.FAILED
            return
        context = self._context
        nominate = context.role.controlling and pair.use_candidate
        if pair.valid and not nominate:
            return  # an earlier check succeeded while this one was queued
        if not pair.valid:
            pair.state = PairState.IN_PROGRESS
        if pair.base.reliable:
            schedule = ONCE
        else:
            schedule = PERSISTENT if pair.heard or nominate else STANDARD
        rto = schedule.rto if nominate else context.scheduler.rto
        self._note(f"{'nominate' if nominate else 'check'} {pair}")
        pair.base.open(pair.path[1])
        if len(pair.checks) >= MAX_CHECKS_PER_PAIR:
            pair.checks.pop(0).cancel()
        sent_at = context.env.clock.time()
        request = self.wire.check(context.env.rng, pair, self.local, self.remote, context.role)
        if nominate:
            request.attributes[Attribute.USE_CANDIDATE] = b""
        pair.checks.append(
            StunTransaction(
                pair.base.transactions,
                request,
                pair.path[1],
                partial(self._answered, pair, context.role.controlling, nominate, sent_at),
                key=self.remote.key,
                format_=self.wire,
                schedule=replace(schedule, rto=rto, timeout=context.config.timeout),
                on_unsigned_error=partial(_record_refusal, pair),
                may_send=None if pair.valid else context.scheduler.allowance.spend,
            )
        )

    def _answered(
        self,
        pair: Pair,
        was_controlling: bool,
        nominating: bool,
        sent_at: float,
        response: StunMessage | None,
        source: Address,
    ) -> None:
        pair.cancel_checks()
        role = self._context.role
        mapped = response and response.address(Attribute.XOR_MAPPED_ADDRESS)
        if response and response.error_code == 487 and not role.fixed:  # §7.2.5.1
            role.refused(was_controlling)
            if not pair.valid:
                pair.state = PairState.WAITING
            self.checklist.trigger(pair)
        elif response and mapped and not response.error_code and source == pair.path[1]:
            self._succeed(pair, mapped, sent_at)
            if pair.use_candidate and (nominating or not role.controlling):
                pair.nominated = True
        else:
            if response:
                pair.refusal = response.error if response.error_code else "an asymmetric answer"
            self._note(f"failed {pair}: {pair.refusal or 'no answer'}")
            pair.state = PairState.FAILED
            if nominating:  # §7.2.5.3.4
                words = f"The pair {pair} worked, and then its nomination failed."
                self._fail(IceFailure("path-lost", words))
                return
        self._update()

    def _succeed(self, pair: Pair, mapped: Address, sent_at: float) -> None:
        pair.consented_at = self._context.env.clock.time()
        if pair.valid:
            return
        pair.state, pair.refusal = PairState.SUCCEEDED, ""
        pair.local = self._local_at(pair, mapped)
        pair.validated_at = pair.consented_at
        pair.rtt = pair.validated_at - sent_at
        self._note(f"valid {pair} ({pair.rtt * 1000:.1f} ms)")
        self.accept_data(*pair.path)
        self._context.scheduler.unfreeze(pair.foundation)

    def _may_still_win(self, pair: Pair) -> bool:
        """Whether the pair could still be selected.

        Once one has been, only another that an aggressive peer has nominated can replace it
        (§8.1.1). That may be a lesser pair, if the peer's own check of the better one was lost.
        """
        return pair.use_candidate or self.checklist.selected(pair.component) is None

    def _update(self) -> None:
        if self._nomination:
            self._best = tuple(map(self._fresh_best, self.components))
            for pair in self.checklist:  # §8.1.2
                if pair.undecided and not self._may_still_win(pair):
                    self.checklist.remove(pair)
            if self._context.role.controlling and self.state is SessionState.RUNNING:
                deadlines = [when for c in self.components if (when := self._nominate(c))]
                if deadlines:
                    self._nomination.start_at(min(deadlines))
            self._context.scheduler.wake()
        super()._update()

    def _fresh_best(self, component: int) -> Pair | None:
        """The best valid pair, after sending any whose consent is stale back to be checked.

        Consent is renewed only on the pair in use, so another must prove itself before it takes
        over.
        """
        context = self._context
        while (pair := self.checklist.best(component)) and pair not in self._best:
            stale = context.env.clock.time() - pair.consented_at > STALE_AFTER
            if not (stale and context.config.consent):
                break
            pair.state, pair.nominated = PairState.WAITING, False
            self.checklist.trigger(pair)
        return pair

    def _nominate(self, component: int) -> float | None:
        """Nominate the best pair (§8.1.1), or if it is too early, return when to try again."""
        best = candidate_for_nomination(self.checklist, component)
        if best is None:
            return None
        patience = self._patience_with(best)
        deadline = best.validated_at + patience + min(2 * best.rtt, 0.5)
        if patience and self._context.env.clock.time() < deadline - 0.001:
            return deadline
        best.use_candidate = True
        self.checklist.trigger(best)
        return None

    def _patience_with(self, best: Pair) -> float:
        return patience_with(self.checklist, best, peer_checks=self._peer_checks)


def _record_refusal(pair: Pair, response: StunMessage) -> bool:
    """Note an unsigned error response, which may explain a failure later.

    Anyone could have sent it, so it does not fail the check.
    """
    pair.refusal = response.error
    return False
