"""Writing scenarios for `sipua probe`, which docs/scenarios.md explains.

The built-in scenarios, in `peer/` and `server/`, are written with the same names.
"""

from sipua.ear import Heard
from sipua.probe.party import TrialParty
from sipua.probe.result import FailedError, SkippedError
from sipua.probe.scenarios import scenario
from sipua.probe.trial import Trial
from sipua.probe.wire import WireMessage

__all__ = ["FailedError", "Heard", "SkippedError", "Trial", "TrialParty", "WireMessage", "scenario"]
