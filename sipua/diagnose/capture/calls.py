"""One call: its messages, its offers and answers, and the STUN and RTP that belong to it."""

from bisect import bisect_right, insort
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

from ice.address import Address
from ice.description import Description
from sdp import Media, SessionDescription
from sipua.diagnose.capture.exchanges import CapturedExchange
from sipua.diagnose.capture.flows import CapturedFlow
from sipua.diagnose.capture.tracks import ICMP, RTCP, Track
from sipua.diagnose.capture.traffic import Sip, Traffic, addresses_of, rtcp_addresses_of
from sipua.judge.facts import CALLEE, CALLER, OTHER, SIDES

# A STUN or TURN request up to this many seconds before an INVITE may belong to its call.
GATHERING = 15
# Calls that begin within this many seconds may share media, as the two legs of a B2BUA do.
TOGETHER = 2

Claim = tuple["CapturedCall", str]  # a call, and the side of it that uses an address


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
        self.answer = next((m for m in finals if m.status < 300), None)
        self.answered = self.start if established else self.answer.time if self.answer else None
        # The media of a call that was already up may be older than its first message.
        self.media_start = min(traffic.start, self.start) if established else self.start
        latest = max((m.transaction[1] for m in invites), default=0)
        refusals = [m for m in finals if m.transaction[1] == latest and not self.answer]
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
    def pairs(self) -> list[CapturedExchange]:
        return self.checks[CALLER] + self.checks[CALLEE]

    @property
    def two_way(self) -> bool:
        return all(self.flows.values())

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

    def _from_caller(self, sip: Sip) -> bool:
        return sip.message.sender.tag == self.first.message.sender.tag


def _tags(sip: Sip) -> tuple[str | None, str | None]:
    return sip.message.sender.tag, sip.message.recipient.tag


class _Claims:
    """The calls that have used one address or ufrag, sorted by their start."""

    def __init__(self) -> None:
        self._known: set[Claim] = set()
        self._claims: list[Claim] = []
        self._longest = 0.0

    def add(self, call: CapturedCall, side: str) -> None:
        if (call, side) not in self._known:
            self._known.add((call, side))
            insort(self._claims, (call, side), key=_start)
            self._longest = max(self._longest, call.end - call.media_start)

    def has(self, call: CapturedCall) -> bool:
        return any((call, side) in self._known for side in SIDES)

    def at(self, time: float, lead: float) -> list[Claim]:
        """The latest calls that are in progress at `time`, or begin within `lead` seconds of it."""
        found, earliest = [], time - self._longest - 1
        for index in reversed(range(bisect_right(self._claims, time + lead, key=_start))):
            call, side = self._claims[index]
            if call.media_start < earliest:
                break
            if time <= call.end + 0.1:
                found.append((call, side))
                earliest = max(earliest, call.media_start - TOGETHER)
        return found[::-1]


def _start(claim: Claim) -> float:
    return claim[0].media_start


class _Owners:
    """Finds the call that a packet belongs to, by the addresses and ufrags of the calls.

    Ports are reused, so a claim counts only while its call lasts, and the latest call wins.
    One that names both ends of a path comes before one that names only one.
    """

    def __init__(self) -> None:
        self._claims: dict[object, _Claims] = defaultdict(_Claims)

    def claim(self, key: object, call: CapturedCall, side: str) -> None:
        self._claims[key].add(call, side)

    def sender(
        self, time: float, source: object, destination: object, lead: float = 0
    ) -> list[Claim]:
        """The calls that a packet belongs to, each with the side that sent it."""
        ours, theirs = (
            self._claims[key].at(time, lead) if key in self._claims else []
            for key in (source, destination)
        )
        found: dict[CapturedCall, str] = {}
        for call, side in (*ours, *((call, OTHER[side]) for call, side in theirs)):
            found.setdefault(call, side)
        both = {call for call, _ in ours} & {call for call, _ in theirs}
        ranks = {call: (time <= call.end, call in both) for call in found}
        best = max(ranks.values(), default=None)
        latest = max((call.start for call in found if ranks[call] == best), default=0)
        return [
            (c, s) for c, s in found.items() if ranks[c] == best and c.start > latest - TOGETHER
        ]

    def claimed(self, key: object, call: CapturedCall) -> bool:
        return key in self._claims and self._claims[key].has(call)


