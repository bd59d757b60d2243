"""Small SVG charts. Importing a plotting library would take longer than a short training run."""

import html
import math
from collections.abc import Mapping, Sequence

import numpy as np

# Okabe and Ito's colours, which people with any colour vision can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 420, 250, 62, 14, 12, 42

Points = Sequence[tuple[float, float]]


def _ticks(low: float, high: float, whole: bool) -> list[float]:
    """Round numbers that span the range."""
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        low, high = low - (abs(low) / 10 or 1), high + (abs(high) / 10 or 1)
    unit = 10 ** math.floor(math.log10((high - low) / 6))
    step = next(unit * m for m in (1, 2, 5, 10) if (high - low) / (unit * m) <= 6)
    step = max(step, 1) if whole else step
    return [i * step for i in range(math.floor(low / step), math.ceil(high / step) + 1)]


def line_chart(
    title: str, x_label: str, series: Mapping[str, Points], *, markers: bool = True
) -> str:
    """A figure with one line for each name, or nothing if there are no points."""
    points = np.array([point for line in series.values() for point in line], np.float64)
    if not len(points):
        return ""
    xs, ys = (_ticks(v.min(), v.max(), bool((v == v.round()).all())) for v in points.T)

    def x(value: float) -> str:
        return f"{np.interp(value, [xs[0], xs[-1]], [_LEFT, _WIDTH - _RIGHT]):.1f}"

    def y(value: float) -> str:
        return f"{np.interp(value, [ys[0], ys[-1]], [_HEIGHT - _BOTTOM, _TOP]):.1f}"

    parts = [
        f'<path class="grid" d="M{_LEFT} {y(tick)}H{_WIDTH - _RIGHT}"/>'
        f'<text x="{_LEFT - 6}" y="{y(tick)}" dy="4" text-anchor="end">{tick:.5g}</text>'
        for tick in ys
    ]
    labels = [(x(tick), _HEIGHT - 26, f"{tick:.5g}") for tick in xs]
    labels.append((x((xs[0] + xs[-1]) / 2), _HEIGHT - 8, html.escape(x_label)))
    parts += [f'<text x="{a}" y="{b}" text-anchor="middle">{text}</text>' for a, b, text in labels]
    legend = []
    for index, (name, line) in enumerate(series.items()):
        colour = COLOURS[index % len(COLOURS)]
        route = " ".join(f"{x(a)},{y(b)}" for a, b in line)
        parts.append(f'<polyline points="{route}" stroke="{colour}"/>')
        if markers:
            parts += [f'<circle cx="{x(a)}" cy="{y(b)}" r="2.5" fill="{colour}"/>' for a, b in line]
        if line and len(series) > 1:
            legend.append(f'<span><i style="background:{colour}"></i>{html.escape(name)}</span>')
    title = html.escape(title)
    return (
        f'<figure><figcaption>{title}</figcaption><svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" '
        f'aria-label="{title}">{"".join(parts)}</svg>'
        f'<p class="legend">{" ".join(legend)}</p></figure>'
    )


def histogram(title: str, x_label: str, samples: Mapping[str, Sequence[float]]) -> str:
    """Outlines over shared bins. The outermost bins take in the extreme 1% on each side."""
    pooled = [value for values in samples.values() for value in values]
    if not pooled:
        return ""
    low, high = np.quantile(pooled, [0.01, 0.99])
    edges = np.linspace(min(low, -1), max(high, 1), 31)
    outlines = {}
    for name, values in samples.items():
        counts = np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0]
        heights = [0, *np.repeat(counts, 2), 0]
        outlines[name] = list(zip(np.repeat(edges, 2), heights, strict=True))
    return line_chart(title, x_label, outlines, markers=False)
