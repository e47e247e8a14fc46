"""One call: its messages, its offers and answers, and the STUN and RTP that belong to it."""

from dataclasses import dataclass
from functools import cached_property

from ice.address import Address
from ice.description import Description
from sdp import Direction, Media, SessionDescription
from sipua.diagnose.capture.exchanges import CapturedExchange
from sipua.diagnose.capture.flows import CapturedFlow
from sipua.diagnose.capture.tracks import ZRTP, Track
from sipua.diagnose.capture.traffic import Sip, Traffic, addresses_of, rtcp_addresses_of
from sipua.diagnose.summary import StreamSummary, summarise
from sipua.judge.facts import CALLEE, CALLER, SIDES
from sipua.sip.message import Request


@dataclass(frozen=True)
class Body:
    """An SDP as it was seen on one hop. `media` is its first audio stream, if it has one."""

    side: str
    sip: Sip
    sdp: SessionDescription

    @cached_property
    def media(self) -> Media:
        return min(self.sdp.media, key=lambda media: (media.kind != "audio", not media.port))

    @cached_property
    def ice(self) -> Description | None:
        return self.sdp.ice_of(self.media)

    @cached_property
    def default(self) -> Address | None:
        return self.sdp.destination_of(self.media)

    @cached_property
    def direction(self) -> Direction:
        """The direction of its audio, which is inactive if it has none."""
        is_audio = self.media.kind == "audio" and self.media.port
        return self.sdp.direction_of(self.media) if is_audio else Direction.INACTIVE


@dataclass(slots=True)
class Round:
    """An offer and its answer, each as first seen."""

    offer: Body
    answer: Body | None = None


