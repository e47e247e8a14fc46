"""Why a captured call went wrong. Each verdict gives the cause, the evidence and what to change."""

from collections.abc import Sequence

from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.causes.connectivity import judge_connectivity
from sipua.diagnose.causes.media import judge_media
from sipua.diagnose.causes.offers import judge_offers
from sipua.diagnose.causes.signalling import judge_signalling
from sipua.events import Finding

_ORDER = "error", "warning", "note"


def judge(call: CapturedCall, known: Sequence[Finding] = ()) -> list[Finding]:
    """All findings about a call, the most severe first.

    Those that are `known` already come before them, and replace any that has the same code.
    """
    judges = judge_signalling, judge_offers, judge_connectivity, judge_media
    codes = {verdict.code for verdict in known}
    found = dict.fromkeys(v for each in judges for v in each(call) if v.code not in codes)
    return [*known, *sorted(found, key=lambda verdict: _ORDER.index(verdict.severity))]
