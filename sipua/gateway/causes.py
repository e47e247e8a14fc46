"""Translates the end of one side's call into a SIP status and Q.850 cause for the other."""

from dataclasses import dataclass

from sipua.events import Ended

NORMAL_CLEARING = 16
TIMER_EXPIRED = 102
_INTERWORKING = 127
_CAUSES = {  # RFC 3398 §8.2.6.1
    1: (404, 485, 604),
    17: (486, 600),
    18: (480,),
    21: (401, 402, 403, 407, 603),
    22: (410,),
    25: (482, 483),
    28: (484,),
    38: (502,),
    41: (400, 481, 500, 503),
    63: (405,),
    65: (488, 606),
    79: (406, 415, 501),
    TIMER_EXPIRED: (408, 504),
}
# These statuses describe the callee. Others describe the trunk, and would mislead the caller:
# it would answer a 401, or take a 503 to mean that this gateway is down.
_PASSED_ON = (403, 404, 408, 410, 480, 484, 485, 486, 488, 600, 603, 604, 606)


@dataclass(frozen=True)
class Refusal:
    """Why the gateway rejects a call: the SIP status, the Q.850 cause, and words for people."""

    status: int
    q850: int
    explanation: str


def refusal_for(ended: Ended) -> Refusal:
    """The rejection to send to the caller, given how the call to the callee ended."""
    if ended.reason == "unreachable":
        return Refusal(502, 38, ended.explanation)
    if ended.q850 == TIMER_EXPIRED and ended.reason == "cancelled":
        return Refusal(408, TIMER_EXPIRED, "gateway.max_duration ran out before an answer")
    status = ended.status or 502
    if status == 200:  # it was answered, but with SDP that we cannot use, or ended at once
        status = 488 if ended.failed else 480
    usual = next((cause for cause, codes in _CAUSES.items() if status in codes), _INTERWORKING)
    passed_on = status if status in _PASSED_ON else 502
    return Refusal(passed_on, _valid(ended.q850) or usual, ended.explanation)


def clearing_cause(ended: Ended) -> int:
    """The Q.850 cause with which to hang up the other side, once this side has ended."""
    return _valid(ended.q850) or (41 if ended.failed else NORMAL_CLEARING)


def is_trunk_fault(ended: Ended) -> bool:
    """Whether the trunk itself failed, rather than the callee, so that another is worth trying."""
    status = ended.status or 500
    return ended.reason in ("unreachable", "unauthorized") or 500 <= status < 600


def _valid(cause: int | None) -> int | None:
    return cause if cause is not None and 1 <= cause <= 127 else None