class CapturedCall:
    """The SIP messages of one Call-ID, and the STUN and RTP that belong to that call.

    `checks` (ICE checks), `servers` (requests to STUN and TURN servers), `flows` (RTP) and `tracks`
    (RTCP, DTLS and ICMP errors) are keyed by the side that sent them. A call is `joined` if its
    first INVITE is not in the capture. Its caller may then be just the side that sent first.
    """

    def __init__(self, call_id: str, messages: list[Sip], traffic: Traffic) -> None:
        self.id, self.capture_end, self.resolution = call_id, traffic.end, traffic.resolution
        self.messages = sorted(messages, key=lambda sip: sip.time)
        self.first = self.messages[0]
        self.start = self.first.time
        invites = [m for m in self.messages if m.method == "INVITE" and self._from_caller(m)]
        self.joined = not any(not m.status and not m.message.recipient.tag for m in invites)
        established = self.joined and not (self.first.status and self.first.method == "INVITE")
        established &= self.first.method != "PRACK"
        finals = [m for m in invites if m.status >= 200 and not established]
        acks = [m for m in self.messages if m.method == "ACK"]
        self.answer = _answer([m for m in finals if m.status < 300], acks)
        latest = max((m.transaction[1] for m in invites), default=0)
        shown = _ack_of_unseen_answer(invites, finals, acks) or self.answer
        self.answered = self.start if established else shown.time if shown else None
        # The media of a call that was already up may be older than its first message.
        self.media_start = min(traffic.start, self.start) if established else self.start
        refusals = [m for m in finals if m.transaction[1] == latest and self.answered is None]
        self.refusal = refusals[-1] if refusals else None
        # A fork that answered too late gets a BYE of its own, which does not end the call.
        winner = self.answer.message.recipient.tag if self.answer else None
        byes = (m for m in self.messages if m.method == "BYE")
        self.bye = next((m for m in byes if not winner or winner in _tags(m)), None)
        self.ending = self.refusal or self.bye
        self.end = self.ending.time if self.ending else traffic.end
        self.bodies = [
            Body(self.sender_of(m), m, m.description)
            for m in self.messages
            if m.description and m.description.media and m.status < 300
        ]
        self.checks: dict[str, list[CapturedExchange]] = {side: [] for side in SIDES}
        self.servers: dict[str, list[CapturedExchange]] = {side: [] for side in SIDES}
        self.flows: dict[str, list[CapturedFlow]] = {side: [] for side in SIDES}
        self.tracks: dict[str, list[Track]] = {side: [] for side in SIDES}
        self.bounced: list[Track] = []  # the ICMP errors for its SIP
        self.unnamed_host: str | None = None

    @property
    def outcome(self) -> str:
        if self.answered is not None:
            return "answered"
        return self.refusal.label if self.refusal else "unanswered"

    @property
    def numbers(self) -> list[str | None]:
        """The users in From and To, and the one that was dialled."""
        message = self.first.message
        dialled = [message.uri.user] if isinstance(message, Request) else []
        return [message.sender.uri.user, message.recipient.uri.user, *dialled]

    @property
    def pairs(self) -> list[CapturedExchange]:
        return self.checks[CALLER] + self.checks[CALLEE]

    @property
    def two_way(self) -> bool:
        return all(self.flows.values())

    @cached_property
    def one_sided(self) -> bool:
        """Whether its messages all go one way, although they show that others came back."""
        if not any(
            m.status or (m.method in ("ACK", "PRACK") and not self.joined) for m in self.messages
        ):
            return False
        sources = {m.packet.source[0] for m in self.messages}
        destinations = {m.packet.destination[0] for m in self.messages}
        # A proxy gets and sends the messages of both sides, so there only the hosts tell.
        one_way = 1 in (len(sources), len(destinations)) and not sources & destinations
        return one_way or len({self.sender_of(m) for m in self.messages}) == 1

    @cached_property
    def encryption(self) -> str | None:
        """Where the keys of its audio came from, if it was encrypted at the end."""
        if any(t.kind == ZRTP and t.keyed for tracks in self.tracks.values() for t in tracks):
            return "ZRTP"
        if not (summary := self.summary):
            return None
        return summary.encryption or ("SRTP" if "SAVP" in summary.protocol.upper() else None)

    @cached_property
    def summary(self) -> StreamSummary | None:
        """The last answer that took the stream."""
        answers = [r.answer for r in self.rounds if r.answer and r.answer.media.port]
        return summarise(answers[-1].sdp, answers[-1].media) if answers else None

    @cached_property
    def rounds(self) -> list[Round]:
        """The offers with their answers. If the call forked, only those of the fork that won."""
        winner = self.answer and self.answer.message.recipient.tag
        rounds: dict[object, Round] = {}
        for body in self.bodies:
            tags = _tags(body.sip)
            if winner and all(tags) and winner not in tags:
                continue
            found = rounds.get(body.sip.transaction)
            if body.sip.method == "PRACK" and not found:  # RFC 3262 §5
                found = next((r for r in rounds.values() if r.offer.sip.status), None)
            if found is None:
                rounds[body.sip.transaction] = Round(body)
            elif found.answer is None and body.side != found.offer.side:
                found.answer = body
        return list(rounds.values())

    @cached_property
    def agreed(self) -> list[dict[str, Body]]:
        """For each offer that was answered, the SDP of each side, the offer first."""
        return [{r.offer.side: r.offer, r.answer.side: r.answer} for r in self.rounds if r.answer]

    def is_audio(self, sent: CapturedFlow | Track) -> bool:
        """Whether packets may belong to the audio, as no other stream alone has their address."""
        return not {sent.source, sent.destination} & self._not_audio

    @cached_property
    def _not_audio(self) -> set[Address]:
        named: dict[bool, set[Address]] = {True: set(), False: set()}
        for body in self.bodies:
            for media in body.sdp.media:
                named[media.kind == "audio"] |= addresses_of(body.sdp, media)
                named[media.kind == "audio"] |= rtcp_addresses_of(body.sdp, media)
        return named[False] - named[True]

    def sender_of(self, sip: Sip) -> str:
        return CALLER if self._from_caller(sip) != bool(sip.status) else CALLEE

    def requester_of(self, sip: Sip) -> str:
        """The side that began the message's transaction."""
        return CALLER if self._from_caller(sip) else CALLEE

    def _from_caller(self, sip: Sip) -> bool:
        return sip.message.sender.tag == self.first.message.sender.tag


def _tags(sip: Sip) -> tuple[str | None, str | None]:
    return sip.message.sender.tag, sip.message.recipient.tag


def _answer(successes: list[Sip], acks: list[Sip]) -> Sip | None:
    """The first 2xx that was acknowledged, as a proxy may change the tag, or else the first."""
    acknowledged = {_tags(ack) for ack in acks}
    return min(successes, key=lambda sip: _tags(sip) not in acknowledged, default=None)


def _ack_of_unseen_answer(invites: list[Sip], finals: list[Sip], acks: list[Sip]) -> Sip | None:
    """RFC 3261 §17.1.1.3: only the ACK for a 2xx has another branch than its INVITE."""
    tries = [m for m in invites if not m.message.recipient.tag] or invites[:1]
    last = max(tries, key=lambda sip: sip.transaction[1]).transaction if tries else None
    if any(final.transaction == last for final in finals):
        return None
    branches = {invite.message.via.branch for invite in invites}
    fresh = (a for a in acks if a.transaction == last and a.message.via.branch not in branches)
    return next(fresh, None)
