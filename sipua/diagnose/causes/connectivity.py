"""Findings from a captured call's STUN and TURN requests and its ICE checks."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ice.address import Address, family, format_address, is_private, parse_ip
from ice.candidate import RELAY, SRFLX, Candidate
from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.capture.exchanges import CapturedExchange
from sipua.events import Finding
from sipua.judge.facts import OTHER, SIDES

# Seconds before a lack of answers means anything. baresip spends over 2 on a dead pair.
PATIENCE = 5
# The same with a relay, in a call that has not ended. baresip can take 18 s to get to its relay.
RELAY_PATIENCE = 25


def judge_connectivity(call: CapturedCall) -> Iterator[Finding]:
    servers = [verdict for side in SIDES for verdict in _servers(call, side)]
    with_ice = bool(call.agreed) and all(body.ice for body in call.agreed[0].values())
    works = any(pair.answered is not None for pair in call.pairs)
    failure = _failure(call) if with_ice and not works else None
    if failure and call.two_way:
        words = f"Audio flowed, but without ICE. {failure.message}"
        failure = Finding("warning", failure.code, words)
    if failure and failure.severity == "error" and failure.code in ("no-relay", "no-path"):
        yield from [replace(verdict, severity="error") for verdict in servers]
    elif failure and failure.code == "symmetric-nats":
        yield from [replace(verdict, severity=failure.severity) for verdict in servers]
    else:
        yield from servers
    if failure:
        yield failure


def judge_bare_checks(pairs: Sequence[CapturedExchange], end: float) -> Iterator[Finding]:
    """The finding for ICE checks that belong to no call, if none worked by the time `end`."""
    if not pairs or any(pair.answered is not None for pair in pairs):
        return
    sent = sum(pair.sent for pair in pairs)
    silence = f"None of {sent} checks on {len(pairs)} pairs worked"
    if refusal := next((p.refusal for p in pairs if p.refusal.startswith(("401", "431"))), ""):
        words = f"{silence}, and some were refused with {refusal}. Check ice-ufrag and ice-pwd."
        yield Finding("warning", "ice-credentials", words)
    elif sent > 2 * len(pairs) and end - min(pair.first for pair in pairs) >= PATIENCE:
        yield Finding(
            "warning", "no-path", f"{silence}. Check the firewalls, or use a TURN server."
        )
    else:
        yield Finding("note", "ice-unfinished", f"{silence}, but too few are seen to say more.")


def _servers(call: CapturedCall, side: str) -> Iterator[Finding]:
    groups: dict[tuple[Address, bool], list[CapturedExchange]] = defaultdict(list)
    for asked in call.servers[side]:
        groups[asked.destination, asked.is_turn].append(asked)
    if _udp_blocked(call, side):
        words = (
            f"UDP seems to be blocked at the {side}. Its SIP works over TCP, but no STUN request "
            "or check that it sent by UDP was answered. A server that is down would look the "
            "same. Configure TURN over TCP or TLS, or open UDP in the firewall."
        )
        yield Finding("warning", "udp-blocked", words)
    for (address, is_turn), group in groups.items():
        name, sent = "TURN" if is_turn else "STUN", sum(asked.sent for asked in group)
        server = f"The {side}'s {name} server {format_address(address)}"
        refusal = next((asked.refusal for asked in group if asked.refusal), "")
        if any(asked.answered is not None for asked in group):
            continue
        if is_turn and refusal.startswith(("401", "431", "441")):
            words = f"{server} refused its credentials with {refusal}, so it has no relay."
            yield Finding("warning", "turn-credentials", f"{words} Check the user and password.")
        elif is_turn and refusal:
            words = f"{server} gave no relay: {refusal}. Check its quotas and its log."
            yield Finding("warning", "turn-refused", words)
        elif sent > len(group) and not any(asked.heard for asked in group):
            words = (
                f"{server} answered none of {sent} requests. Check its address, that it runs, "
                "and the firewalls between."
            )
            yield Finding("warning", f"{name.lower()}-unreachable", words)


def _udp_blocked(call: CapturedCall, side: str) -> bool:
    asked = [e for e in call.servers[side] if not e.tcp]
    hosts = {e.source[0] for e in asked}
    own = [m.packet for m in call.messages if m.packet.source[0] in hosts]
    return (
        bool(own)
        and all(packet.sequence is not None for packet in own)
        and any(e.sent > 1 for e in asked)
        and not any(e.heard for e in (*asked, *call.checks[side]) if not e.tcp)
    )


def _candidates(call: CapturedCall, side: str) -> list[Candidate]:
    return [c for body in call.bodies if body.side == side for c in body.media.candidates]


def _failure(call: CapturedCall) -> Finding | None:
    """Explain why no check of the call succeeded, if the capture shows it."""
    ours, theirs = (_candidates(call, side) for side in SIDES)
    a, b = ({family(c.address) for c in side} for side in (ours, theirs))
    if a and b and not a & b and all(parse_ip(c.address) for c in ours + theirs):
        words = (
            f"No pair can be formed: the caller has only IPv{min(a)} candidates, and the callee "
            f"only IPv{min(b)}. Give one of them the other family, or a TURN server with both."
        )
        return Finding("error", "no-common-family", words)
    if not call.pairs:
        return None
    if evidence := _wrong_credentials(call):
        words = (
            f"The ICE credentials are wrong. {evidence}. Look for something between the agents "
            "that changes ice-ufrag or ice-pwd."
        )
        return Finding("error", "ice-credentials", words)
    silence = f"None of {sum(p.sent for p in call.pairs)} checks on {len(call.pairs)} pairs worked"
    relays = {c.address for c in ours + theirs if c.type == RELAY}
    patience = RELAY_PATIENCE if relays and not call.ending else PATIENCE
    if call.end - min(pair.first for pair in call.pairs) < patience:
        words = f"{silence}, but the call or the capture ended too soon to say that none would."
        return Finding("note", "ice-unfinished", words)
    if all(p.relay or relays & {p.source[0], p.destination[0]} for p in call.pairs):
        words = (
            f"{silence}, but the capture has only those through the relay, and a direct pair may "
            "have worked. Capture at one of the phones to tell."
        )
        return Finding("warning", "no-path", words)
    if relays:
        words = (
            f"{silence}, although there is a relay. The capture does not show where they were "
            "dropped. Check that the TURN server's relay ports are open, and its public address."
        )
        return Finding("error", "no-path", words)
    a_nat, b_nat = (_public_addresses(side) for side in (ours, theirs))
    if a_nat and b_nat and a_nat != b_nat:
        words = (
            f"Both sides are behind NATs ({min(a_nat)} and {min(b_nat)}) that let no direct path "
            f"through, and neither has a relay. {silence}. {_symmetry(call)} Configure a TURN "
            "server on either side."
        )
        return Finding("error", "symmetric-nats", words)
    words = (
        f"{silence}, and neither side has a relay. The capture does not show whether a NAT or a "
        "firewall dropped them. Configure a TURN server, which gets through both."
    )
    return Finding("error", "no-relay", words)


def _public_addresses(candidates: list[Candidate]) -> set[str]:
    return {c.address for c in candidates if c.type == SRFLX and c.address != c.related_address}


def _symmetry(call: CapturedCall) -> str:
    """A sentence on whether the capture proves that one of the NATs is symmetric."""
    for side in SIDES:
        candidates = _candidates(call, side)
        listed, public = {c.transport_address for c in candidates}, _public_addresses(candidates)
        for source in (check.source for check in call.checks[side]):
            if source[0] in public and source not in listed and not is_private(source[0]):
                return (
                    f"The {side}'s NAT is symmetric: its checks left from "
                    f"{format_address(source)}, which is not the port that its STUN server saw."
                )
    return (
        "A symmetric NAT is the usual cause, but a strict firewall would look the same from here: "
        "a capture outside the NATs would tell them apart."
    )


def _wrong_credentials(call: CapturedCall) -> str:
    for side in SIDES:
        peers = [b.sdp.ice_of(m) for b in call.bodies if b.side != side for m in b.sdp.media]
        keys = {ice.credentials.key for ice in peers if ice}
        for check in call.checks[side]:
            if check.refusal.startswith(("401", "431")):
                return f"The {OTHER[side]} refused the {side}'s checks with {check.refusal}"
        for request in (check.request for check in call.checks[side]):
            # MS-ICE2 signs its checks differently. They are known by the attribute
            # IMPLEMENTATION-VERSION.
            if 0x8070 not in request.attributes and not any(map(request.verify, keys)):
                return f"The {side}'s checks are not signed with the {OTHER[side]}'s ice-pwd"
    return ""