def calls_in(traffic: Traffic) -> list[CapturedCall]:
    """Group the SIP messages into calls, and give each call its STUN and RTP."""
    calls = [
        CapturedCall(call_id, list(seen.values()), traffic)
        for call_id, seen in traffic.sip.items()
        # A response or an ACK with no other request is a stray.
        if any(not sip.status and sip.method != "ACK" for sip in seen.values())
    ]
    owners = _Owners()
    for call in calls:
        _claim_described(call, owners)
    exchanges = traffic.exchanges.all.values()
    for check in (e for e in exchanges if e.ufrags):
        found = owners.sender(check.first, check.ufrags[1], check.ufrags[0])
        for call, side in found:
            call.checks[side].append(check)
            owners.claim(check.source, call, side)
            owners.claim(check.destination, call, OTHER[side])
    for flow in traffic.tracks.flows:
        ends = flow.source, flow.destination
        # Early media may begin as late as just after a refusal.
        for call, side in owners.sender(flow.first, *ends) or owners.sender(flow.first - 1, *ends):
            call.flows[side].append(flow)
    for call in calls:
        _part_directions(call, owners)
    for asked in (e for e in exchanges if not e.ufrags):
        # An allocation that failed, or is over TCP, has a port that no SDP names.
        keys = asked.source, asked.mapped, asked.is_turn and ("host", asked.source[0])
        matches = (owners.sender(asked.first, key, None, GATHERING) for key in keys)
        for call, side in next(filter(None, matches), []):
            # A Binding request to the peer's media port is a keepalive, and needs no answer.
            to, peer = asked.destination, OTHER[side]
            to_peer = owners.claimed(to, call) or owners.claimed((RTCP, to), call)
            to_peer |= any(flow.destination == to for flow in call.flows[side])
            to_peer |= any(flow.source == to for flow in call.flows[peer])
            if asked.is_turn or not to_peer:
                call.servers[side].append(asked)
    _give_tracks(traffic, calls, owners)
    return sorted(calls, key=lambda call: call.start)


def _part_directions(call: CapturedCall, owners: _Owners) -> None:
    """Tell the two directions apart where a host that no SDP names sends RTP back."""
    for side in (side for side in SIDES if not call.flows[OTHER[side]]):
        flows = call.flows[side]
        out = {(f.source[0], f.destination[0]) for f in flows if owners.claimed(f.source, call)}
        named = {body.default[0] for body in call.bodies if body.default}
        back = [f for f in flows if f.source[0] not in named]
        if back := [f for f in back if (f.destination[0], f.source[0]) in out]:
            call.flows = {side: [f for f in flows if f not in back], OTHER[side]: back}
            call.flows = {each: call.flows[each] for each in SIDES}
            call.unnamed_host = back[0].source[0]
            return


def _give_tracks(traffic: Traffic, calls: list[CapturedCall], owners: _Owners) -> None:
    bounced: dict[tuple[Address, Address], list[Track]] = defaultdict(list)
    for track in traffic.tracks.others:
        ends = track.source, track.destination
        found = owners.sender(track.first, *ends)
        if track.kind == RTCP:
            found = owners.sender(track.first, (RTCP, ends[0]), (RTCP, ends[1])) or found
        for call, side in found:
            call.tracks[side].append(track)
        if track.kind == ICMP:
            bounced[ends].append(track)
    for call in calls if bounced else ():
        paths = {(m.packet.source, m.packet.destination) for m in call.messages}
        call.bounced = [track for path in paths for track in bounced.get(path, ())]


def _claim_described(call: CapturedCall, owners: _Owners) -> None:
    for body in call.bodies:
        for media in body.sdp.media:
            for address in addresses_of(body.sdp, media):
                owners.claim(address, call, body.side)
            for address in rtcp_addresses_of(body.sdp, media):
                owners.claim((RTCP, address), call, body.side)
            for candidate in (c for c in media.candidates if c.type == "host"):
                owners.claim(("host", candidate.address), call, body.side)
            if ice := body.sdp.ice_of(media):
                owners.claim(ice.credentials.ufrag, call, body.side)
