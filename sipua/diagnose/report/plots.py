"""Audio, loss and jitter over time, as inline SVG."""

from collections.abc import Callable

from sipua.diagnose.capture.calls import CapturedCall
from sipua.diagnose.capture.flows import Slice
from sipua.judge.facts import SIDES, CallFacts

_LEFT, _TOP, _WIDTH, _HEIGHT = 40, 10, 420, 120


def timeline(facts: CallFacts) -> str:
    """A bar for each direction: pale where the SDP promised audio, and solid where it arrived."""
    span, left, width = max(1.0, facts.end - facts.start), 70, 880

    def bar(side: str, start: float, end: float, y: int, opacity: float) -> str:
        a, b = (min(1, max(0, (time - facts.start) / span)) * width for time in (start, end))
        return (
            f'<rect class="{side}" x="{left + a:.1f}" y="{y}" width="{max(1, b - a):.1f}" '
            f'height="16" fill="currentColor" opacity="{opacity}"/>'
        )

    parts = []
    for y, side in zip((4, 28), SIDES, strict=True):
        parts.append(f'<text x="{left - 8}" y="{y + 12}" text-anchor="end">{side}</text>')
        parts += [bar(side, p.start, p.end, y, 0.2) for p in facts.sides[side].promises]
        for stream in facts.sides[side].audio:
            edges = [stream.first, *(t for p in stream.pauses for t in p[:2]), stream.last]
            parts += [bar(side, a, b, y, 1) for a, b in zip(edges[::2], edges[1::2], strict=True)]
    parts += [
        f'<text x="{left + share * width}" y="62" text-anchor="middle">{share * span:.1f} s</text>'
        for share in (0, 0.25, 0.5, 0.75, 1)
    ]
    return (
        "<figure><figcaption>Audio from each side: pale where it was promised, solid where it "
        'arrived</figcaption><svg viewBox="0 0 980 70" role="img" aria-label="Audio over time">'
        f"{''.join(parts)}</svg></figure>"
    )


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
