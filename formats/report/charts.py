"""Small SVG charts. Colours and fonts come from the page's style sheet."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np

from phylovi_tf.formats.report.content import ColumnView, PopulationView

_TRACE_POINTS = 600


def rounded(value: float, spread: float = 0.0) -> str:
    """With enough digits to show a tenth of the spread, and at least three."""
    if not (spread > 0 and value and math.isfinite(value / spread)):
        return f"{value:.6g}"
    size = math.floor(math.log10(abs(value)))
    digits = min(max(size - math.floor(math.log10(spread)) + 2, 3), 12)
    return f"{value:.{max(digits - 1 - size, 0)}f}" if -4 <= size < 7 else f"{value:.{digits - 1}e}"


@dataclass(frozen=True)
class Scale:
    """Maps low ... high to the pixels start ... end."""

    low: float
    high: float
    start: float
    end: float

    def __call__(self, x: Any) -> Any:
        share = (x - self.low) / (self.high - self.low) if self.high != self.low else x * 0 + 0.5
        return self.start + np.clip(share, 0, 1) * (self.end - self.start)

    def ticks(self, most: int = 7) -> list[tuple[float, str]]:
        """Round values, as pixels and labels."""
        low, high = sorted((self.low, self.high))
        if high - low <= 1e-12 * abs(high) or high - low < 1e-300:
            return [(self(low), f"{low:.6g}")]
        power = 10.0 ** math.floor(math.log10((high - low) / most))
        step = next(power * k for k in (1, 2, 5, 10, 20) if (high - low) / (power * k) <= most)
        multiples = range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)
        return [(self(k * step), f"{k * step:.10g}") for k in multiples]


def svg(width: float, height: float, title: str, parts: Iterable[str]) -> str:
    return f'<svg viewBox="0 0 {width:g} {height:g}" role="img" aria-label="{escape(title)}">{"".join(parts)}</svg>'


def text(x: float, y: float, words: str, kind: str) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" class="{kind}">{escape(words)}</text>'


def line(x: Iterable[float], y: Iterable[float], kind: str) -> str:
    return f'<polyline class="{kind}" points="{" ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True))}"/>'


def x_axis(scale: Scale, top: float, bottom: float, title: str, most: int = 7) -> list[str]:
    parts = [text((scale.start + scale.end) / 2, bottom + 34, title, "axis middle")]
    for x, label in scale.ticks(most):
        parts += [line([x, x], [top, bottom], "grid"), text(x, bottom + 16, label, "axis middle")]
    return parts


def time_scale(oldest: float, latest_date: float | None, units: str, start: float, end: float) -> tuple[Scale, str]:
    """An axis that ends at height 0, in dates if there are any, and its title."""
    if latest_date is not None:
        return Scale(latest_date - oldest, latest_date, start, end), "Date"
    return Scale(oldest, 0.0, start, end), f"{units.capitalize() or 'Time'} before the youngest tip"


def _frame(x: Scale, y_ticks: list[tuple[float, str]], title: str) -> list[str]:
    parts = x_axis(x, 10, 200, title, 6)
    for y, label in y_ticks:
        parts += [line([x.start, x.end], [y, y], "grid"), text(x.start - 6, y + 4, label, "axis end")]
    return parts


def elbo_chart(trace: np.ndarray, width: int) -> str:
    """The first steps are far below the rest, so the axis is fitted to the later ones."""
    steps, bound = trace[:: -(-len(trace) // _TRACE_POINTS)].T
    low, high = float(bound[len(bound) // 5 :].min()), float(bound.max())
    margin = 0.08 * (high - low) or 1.0
    x, y = Scale(0, steps.max(), 64, width - 20), Scale(low - 3 * margin, high + margin, 200, 10)
    first = max(int(np.argmax(bound >= y.low)) - 1, 0)
    curve = line(x(steps[first:]), y(bound[first:]), "curve")
    return svg(width, 240, "Lower bound by training step", [*_frame(x, y.ticks(5), "Training step"), curve])


def population_chart(view: PopulationView, latest_date: float | None, units: str, width: int) -> str:
    axis, title = time_scale(view.times[-1], latest_date, units, 64, width - 20)
    x = Scale(view.times[-1], 0, axis.start, axis.end)(view.times)
    median, lower, upper = np.log10(np.clip([view.median, *view.hpd], 1e-300, 1e300))
    y = Scale(max(lower.min(), median.min() - 3) - 0.15, min(upper.max(), median.max() + 3) + 0.15, 200, 10)
    span = y.high - y.low
    factors = (1,) if span > 2.2 else (1, 2, 5) if span > 0.7 else (1, 1.5, 2, 3, 4, 5, 7)
    powers = range(math.floor(y.low), math.ceil(y.high), math.ceil(span / 7))
    marks = [(power + math.log10(k), f"{k * 10.0**power:g}") for power in powers for k in factors]
    ticks = [(y(place), label) for place, label in marks if y.low <= place <= y.high]
    band = line([*x, *x[::-1]], [*y(upper), *y(lower)[::-1]], "band")
    return svg(
        width, 240, "Population size through time", [*_frame(axis, ticks, title), band, line(x, y(median), "curve")]
    )


def trace_chart(column: ColumnView, chains: int) -> str:
    """Chains alternate in colour."""
    values, step = column.values, -(-len(column.values) // _TRACE_POINTS)
    x, y = Scale(0, len(values) - 1, 1, 259), Scale(values.min(), values.max(), 38, 2)
    parts = np.array_split(np.arange(0, len(values), step), chains)
    lines = [line(x(rows), y(values[rows]), f"trace c{i % 2}") for i, rows in enumerate(parts)]
    return svg(260, 40, f"Trace of {column.name}", lines)


def density_chart(column: ColumnView) -> str:
    """A smoothed histogram of the central 99.8%, darker within the HPD interval. Whole numbers get bars."""
    values = column.values
    low, high = np.quantile(values, [0.001, 0.999])
    low, high = (low, high) if high - low > 1e-9 * abs(high) else (values.min(), values.max())
    if (values == np.round(values)).all() and high - low < 40:
        edges = np.arange(math.floor(low) - 0.5, math.ceil(high) + 1)
        density = np.repeat(np.histogram(values, edges)[0], 2).astype(float)
        points, centres = np.repeat(edges, 2)[1:-1], np.repeat(edges[1:] - 0.5, 2)
    else:
        points = centres = np.linspace(low, high, 81)
        counts = np.bincount(
            np.rint(Scale(low, high, 0, 80)(values[(values >= low) & (values <= high)])).astype(int), None, 81
        )
        spread = min(column.sd, (column.hpd[1] - column.hpd[0]) / 3.9)
        width = max(1.06 * spread * len(values) ** -0.2 / (high - low) * 80, 0.7)  # Silverman's rule, in bins
        kernel = np.exp(-0.5 * ((np.arange(81)[:, None] - np.arange(81)) / width) ** 2)
        density = kernel @ counts / kernel.sum(axis=1)
    x, y = Scale(points[0], points[-1], 1, 159)(points), Scale(0, density.max(), 39, 2)(density)
    inside = (centres >= column.hpd[0]) & (centres <= column.hpd[1])
    areas = [(x, y, "band"), (x[inside], y[inside], "band")]
    parts = [line([a[0], *a, a[-1]], [39, *b, 39], kind) for a, b, kind in areas if len(a)]
    return svg(160, 40, f"Density of {column.name}", [*parts, line(x, y, "trace c0")])
