"""How the failure of one side is told to the other: a status and a Q.850 cause."""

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
# These say something of the callee. Others are about the hop, and would mislead the caller:
# it would answer a 401, or take a 503 to mean that this gateway is down.
_OF_THE_CALLEE = (403, 404, 408, 410, 480, 484, 485, 486, 488, 600, 603, 604, 606)


@dataclass(frozen=True)
class Refusal:
    status: int
    q850: int
    explanation: str


def refusal_for(ended: Ended) -> Refusal:
    if ended.reason == "unreachable":
        return Refusal(502, 38, ended.explanation)
    if ended.q850 == TIMER_EXPIRED and ended.reason == "cancelled":
        return Refusal(408, TIMER_EXPIRED, "gateway.max_duration ran out before an answer")
    status = ended.status or 502
    if status == 200:  # but with SDP that we cannot use, or it was over at once
        status = 488 if ended.failed else 480
    usual = next((cause for cause, codes in _CAUSES.items() if status in codes), _INTERWORKING)
    passed_on = status if status in _OF_THE_CALLEE else 502
    return Refusal(passed_on, _valid(ended.q850) or usual, ended.explanation)


def clearing_cause(ended: Ended) -> int:
    """For the other side, when this one has hung up or been lost."""
    return _valid(ended.q850) or (41 if ended.failed else NORMAL_CLEARING)


def is_trunk_fault(ended: Ended) -> bool:
    """Whether another trunk may do better."""
    status = ended.status or 500
    return ended.reason in ("unreachable", "unauthorized") or 500 <= status < 600


def _valid(cause: int | None) -> int | None:
    return cause if cause is not None and 1 <= cause <= 127 else None
