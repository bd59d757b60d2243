"""Small SVG charts. Importing a plotting library would take longer than a short training run."""

import html
import math
from collections.abc import Mapping, Sequence

import numpy as np

# Okabe and Ito's colours, which people with any colour vision can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 420, 250, 62, 18, 12, 42
_DASHES = ("none", "7 4", "2 3")  # for when the colours run out
_KEY_HEIGHT, _KEY_LENGTH = 19, 50

Points = Sequence[tuple[float, float]]


def _ticks(low: float, high: float, whole: bool) -> list[float]:
    """Round numbers that span the range."""
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        low, high = low - (abs(low) / 10 or 1), high + (abs(high) / 10 or 1)
    unit = 10 ** math.floor(math.log10((high - low) / 6))
    step = next(unit * m for m in (1, 2, 5, 10) if (high - low) / (unit * m) <= 6)
    step = max(step, 1) if whole else step
    return [i * step for i in range(math.floor(low / step), math.ceil(high / step) + 1)]


def _pen(index: int) -> str:
    turn, colour = divmod(index, len(COLOURS))
    dashes = _DASHES[turn % len(_DASHES)]
    return f'fill="none" stroke="{COLOURS[colour]}" stroke-width="1.8" stroke-dasharray="{dashes}"'


def _text(x: object, y: object, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x}" y="{y}" dy="4" text-anchor="{anchor}">{html.escape(text)}</text>'


def _key(row: int, name: str, pen: str) -> str:
    y = _HEIGHT + (row + 0.5) * _KEY_HEIGHT
    name = name if len(name) <= _KEY_LENGTH else "…" + name[1 - _KEY_LENGTH :]
    return f'<path d="M8 {y}h28" {pen}/>{_text(42, y, name, "start")}'


def line_chart(
    title: str,
    x_label: str,
    series: Mapping[str, Points],
    *,
    markers: bool = True,
    from_zero: bool = False,
) -> str:
    """A figure with one line for each name, or nothing if there are no points.

    Its SVG has one line of the page to itself, and is a whole picture if cut out.
    """
    points = np.array([point for line in series.values() for point in line], np.float64)
    if not len(points):
        return ""
    spans = points[:, 0], np.append(points[:, 1], [0, 1] * from_zero)
    xs, ys = (_ticks(v.min(), v.max(), bool((v == v.round()).all())) for v in spans)

    def x(value: float) -> str:
        return f"{np.interp(value, [xs[0], xs[-1]], [_LEFT, _WIDTH - _RIGHT]):.1f}"

    def y(value: float) -> str:
        return f"{np.interp(value, [ys[0], ys[-1]], [_HEIGHT - _BOTTOM, _TOP]):.1f}"

    parts = [
        f'<path d="M{_LEFT} {y(tick)}H{_WIDTH - _RIGHT}" stroke="#e4e4e4"/>'
        + _text(_LEFT - 6, y(tick), f"{tick:.5g}", "end")
        for tick in ys
    ]
    if xs[0] < 0 < xs[-1]:
        parts.append(f'<path d="M{x(0)} {_TOP}V{_HEIGHT - _BOTTOM}" stroke="#555"/>')
    parts += [_text(x(tick), _HEIGHT - 30, f"{tick:.5g}") for tick in xs]
    parts.append(_text(x((xs[0] + xs[-1]) / 2), _HEIGHT - 12, x_label))
    keys: list[str] = []
    for index, (name, line) in enumerate(series.items()):
        route = " ".join(f"{x(a)},{y(b)}" for a, b in line)
        parts.append(f'<polyline points="{route}" {_pen(index)}/>')
        if markers:
            colour = COLOURS[index % len(COLOURS)]
            parts += [f'<circle cx="{x(a)}" cy="{y(b)}" r="2.5" fill="{colour}"/>' for a, b in line]
        if line and len(series) > 1:
            keys.append(_key(len(keys), name, _pen(index)))
    title, height = html.escape(title), _HEIGHT + len(keys) * _KEY_HEIGHT
    return (
        f"<figure><figcaption>{title}</figcaption>\n"
        f'<svg xmlns="http://www.w3.org/2000/svg" role="img" aria-label="{title}" '
        f'width="{_WIDTH}" height="{height}" viewBox="0 0 {_WIDTH} {height}" '
        'font-family="system-ui, sans-serif" font-size="13" fill="#444">'
        f'<rect width="100%" height="100%" fill="#fff"/>{"".join(parts + keys)}</svg>\n</figure>'
    )


def histogram(title: str, x_label: str, samples: Mapping[str, Sequence[float]]) -> str:
    """Outlines over shared bins, none of which straddles zero.

    The outermost bins take in the extreme 1% on each side.
    """
    pooled = [value for values in samples.values() for value in values]
    if not pooled:
        return ""
    low, high = np.quantile(pooled, [0.01, 0.99])
    low, high = min(low, -1), max(high, 1)
    width = (high - low) / 30
    edges = width * np.arange(math.floor(low / width), math.ceil(high / width) + 1)
    outlines = {}
    for name, values in samples.items():
        counts = np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0]
        heights = [0, *np.repeat(counts, 2), 0]
        outlines[name] = list(zip(np.repeat(edges, 2), heights, strict=True))
    return line_chart(title, x_label, outlines, markers=False)
