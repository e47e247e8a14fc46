"""Any order of offers, answers and refusals keeps the rules of RFC 3264 and RFC 8839."""

from contextlib import ExitStack
from itertools import count
from types import SimpleNamespace

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import sdp
from rtp.packet import Packet
from sipua.negotiation.descriptions.lines import MAX_STREAMS
from sipua.negotiation.events import Broken
from sipua.negotiation.negotiation import Phase
from sipua.negotiation.wishes import Wishes
from tests.properties import SEEDED
from tests.sim.party import Table

sides = st.integers(0, 1)
kinds = st.sampled_from(
    [
        {},
        {"ice.mode": "lite"},
        {"ice.mode": "off"},
        {"media.srtp": "optional"},
        {"media.rtcp_mux": False},
    ]
)


def credentials(description, media):
    ice = description.ice_of(media)
    return ice and ice.credentials


class OffersAndAnswers(RuleBasedStateMachine):
    @initialize(first=kinds, second=kinds)
    def call(self, first, second):
        self.stack = ExitStack()
        self.table = self.stack.enter_context(Table())
        self.parties = self.table.party(first), self.table.party(second)
        self.sent, self.agreed, self.meanings = [None, None], [None, None], {}
        self.offer, self.holds = None, [False, False]
        self.sequences = count()
        self.make_offer(0)
        self.answer()

    def teardown(self):
        if hasattr(self, "stack"):
            self.stack.close()

    def write(self, side, make):
        written, before = sdp.parse(str(self.table.outcome(make))), self.sent[side]
        self.sent[side] = written
        if before:  # §8
            version = before.origin.version
            assert written.origin._replace(version=version) == before.origin
            assert written == before or written.origin.version == version + 1
        mids = [media.mid for media in written.media if media.mid]
        assert len(set(mids)) == len(mids)
        return written

    @rule(side=sides, hold=st.booleans())
    def wish_to_hold(self, side, hold):
        self.holds[side] = hold
        self.parties[side].wish(Wishes(hold=hold))

    @rule(side=sides)
    def wish_to_restart(self, side):
        party = self.parties[side]
        party.wish(Wishes(restart={s.index: "requested" for s in party.agreed if s.transport.ice}))

    @rule(side=sides, more=st.integers(1, 2))
    def wish_for_streams(self, side, more):
        self.parties[side].wish(Wishes(add=more))

    @rule(side=sides)
    def wish_to_remove_a_stream(self, side):
        party = self.parties[side]
        party.wish(Wishes(remove={stream.index for stream in party.agreed[1:][-1:]}))

    @rule(seconds=st.sampled_from([0.01, 0.3]))
    def wait(self, seconds):
        self.table.wait(seconds)

    @precondition(lambda self: not self.offer)
    @rule(side=sides)
    def make_offer(self, side):
        party, before = self.parties[side], self.agreed[side]
        restarted, live = set(party.wishes.restart), {stream.index for stream in party.agreed}
        offer = self.write(side, party.make_offer)
        self.offer = side, offer, self.holds[side]
        assert 1 <= sum(bool(media.port) for media in offer.media) <= MAX_STREAMS
        assert not before or len(offer.media) >= len(before.media)  # §8
        for index, media in enumerate(offer.media):
            if media.port:
                assert offer.direction_of(media).receives != self.holds[side]  # §8.4
            if media.port and index in live and (new := credentials(offer, media)):
                old = credentials(before, before.media[index])  # RFC 8839 §4.4.1.1.1
                changed = {new.ufrag != old.ufrag, new.password != old.password}
                assert changed == {index in restarted}

    @precondition(lambda self: self.offer)
    @rule()
    def answer(self):
        (side, offer, hold), self.offer = self.offer, None
        self.parties[1 - side].accept_offer(offer)
        answer = self.write(1 - side, self.parties[1 - side].make_answer)
        self.parties[side].accept_answer(answer)
        assert self.parties[side].holding == hold
        for index, (offered, given) in enumerate(zip(offer.media, answer.media, strict=True)):  # §6
            assert (given.kind, bool(given.port)) == (offered.kind, bool(offered.port))
            if not given.port:
                self.meanings.pop(index, None)
                continue
            asked, granted = offer.direction_of(offered), answer.direction_of(given)
            assert granted.sends <= asked.receives and granted.receives <= asked.sends  # §6.1
            assert given.formats[0].name in [f.name for f in offered.formats]
            assert given.rtcp_mux <= offered.rtcp_mux and given.protocol == offered.protocol
            for f in offered.formats + given.formats:  # §8.3.2
                assert (
                    self.meanings.setdefault(index, {}).setdefault(f.payload_type, f.name) == f.name
                )
        self.agreed[side], self.agreed[1 - side] = offer, answer

    @precondition(lambda self: self.offer)
    @rule(seen=st.booleans())
    def refuse(self, seen):
        """The offer is tried again later, so that no wish is lost."""
        (side, offer, _), self.offer = self.offer, None
        if seen:
            self.parties[1 - side].accept_offer(offer)
            self.parties[1 - side].rollback()
        self.parties[side].rollback(try_again=True)

    @precondition(lambda self: not self.offer)
    @rule(side=sides)
    def have_an_offer_rejected_for_good(self, side):
        self.make_offer(side)
        self.offer = None
        self.parties[side].rollback()
        self.holds[side] = self.parties[side].holding

    @precondition(lambda self: self.offer)
    @rule()
    def glare(self):
        side = self.offer[0]
        self.make_offer(1 - side)
        self.offer = None
        for party in self.parties:
            party.rollback(try_again=True)

    @precondition(lambda self: not self.offer)
    @rule()
    def settle(self):
        """Wishes and final offers come to an end, and then packets pass on every stream."""
        for _ in range(4):
            self.table.wait(1)
            for side in (0, 1):
                if self.parties[side].offer_needed:
                    self.make_offer(side)
                    self.answer()
        assert not any(party.offer_needed for party in self.parties)
        assert [party.holding for party in self.parties] == self.holds
        for ours, theirs in zip(*(party.agreed for party in self.parties), strict=True):
            if not any(self.holds):
                assert ours.agreement.direction is sdp.Direction.SENDRECV
            heard, sequence = [], next(self.sequences)
            sent = [Packet(0, sequence, 0, ssrc, b"audio").encode() for ssrc in (1, 2)]
            for stream, packet in zip((ours, theirs), sent, strict=True):
                stream.rtp.attach(
                    SimpleNamespace(receive_rtp=heard.append, transport_changed=lambda: None)
                )
                stream.rtp.rtp_sender()(packet)
            self.table.wait(0.1)
            assert set(sent) <= set(heard)

    @invariant()
    def both_ends_agree(self):
        if self.offer:
            return
        assert all(party.phase is Phase.STABLE for party in self.parties)
        assert not any(isinstance(event, Broken) for event in self.table.events)
        for ours, theirs in zip(*(party.agreed for party in self.parties), strict=True):
            a, b = ours.agreement, theirs.agreement
            assert ours.index == theirs.index
            assert (a.direction.sends, a.direction.receives) == (
                b.direction.receives,
                b.direction.sends,
            )
            assert b.receive[a.send_type] == a.codec and a.receive[b.send_type] == b.codec


TestOffersAndAnswers = OffersAndAnswers.TestCase
TestOffersAndAnswers.settings = settings(SEEDED, max_examples=25, stateful_step_count=20)
