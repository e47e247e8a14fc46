"""Loss and jitter over time, as inline SVG."""

from collections.abc import Callable

from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.capture.flows import Slice

_LEFT, _TOP, _WIDTH, _HEIGHT = 40, 10, 420, 120


def plots(call: CapturedCall) -> str:
    loss = _plot(call, "Loss, %", lambda part: part.loss_percent)
    return f'<div class="plots">{loss}{_plot(call, "Jitter, ms", lambda part: part.jitter)}</div>'


def _plot(call: CapturedCall, title: str, value: Callable[[Slice], float]) -> str:
    series = [
        (side, [(f.first - call.start + n * f.step, value(s)) for n, s in sorted(f.slices.items())])
        for side, flows in call.flows.items()
        for f in flows
    ]
    span = max(1.0, *(x for _, points in series for x, _ in points))
    top = 2 * (int(max(y for _, points in series for _, y in points) / 2) + 1)
    parts = []
    for share in (0, 0.5, 1):
        x, y = _LEFT + share * _WIDTH, _TOP + (1 - share) * _HEIGHT
        parts.append(
            f'<path class="grid" d="M{_LEFT} {y}h{_WIDTH}"/>'
            f'<text x="{_LEFT - 6}" y="{y + 4}" text-anchor="end">{share * top:g}</text>'
            f'<text x="{x}" y="{_TOP + _HEIGHT + 18}" text-anchor="middle">'
            f"{share * span:.1f} s</text>"
        )
    for side, points in series:
        line = " ".join(
            f"{_LEFT + x / span * _WIDTH:.1f},{_TOP + (1 - y / top) * _HEIGHT:.1f}"
            for x, y in points
        )
        parts.append(f'<polyline class="{side}" points="{line}"/>')
    return (
        f'<figure><figcaption>{title} <span class="caller">from the caller</span>'
        f'<span class="callee">from the callee</span></figcaption>'
        f'<svg viewBox="0 0 490 155" role="img" aria-label="{title}">{"".join(parts)}</svg>'
        "</figure>"
    )
