"""Translates the end of one side's call for the other side, and refusals for the operator."""

from dataclasses import dataclass, replace

from sipua.events import Ended, Error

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
# The keys of the trunks' agent, as the operator knows them. None is one that cannot be set.
_TRUNK_KEYS = {
    "account.accept_from": "gateway.trunk.accept_from",
    "sip.accept_from": "gateway.trunk.accept_from",
    "media.codecs": "gateway.codecs",
    "media.srtp": "gateway.trunk.srtp",
    "ice.mode": None,
    "user": None,
}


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


def in_gateway_terms(error: Error, *, from_trunks: bool) -> Error:
    """An agent's report of a request that it has refused, with the gateway's key for that."""
    words, key = error.message.removesuffix(f" (see the key {error.key})"), error.key
    if error.cause == "transfers-off":
        key = "gateway.transfers" if error.method == "REFER" and not from_trunks else None
        words += "" if key else " for a trunk" if from_trunks else " for an INVITE with Replaces"
    elif from_trunks and key:
        key = _TRUNK_KEYS.get(key, key)
    return replace(error, message=f"{words} (see the key {key})" if key else words, key=key)


def _valid(cause: int | None) -> int | None:
    return cause if cause is not None and 1 <= cause <= 127 else None
