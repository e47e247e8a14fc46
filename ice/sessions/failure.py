"""Why a session found no path, from what it saw."""

from dataclasses import dataclass

from ice.address import family
from ice.candidate import RELAY, SRFLX, Candidate
from ice.checks.pair import Pair

# The path worked once, so a restart is likely to find another.
RECOVERABLE = ("consent-lost", "path-lost")


@dataclass(frozen=True, slots=True)
class IceFailure:
    cause: str
    explanation: str


@dataclass(frozen=True, slots=True)
class Evidence:
    """What a session knows when it gives up."""

    local: list[Candidate]
    remote: list[Candidate]
    pairs: list[Pair]
    server_problems: list[tuple[str, str]]
    refused_checks: int
    lite: bool
    udp_silent: int  # servers that were asked on UDP, if none of them answered
    left_out: int  # pairs that `max_pairs` kept from being checked


def explain(seen: Evidence) -> IceFailure:
    """Choose the likeliest cause of a failure, trying the most specific ones first."""
    heard = any(pair.heard for pair in seen.pairs)
    if seen.lite and heard:
        return IceFailure("not-nominated", "The peer's checks arrived, but it nominated no pair.")
    ours_refused = any(pair.refusal.startswith(("401", "431")) for pair in seen.pairs)
    if ours_refused or (seen.refused_checks and not heard):
        return IceFailure(
            "ice-credentials",
            "Checks got through but were refused for their ice-ufrag or ice-pwd. "
            "Something between the two agents may have changed the SDP.",
        )
    if not seen.remote and not heard:
        return IceFailure("no-candidates", "The peer gave no usable candidate, and sent no check.")
    ours, theirs = ({family(c.address) for c in side} for side in (seen.local, seen.remote))
    if ours and theirs and not ours & theirs:
        return IceFailure(
            "no-common-family",
            f"We have only IPv{min(ours)} candidates, and the peer only IPv{min(theirs)}.",
        )
    silence = _silence(seen, heard)
    if seen.udp_silent > 1 and not heard:
        return IceFailure(
            "udp-blocked",
            f"{silence}, and none of our {seen.udp_silent} servers answered on UDP, so it is "
            "probably blocked here. Configure a TURN server that takes TCP or TLS.",
        )
    if seen.server_problems:
        words = "; ".join(words for _, words in seen.server_problems)
        return IceFailure(seen.server_problems[0][0], f"{silence}, and {words}.")
    kinds = {candidate.type for candidate in seen.local + seen.remote}
    if RELAY in kinds or seen.lite:
        words = f"{silence}. A firewall on either side may be dropping them."
        if seen.left_out:
            words += f" Or the path is among the {seen.left_out} pairs that ice.max_pairs left out."
        return IceFailure("no-path", words)
    if not heard and seen.pairs and all(map(_behind_nat, (seen.local, seen.remote))):
        return IceFailure(
            "symmetric-nats",
            f"{silence}, though UDP gets out through the NATs of both sides. So at least one NAT "
            "is probably symmetric, and neither side has a relay: configure a TURN server.",
        )
    advice = "a TURN server" if SRFLX in kinds else "a STUN server, or better a TURN server"
    return IceFailure(
        "no-relay",
        f"{silence}, and neither side has a relay. If a NAT or firewall is between them, "
        f"configure {advice}.",
    )


def _behind_nat(candidates: list[Candidate]) -> bool:
    return any(c.type == SRFLX and c.address != c.related_address for c in candidates)


def _silence(seen: Evidence, heard: bool) -> str:
    if seen.lite:
        return "None of the peer's checks arrived"
    if not seen.pairs:
        return "None of the peer's candidates can be reached from ours"
    if heard:
        return "The peer's checks arrived, but ours got no answer"
    return f"No check was answered on any of {len(seen.pairs)} pairs"
