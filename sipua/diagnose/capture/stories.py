"""Finds the calls that are one story: the two legs of a B2BUA, and the calls of a transfer."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from urllib.parse import unquote

from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.capture.owners import TOGETHER
from sipua.judge.refusals import CHALLENGES

TRANSFER_DUE = 10  # seconds after a REFER in which its INVITE is expected
PASSED_ON = 0.2  # seconds in which a B2BUA repeats on one leg what happened on the other
MAX_NEIGHBOURS = 50  # earlier calls that are looked at for a call's other leg
_USER = re.compile(r"(?i)(?:sips?|tel):([^@;>?]+)")


def links_between(calls: Sequence[CapturedCall]) -> dict[str, dict[str, str]]:
    """For each Call-ID, those of its related calls, each with "leg" or "transfer".

    The calls must be in the order of their start.
    """
    links: dict[str, dict[str, str]] = defaultdict(dict)
    known = {call.id for call in calls}
    for relation, pairs in (("leg", _legs(calls)), ("transfer", _transfers(calls))):
        for a, b in pairs:
            if a != b and b in known:
                links[a][b] = links[b][a] = relation
    return dict(links)


def _users(call: CapturedCall) -> tuple[str | None, str | None]:
    return call.first.message.sender.uri.user, call.first.message.recipient.uri.user


def _legs(calls: Sequence[CapturedCall]) -> Iterator[tuple[str, str]]:
    """A second leg begins while the first waits for its answer, and is most like it."""
    fresh = [call for call in calls if not call.joined]
    waits = [min(_last_try(call) + TOGETHER, call.answered or call.end) for call in fresh]
    taken: set[str] = set()
    for index, second in enumerate(fresh):
        earlier = range(max(0, index - MAX_NEIGHBOURS), index)
        recent = [fresh[n] for n in earlier if second.start <= waits[n]]
        scores = {first.id: score for first in recent if (score := _likeness(first, second))}
        if scores:
            best = max(scores, key=lambda call_id: (scores[call_id], call_id not in taken))
            taken.add(best)
            yield best, second.id


def _last_try(call: CapturedCall) -> float:
    """The latest time at which its INVITE may have been sent, after any challenge."""
    challenges = (m.time for m in call.messages if m.status in CHALLENGES and m.method == "INVITE")
    return max(challenges, default=call.start) + call.resolution


def _likeness(first: CapturedCall, second: CapturedCall) -> int:
    """How sure it is that `second` carries `first` onward, or 0 if it does not."""
    into, out = first.first.packet, second.first.packet
    if into.source == out.source or into.destination == out.destination:
        return 0
    same = sum(bool(a) and a == b for a, b in zip(_users(first), _users(second), strict=True))
    if into.destination[0] == out.source[0] and (same or _in_step(first, second)):
        return same + 1 + _in_step(first, second)
    # A border controller sends from another address, so then both users must be the same.
    hosts = {into.source[0], into.destination[0]}
    return int(same == 2 and not hosts & {out.source[0], out.destination[0]})


def _in_step(first: CapturedCall, second: CapturedCall) -> bool:
    """Whether the second's answer or refusal was passed straight on, and both ended together."""
    if not first.ending or not second.ending or abs(first.end - second.end) > PASSED_ON:
        return False
    if first.answered is None or second.answered is None:
        return first.outcome[:3] == second.outcome[:3] and first.end >= second.end
    return 0 <= first.answered - second.answered <= PASSED_ON


def _transfers(calls: Sequence[CapturedCall]) -> Iterator[tuple[str, str]]:
    by_callee: dict[str | None, list[CapturedCall]] = defaultdict(list)
    for call in calls:
        by_callee[_users(call)[1]].append(call)
    for call in calls:
        if replaces := call.first.message.get("replaces"):  # RFC 3891
            yield call.id, replaces.partition(";")[0].strip()
        for refer in (m for m in call.messages if m.method == "REFER" and not m.status):
            target = unquote(refer.message.get("refer-to") or "")
            if replaced := re.search(r"(?i)[?&]replaces=([^;>&]+)", target):
                yield call.id, replaced[1]
            if user := _USER.search(target):
                after = (c for c in by_callee[user[1]] if 0 <= c.start - refer.time <= TRANSFER_DUE)
                yield from ((call.id, other.id) for other in islice(after, 1))
