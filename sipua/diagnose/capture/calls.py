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
from sipua.diagnose.capture.traffic import Sip, Traffic, addresses_of

CALLER, CALLEE = SIDES = "caller", "callee"
OTHER = {CALLER: CALLEE, CALLEE: CALLER}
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

    @property
    def default(self) -> Address | None:
        return self.sdp.destination_of(self.media)


@dataclass(slots=True)
class Round:
    """An offer and its answer, each as first seen."""

    offer: Body
    answer: Body | None = None


class CapturedCall:
    """The SIP messages of one Call-ID, and the STUN and RTP that belong to that call.

    `checks` (ICE checks), `servers` (requests to STUN and TURN servers) and `flows` (RTP) are keyed
    by the side that sent them.
    """

    def __init__(self, call_id: str, messages: list[Sip], capture_end: float) -> None:
        self.id = call_id
        self.messages = sorted(messages, key=lambda sip: sip.time)
        self.first = self.messages[0]
        self.start = self.first.time
        invites = [m for m in self.messages if m.method == "INVITE" and self._from_caller(m)]
        finals = [m for m in invites if m.status >= 200]
        self.answer = next((m for m in finals if m.status < 300), None)
        latest = max((m.transaction[1] for m in invites), default=0)
        refusals = [m for m in finals if m.transaction[1] == latest and not self.answer]
        self.refusal = refusals[-1] if refusals else None
        self.ending = self.refusal or next((m for m in self.messages if m.method == "BYE"), None)
        self.end = self.ending.time if self.ending else capture_end
        self.bodies = [
            Body(self.sender_of(m), m, m.description)
            for m in self.messages
            if m.description and m.description.media and m.status < 300
        ]
        self.checks: dict[str, list[CapturedExchange]] = {side: [] for side in SIDES}
        self.servers: dict[str, list[CapturedExchange]] = {side: [] for side in SIDES}
        self.flows: dict[str, list[CapturedFlow]] = {side: [] for side in SIDES}

    @property
    def outcome(self) -> str:
        return "answered" if self.answer else self.refusal.label if self.refusal else "unanswered"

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
            tags = body.sip.message.sender.tag, body.sip.message.recipient.tag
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

    def sender_of(self, sip: Sip) -> str:
        return CALLER if self._from_caller(sip) != bool(sip.status) else CALLEE

    def _from_caller(self, sip: Sip) -> bool:
        return sip.message.sender.tag == self.first.message.sender.tag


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
            self._longest = max(self._longest, call.end - call.start)

    def at(self, time: float, lead: float) -> list[Claim]:
        """The latest calls that are in progress at `time`, or begin within `lead` seconds of it."""
        found, earliest = [], time - self._longest - 1
        for index in reversed(range(bisect_right(self._claims, time + lead, key=_start))):
            call, side = self._claims[index]
            if call.start < earliest:
                break
            if time <= call.end + 0.1:
                found.append((call, side))
                earliest = max(earliest, call.start - TOGETHER)
        return found[::-1]


def _start(claim: Claim) -> float:
    return claim[0].start


class _Owners:
    """Finds the call that a packet belongs to, by the addresses and ufrags of the calls.

    Ports are reused, so a claim counts only while its call lasts, and the latest call wins.
    """

    def __init__(self) -> None:
        self._claims: dict[object, _Claims] = defaultdict(_Claims)

    def claim(self, key: object, call: CapturedCall, side: str) -> None:
        self._claims[key].add(call, side)

    def sender(
        self, time: float, source: object, destination: object, lead: float = 0
    ) -> list[Claim]:
        """The calls that a packet belongs to, each with the side that sent it."""
        found: dict[CapturedCall, str] = {}
        for key, sends in ((source, True), (destination, False)):
            for call, side in self._claims[key].at(time, lead) if key in self._claims else ():
                found.setdefault(call, side if sends else OTHER[side])
        latest = max((call.start for call in found), default=0)
        return [(call, side) for call, side in found.items() if call.start > latest - TOGETHER]


def calls_in(traffic: Traffic) -> list[CapturedCall]:
    """Group the SIP messages into calls, and give each call its STUN and RTP."""
    calls = [CapturedCall(i, list(seen.values()), traffic.end) for i, seen in traffic.sip.items()]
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
    for asked in (e for e in exchanges if not e.ufrags):
        # An allocation that failed, or is over TCP, has a port that no SDP names.
        keys = asked.source, asked.mapped, asked.is_turn and ("host", asked.source[0])
        matches = (owners.sender(asked.first, key, None, GATHERING) for key in keys)
        for call, side in next(filter(None, matches), []):
            call.servers[side].append(asked)
    for flow in (flow for flows in traffic.flows.values() for flow in flows.values()):
        for call, side in owners.sender(flow.first, flow.source, flow.destination):
            call.flows[side].append(flow)
    return sorted(calls, key=lambda call: call.start)


def _claim_described(call: CapturedCall, owners: _Owners) -> None:
    for body in call.bodies:
        for media in body.sdp.media:
            for address in addresses_of(body.sdp, media):
                owners.claim(address, call, body.side)
            for candidate in (c for c in media.candidates if c.type == "host"):
                owners.claim(("host", candidate.address), call, body.side)
            if ice := body.sdp.ice_of(media):
                owners.claim(ice.credentials.ufrag, call, body.side)
