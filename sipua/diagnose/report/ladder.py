"""The ladder diagram of who sent what to whom. A SIP message in it expands to its text."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ice.address import Address
from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.capture.exchanges import CapturedExchange
from sipua.diagnose.report.escape import escape
from sipua.judge.facts import CALLER, OTHER, SIDES

MAX_ROWS = 300


class Row(NamedTuple):
    time: float
    source: str
    destination: str
    style: str
    label: str
    detail: str = ""


def ladder(call: CapturedCall) -> str:
    rows = sorted(_rows(call))
    shown = rows[:MAX_ROWS]
    ends = [_lanes(CALLER, call.first.packet.source, call.first.packet.destination)[0]]
    ends += [host for row in shown if row.detail for host in (row.source, row.destination)]
    ends += [host for row in shown for host in (row.source, row.destination)]
    return draw(rows, list(dict.fromkeys(ends)), call.start)


def draw(rows: Sequence[Row], hosts: Sequence[str], start: float) -> str:
    width = 100 / len(hosts)
    heads = "".join(f"<b>{escape(host)}</b>" for host in hosts)
    parts = [
        f'<div class="scroll"><div class="ladder" style="--lane:{width:.4f}%;'
        f'min-width:{125 * len(hosts)}px"><div class="hosts">{heads}</div>'
    ]
    for row in rows[:MAX_ROWS]:
        a, b = hosts.index(row.source), hosts.index(row.destination)
        place = f"margin-left:{(min(a, b) + 0.5) * width:.3f}%;"
        place += f"width:{abs(a - b) * width:.3f}%"
        arrow = (
            f"<time>{row.time - start:z.3f}</time>"
            f'<span class="arrow {row.style} {"left" if b < a else "right"}" style="{place}">'
            f"{escape(row.label)}</span>"
        )
        parts.append(
            f"<details><summary>{arrow}</summary><pre>{escape(row.detail)}</pre></details>"
            if row.detail
            else f'<div class="step">{arrow}</div>'
        )
    more = f"<p>{len(rows) - MAX_ROWS} more are left out.</p>" if len(rows) > MAX_ROWS else ""
    return "".join(parts) + "</div></div>" + more


def _rows(call: CapturedCall) -> Iterator[Row]:
    for sip in call.messages:
        label = sip.label[:40] + " + SDP" * bool(sip.description) + " (cut off)" * (not sip.whole)
        label += f", {sip.repeats + 1} times" if sip.repeats else ""
        style = "bad" if sip.status >= 400 and sip.status not in (401, 407, 487) else "sip"
        hosts = _lanes(call.sender_of(sip), sip.packet.source, sip.packet.destination)
        yield Row(sip.time, *hosts, style, label, f"Frame {sip.packet.frame}\n\n{sip.message}")
    groups: dict[tuple[str, str, str], list[CapturedExchange]] = {}
    for side in SIDES:
        for exchange in (*call.servers[side], *call.checks[side]):
            kind = "checks" if exchange.ufrags else "TURN" if exchange.is_turn else "STUN"
            asked = None if exchange.ufrags else "server"
            hosts = _lanes(side, exchange.source, exchange.destination, asked)
            groups.setdefault((*hosts, kind), []).append(exchange)
    for (source, destination, kind), group in groups.items():
        best = max(group, key=lambda e: (e.nominated is not None, e.answered is not None, e.heard))
        style = "stun" if best.answered is not None else "lost"
        yield Row(min(e.first for e in group), source, destination, style, f"{kind}: {best.fate}")
    for side in SIDES:
        for flow in call.flows[side]:
            hosts = _lanes(side, flow.source, flow.destination)
            yield Row(flow.first, *hosts, "rtp", f"RTP: {flow.packets} packets")


def _lanes(
    sender: str, source: Address, destination: Address, receiver: str | None = None
) -> tuple[str, str]:
    """Name the lanes at an arrow's two ends.

    Each host has a lane, but two parties on the same host get one each.
    """
    if source[0] != destination[0]:
        return source[0], destination[0]
    return f"{source[0]} ({sender})", f"{source[0]} ({receiver or OTHER[sender]})"
