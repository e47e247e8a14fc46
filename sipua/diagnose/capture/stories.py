"""Finds the calls that are one story: the two legs of a B2BUA, and the calls of a transfer."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from urllib.parse import unquote

from sipua.diagnose.capture.calls import TOGETHER, CapturedCall

TRANSFER_DUE = 10  # seconds after a REFER in which its INVITE is expected
MAX_NEIGHBOURS = 200  # later calls that are looked at for a call's other leg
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
    """A second leg leaves the host that the first came to, before that one is answered."""
    fresh = [call for call in calls if not call.joined]
    for index in range(1, len(fresh)):
        second, best = fresh[index], None
        out = second.first.packet
        for first in (fresh[n] for n in islice(range(index - 1, -1, -1), MAX_NEIGHBOURS)):
            if second.start - first.start > TOGETHER:
                break
            into = first.first.packet
            waiting = second.start <= (first.answered or first.end)
            onward = into.destination[0] == out.source[0] and into.source != out.source
            if waiting and onward and into.destination != out.destination:
                same = sum(
                    bool(a) and a == b for a, b in zip(_users(first), _users(second), strict=True)
                )
                if same and (not best or same > best[0]):
                    best = same, first.id
        if best:
            yield best[1], second.id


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
