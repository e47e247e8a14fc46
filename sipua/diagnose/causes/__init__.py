"""Why a captured call went wrong. Each verdict gives the cause, the evidence and what to change."""

from collections.abc import Sequence

from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.causes.connectivity import judge_connectivity
from sipua.diagnose.causes.offers import judge_offers
from sipua.diagnose.causes.signalling import judge_signalling
from sipua.events import Finding
from sipua.judge.facts import CallFacts
from sipua.judge.rules import judge_facts

_ORDER = "error", "warning", "note"


def judge(call: CapturedCall, facts: CallFacts, known: Sequence[Finding] = ()) -> list[Finding]:
    """All findings about a call, the most severe first.

    Those that are `known` already come before them, and replace any that has the same code.
    """
    judges = judge_signalling, judge_offers, judge_connectivity
    verdicts = [*(v for each in judges for v in each(call)), *judge_facts(facts)]
    codes = {verdict.code for verdict in known}
    found = dict.fromkeys(verdict for verdict in verdicts if verdict.code not in codes)
    return [*known, *sorted(found, key=lambda verdict: _ORDER.index(verdict.severity))]
