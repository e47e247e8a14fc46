"""Who sent what to whom, in order. A SIP message unfolds to its text."""

from collections.abc import Iterator
from typing import NamedTuple

from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.capture.exchanges import Exchange
from sipua.diagnose.report.text import escape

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
    ends = [call.first.packet.source[0]]
    ends += [host for row in shown if row.detail for host in (row.source, row.destination)]
    ends += [host for row in shown for host in (row.source, row.destination)]
    hosts = list(dict.fromkeys(ends))
    width = 100 / len(hosts)
    heads = "".join(f"<b>{escape(host)}</b>" for host in hosts)
    parts = [
        f'<div class="scroll"><div class="ladder" style="--lane:{width:.4f}%;'
        f'min-width:{125 * len(hosts)}px"><div class="hosts">{heads}</div>'
    ]
    for row in shown:
        a, b = hosts.index(row.source), hosts.index(row.destination)
        place = f"margin-left:{(min(a, b) + 0.5) * width:.3f}%;"
        place += f"width:{(abs(a - b) or 0.45) * width:.3f}%"
        arrow = (
            f"<time>{row.time - call.start:.3f}</time>"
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
        hosts = sip.packet.source[0], sip.packet.destination[0]
        yield Row(sip.time, *hosts, style, label, str(sip.message))
    groups: dict[tuple[str, str, str], list[Exchange]] = {}
    for exchange in (e for by in (call.servers, call.checks) for side in by.values() for e in side):
        kind = "checks" if exchange.ufrags else "TURN" if exchange.is_turn else "STUN"
        groups.setdefault((exchange.source[0], exchange.destination[0], kind), []).append(exchange)
    for (source, destination, kind), group in groups.items():
        best = max(group, key=lambda e: (e.nominated is not None, e.answered is not None, e.heard))
        style = "stun" if best.answered is not None else "lost"
        yield Row(min(e.first for e in group), source, destination, style, f"{kind}: {best.fate}")
    for flow in (flow for flows in call.flows.values() for flow in flows):
        label = f"RTP: {flow.packets} packets"
        yield Row(flow.first, flow.source[0], flow.destination[0], "rtp", label)
