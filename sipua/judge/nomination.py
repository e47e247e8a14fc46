"""Findings about ICE that found a path, but was not concluded. `ice` explains its own failures."""

from collections.abc import Iterator

from ice.address import format_address
from sipua.events import Finding
from sipua.judge.facts import CallFacts
from sipua.judge.measures import CHECKS_DUE

NOMINATION_DUE = 5.0


def judge_nomination(facts: CallFacts) -> Iterator[Finding]:
    """The finding for a nomination or a final offer that never came."""
    if not (ice := facts.ice):
        return
    if not ice.nominated and (waited := facts.end - ice.worked) >= NOMINATION_DUE:
        evidence = (
            "No check claims the controlling role, so each side waits for the other"
            if ice.both_controlled
            else f"No check with USE-CANDIDATE was answered in {waited:.0f} s"
        )
        words = (
            f"Checks worked, but no pair was nominated. {evidence}. The offerer, or the full agent "
            "facing a lite one, must control and nominate (RFC 8445 §6.1.1)."
        )
        two_way = all(side.audio for side in facts.sides.values())
        may_come = facts.ongoing and waited < CHECKS_DUE
        yield Finding("warning" if two_way or may_come else "error", "not-nominated", words)
    if pair := ice.unannounced:
        words = (
            f"ICE chose {format_address(pair.source)} to {format_address(pair.destination)}, "
            f"which is not what c= and m= say, and no further offer came from the {pair.side}. "
            "Proxies and recorders that read the SDP then have the wrong addresses. Have it send "
            "an UPDATE or re-INVITE."
        )
        yield Finding("note" if pair.optional else "warning", "no-final-offer", words)
