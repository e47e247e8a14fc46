"""Carries out a client's REFER by joining its partner to somebody else (RFC 5589 §6, §7).

The partner is told nothing of it, so neither a trunk nor the target need know about transfers.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from sipua import Call
from sipua.events import Referral
from sipua.gateway.causes import NORMAL_CLEARING, TIMER_EXPIRED, Refusal
from sipua.gateway.dialler import Dialler, Order
from sipua.gateway.numbers import user_of
from sipua.gateway.party import Party, TransferNote, until

MAX_TRANSFERS = 20  # that one call takes part in, whether they succeed or not
MAX_RINGING = 120.0  # less than the subscription lasts by which the transferor is told
BYE_GRACE = 5.0  # seconds for the transferor to hang up by itself
_LEFT = Refusal(487, NORMAL_CLEARING, "the party that was to be transferred has left")
_SHUT_OUT = Refusal(403, 21, "a reload has shut the transferor out since its call began")


class Transfers:
    """Takes the REFERs of the clients' calls.

    `join` makes two parties partners. `on_transfer` is called for each call in a transfer with its
    `TransferNote`, which is filled in as that goes on.
    """

    def __init__(
        self,
        dialler: Dialler,
        join: Callable[[Party, Party], None],
        on_transfer: Callable[[Call, TransferNote], None],
    ) -> None:
        self._dialler = dialler
        self._join = join
        self._on_transfer = on_transfer
        self._served: dict[str, Party] = {}  # by the id of the call

    async def serve(self, party: Party) -> None:
        """Carry out a client's transfers, until its call ends."""
        if party.call.id in self._served:
            return
        self._served[party.call.id] = party
        try:
            async for referral in party.call.referrals():
                await self._receive(party, referral)
        finally:
            del self._served[party.call.id]

    async def _receive(self, transferor: Party, referral: Referral) -> None:
        transferee, call = transferor.partner, transferor.call
        if not (transferee and transferee.answered and self._may_move(transferor, transferee)):
            call.report_referral(603)
            return
        kind = "attended" if referral.replaces else "blind"
        note = TransferNote(kind, transferor.client or "", call.id, transferee.call.id)
        for party in (transferor, transferee):
            self._note(party, note)
        second = self._served.get(referral.replaces or "")
        transferor.transferring, refusal = True, None
        try:
            refusal = await self._move(transferor, transferee, referral, note)
            note.status, note.refusal = (
                (refusal.status, refusal.explanation) if refusal else (200, None)
            )
        finally:
            transferor.transferring = False
            if call.ended and transferor.partner is transferee:  # There is no call to go back to.
                await transferee.call.hangup(q850=refusal.q850 if refusal else None)
        call.report_referral(note.status)
        if second and note.calls:  # Its partner has been taken over.
            await second.call.hangup(q850=NORMAL_CLEARING)
        if refusal is None:
            with suppress(TimeoutError):
                async with asyncio.timeout(BYE_GRACE):
                    await call.wait_ended()
            await call.hangup(q850=NORMAL_CLEARING)

    async def _move(
        self, transferor: Party, transferee: Party, referral: Referral, note: TransferNote
    ) -> Refusal | None:
        """Join the transferee to the target. Until that answers, the old call stays as it is."""
        if not self._dialler.is_still_client(transferor):
            return _SHUT_OUT
        # Once the transferor has left, nothing else watches the transferee's `max_duration`.
        deadline = min(asyncio.get_running_loop().time() + MAX_RINGING, transferee.deadline)
        if deadline < transferee.deadline:
            late = Refusal(480, 19, f"the target has not answered in {MAX_RINGING:g} s")
        else:
            late = Refusal(408, TIMER_EXPIRED, "gateway.max_duration ran out before an answer")
        target: Party | Refusal | None = None
        try:
            async with asyncio.timeout_at(deadline):
                if referral.replaces:
                    target = self._take_over(transferor, referral.replaces, note)
                else:
                    target = await self._call(transferor, transferee, referral.target, note)
                if isinstance(target, Refusal):
                    return _LEFT if transferee.call.ended else target
                return await self._hand_over(transferor, transferee, target)
        except TimeoutError:
            if isinstance(target, Party):
                await target.call.hangup(q850=late.q850)
            return late

    async def _hand_over(
        self, transferor: Party, transferee: Party, target: Party
    ) -> Refusal | None:
        """Join the two when the target answers or the transferor leaves, and await the answer."""
        if not target.answered:
            transferor.call.report_referral(180)
        await until(lambda: target.answered, transferor, transferee, target)
        if transferee.call.ended:
            await target.hang_up_after(transferee)
            return _LEFT
        if target.call.ended:
            return target.refusal
        self._join(transferee, target)
        # A transferor that has left early is told nothing, but the records wait for the outcome.
        if await until(lambda: target.answered, target):
            return None
        return target.refusal

    async def _call(
        self, transferor: Party, transferee: Party, uri: str, note: TransferNote
    ) -> Party | Refusal:
        """Call the target of a blind transfer. Only the user part counts, as in any call."""

        def dialled(call: Call) -> None:
            transferor.call.report_referral(100)
            self._on_transfer(call, note)

        caller = transferor.identity
        if caller.user:  # A reload may have given it another number.
            caller = replace(caller, number=self._dialler.plan.numbers.get(caller.user))
        order = Order(
            dialled=user_of(uri),
            caller=caller,
            client=transferor.client,
            waiting=transferee,
            hops=max(transferor.hops, transferee.hops),
            on_call=dialled,
        )
        return await self._dialler.place(order, note)

    def _take_over(self, transferor: Party, call_id: str, note: TransferNote) -> Party | Refusal:
        """Take the party that the transferor has on its other call away from it."""
        second = self._served.get(call_id)
        if second is None or second.client != transferor.client:
            return Refusal(403, 21, "the call to be replaced is not one of the transferor's")
        target = second.partner
        if not (target and self._may_move(second, target)):
            return Refusal(603, 21, "the call to be replaced cannot be transferred now")
        if not target.answered and target.call.direction == "incoming":
            return Refusal(603, 21, "the call to be replaced has not been answered")
        note.number, note.trunk, note.calls = target.identity.number, target.trunk, [target.call.id]
        for party in (second, target):
            self._note(party, note)
        transferor.call.report_referral(100)
        second.part()
        return target

    def _may_move(self, *parties: Party) -> bool:
        busy = any(party.transferring or party.transfers >= MAX_TRANSFERS for party in parties)
        return self._dialler.plan.config.transfers and not busy

    def _note(self, party: Party, note: TransferNote) -> None:
        party.transfers += 1
        self._on_transfer(party.call, note)
