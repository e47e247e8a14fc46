"""Gives each call the STUN, RTP and ICMP that belong to it, although ports are used again."""

from bisect import bisect_right, insort
from collections import defaultdict

from ice.address import Address
from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.capture.tracks import ICMP, RTCP, Track
from sipua.diagnose.capture.traffic import Traffic, addresses_of, rtcp_addresses_of
from sipua.judge.facts import OTHER, SIDES

# A STUN or TURN request up to this many seconds before an INVITE may belong to its call.
GATHERING = 15
# Calls that begin within this many seconds may share media, as the two legs of a B2BUA do.
TOGETHER = 2

Claim = tuple[CapturedCall, str]  # a call, and the side of it that uses an address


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
    if traffic.exchanges.all or traffic.tracks.flows or traffic.tracks.others:
        _give_media(traffic, calls)
    return sorted(calls, key=lambda call: call.start)


def _give_media(traffic: Traffic, calls: list[CapturedCall]) -> None:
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


def _part_directions(call: CapturedCall, owners: _Owners) -> None:
    """Tell the two directions apart where a host that no SDP names sends RTP back."""
    for side in (side for side in SIDES if call.flows[side] and not call.flows[OTHER[side]]):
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
