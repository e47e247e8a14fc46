"""What a capture holds besides calls: registrations, and media with no SIP."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from ice.address import Address
from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.capture.exchanges import CapturedExchange
from sipua.diagnose.capture.facts import (
    dtls_of,
    requests_in,
    sent_request,
    side_facts,
    transactions_in,
    unseen_request,
)
from sipua.diagnose.capture.flows import CapturedFlow
from sipua.diagnose.capture.tracks import ICMP, Track
from sipua.diagnose.capture.traffic import Sip, Traffic
from sipua.judge.facts import CALLEE, CALLER, SIDES, CallFacts, Promise, SentRequest
from sipua.judge.refusals import CHALLENGES

MIN_PACKETS = 5  # with fewer and no SDP, a flow may be some other protocol


@dataclass(frozen=True, slots=True)
class CapturedRegistration:
    """The REGISTERs that one host sent for one user, in order.

    It is `removed` if the last one asked for that.
    """

    user: str
    host: str
    attempts: list[SentRequest] = field(default_factory=list)
    removed: bool = False

    @property
    def outcome(self) -> str:
        """The latest final response, or for a success "registered" or "unregistered"."""
        reply = next((a.reply for a in reversed(self.attempts) if a.reply), None)
        if not reply or (reply.status in CHALLENGES and not self.attempts[-1].reply):
            return "unanswered"
        if reply.status < 300:
            return "unregistered" if self.removed else "registered"
        return f"{reply.status} {reply.phrase}"


def registrations_in(traffic: Traffic) -> list[CapturedRegistration]:
    """Group the REGISTERs by user and host, as a phone may use a new Call-ID for each."""
    bounced: dict[tuple[Address, Address], list[Track]] = defaultdict(list)
    for track in (track for track in traffic.tracks.others if track.kind == ICMP):
        bounced[track.source, track.destination].append(track)
    found: dict[tuple[str, str], list[tuple[Sip, SentRequest]]] = defaultdict(list)
    for seen in traffic.registers.values():
        host = ""  # later requests may be seen only past a proxy, as when IPsec hides the first hop
        for request, group in requests_in(seen.values()):
            packet, sent = request.packet, sent_request(CALLER, request, group)
            for track in bounced.get((packet.source, packet.destination), ()):
                if track.first <= request.last + 1 and track.last >= request.time:
                    sent = replace(sent, bounced=track.reason)
            host = host or packet.source[0]
            found[str(request.message.recipient.uri.bare), host].append((request, sent))
        for group in transactions_in(seen.values()):
            last = group[-1]
            if last.status // 100 == 2 and all(sip.status for sip in group):
                key = str(last.message.recipient.uri.bare), host or last.packet.destination[0]
                if key in found:
                    found[key].append((last, unseen_request(CALLER, last)))
    for attempts in found.values():
        attempts.sort(key=lambda attempt: attempt[0].time)
    return [
        CapturedRegistration(*key, [sent for _, sent in attempts], _removes(attempts[-1][0]))
        for key, attempts in found.items()
    ]


def _removes(register: Sip) -> bool:
    expiries = re.findall(
        r"(?i);\s*expires\s*=\s*(\d+)", " ".join(register.message.get_all("contact"))
    )
    return set(expiries or [register.message.get("expires")]) == {"0"}


@dataclass(slots=True)
class BareMedia:
    """The RTP and ICE checks between two hosts that belong to no call in the capture.

    With no SIP to tell, the caller is the host that was seen to send first.
    """

    opener: Address
    peer: Address
    flows: dict[str, list[CapturedFlow]] = field(default_factory=lambda: {s: [] for s in SIDES})
    tracks: dict[str, list[Track]] = field(default_factory=lambda: {s: [] for s in SIDES})
    checks: dict[str, list[CapturedExchange]] = field(
        default_factory=lambda: {s: [] for s in SIDES}
    )

    @property
    def pairs(self) -> list[CapturedExchange]:
        return self.checks[CALLER] + self.checks[CALLEE]

    @property
    def facts(self) -> CallFacts:
        """The facts, on the guess that both sides were to send for as long as anything is seen."""
        seen: list[CapturedFlow | Track] = [f for side in SIDES for f in self.flows[side]]
        seen += [track for side in SIDES for track in self.tracks[side]]
        times = [t for x in seen for t in (x.first, x.last)] + [p.first for p in self.pairs]
        start, end = min(times), max(times)
        sides = {
            side: side_facts([Promise(start, end)], self.flows[side], self.tracks[side])
            for side in SIDES
        }
        dtls, ice = dtls_of(self.tracks), bool(self.pairs)
        return CallFacts(start, end, sides, start, dtls=dtls, uses_ice=ice, signalled=False)


def bare_media_in(traffic: Traffic, calls: Sequence[CapturedCall]) -> list[BareMedia]:
    """Group what no call owns: by ICE's ufrags, else by its two addresses."""
    found: dict[object, BareMedia] = {}
    ends: dict[tuple[Address, Address], tuple[BareMedia, str]] = {}
    owned = {id(x) for call in calls for x in _media_of(call)}
    openers: dict[object, str] = {}
    for check in (e for e in traffic.exchanges.all.values() if e.ufrags and id(e) not in owned):
        key = frozenset(check.ufrags)
        media = found.setdefault(key, BareMedia(check.source, check.destination))
        ours = openers.setdefault(key, check.ufrags[1]) == check.ufrags[1]
        side, other = SIDES if ours else SIDES[::-1]
        media.checks[side].append(check)
        ends[check.source, check.destination] = media, side
        ends[check.destination, check.source] = media, other
    flows = [f for f in traffic.tracks.flows if id(f) not in owned and f.packets >= MIN_PACKETS]
    paths = {(flow.source, flow.destination) for flow in flows}
    # Some devices send from another port than they receive on.
    lone = {(a[0], b[0]): (a, b) for a, b in paths if (b, a) not in paths}
    for flow in flows:
        a, b = path = flow.source, flow.destination
        if path not in ends:
            media = found[path] = BareMedia(a, b)
            ends[path], ends[b, a] = (media, CALLER), (media, CALLEE)
            if a[0] != b[0] and lone.get((a[0], b[0])) == path and (back := lone.get((b[0], a[0]))):
                ends.setdefault(back, (media, CALLEE))
        media, side = ends[path]
        media.flows[side].append(flow)
    for track in (track for track in traffic.tracks.others if id(track) not in owned):
        a, b = track.source, track.destination
        if end := ends.get((a, b)) or ends.get(((a[0], a[1] - 1), (b[0], b[1] - 1))):
            end[0].tracks[end[1]].append(track)
    return list(found.values())


def _media_of(call: CapturedCall) -> Iterator[object]:
    for side in SIDES:
        yield from (*call.flows[side], *call.tracks[side], *call.checks[side])
