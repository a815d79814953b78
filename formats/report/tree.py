"""The summary tree as SVG."""

from __future__ import annotations

from html import escape

import numpy as np

from phylovi_tf.formats.report.charts import Scale, line, rounded, svg, text, time_scale, x_axis
from phylovi_tf.formats.report.content import TreeView
from phylovi_tf.trees import children_of

_WIDTH = 1060
_LONGEST_NAME = 52  # characters shown; the whole name is in the tooltip


def tree_chart(view: TreeView, latest_date: float | None, units: str) -> str:
    """Clades with a support of a half or more get that figure, and a bar for their height's interval."""
    tips, root = len(view.taxa), len(view.parent) - 1
    row = 18 if tips <= 60 else 13
    right = _WIDTH - 14 - 6.6 * min(max(map(len, view.taxa)), _LONGEST_NAME)
    y, bottom = 14 + row * _rows(view), 14 + row * tips
    shown = view.support >= 0.5
    bars: list[str] = []
    if view.heights is not None and view.intervals is not None:
        oldest = 1.02 * max(view.heights.max(), view.intervals[shown, 1].max())
        axis, title = time_scale(oldest, latest_date, units, 24, right)
        place = Scale(oldest, 0, 24, right)
        x = place(view.heights)
        for node in np.flatnonzero(shown & (np.ptp(view.intervals, axis=1) > 1e-7 * oldest)).tolist():
            ends = view.intervals[node] if latest_date is None else latest_date - view.intervals[node, ::-1]
            interval = " to ".join(rounded(end, np.ptp(ends) / 4) for end in ends)
            bars.append(
                f"<g><title>95% HPD {interval}</title>{line(place(view.intervals[node]), [y[node]] * 2, 'bar')}</g>"
            )
    else:
        depth = np.zeros(root + 1)
        for node in range(root - 1, -1, -1):
            depth[node] = depth[view.parent[node]] + view.lengths[node]
        axis, title = Scale(0, depth.max(), 24, right), "Substitutions per site"
        x = axis(depth)
        shown[root - 1] = False  # with the root, it is the three-way node from which the drawing hangs
    path = "".join(f"M{x[above]:.1f} {y[above]:.1f}V{y[n]:.1f}H{x[n]:.1f}" for n, above in enumerate(view.parent[:-1]))
    parts = [*x_axis(axis, 4, bottom, title, 10), *bars, f'<path class="branch" d="{path}"/>']
    for tip, name in enumerate(view.taxa):
        label = name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"
        parts.append(f"<g><title>{escape(name)}</title>{text(x[tip] + 5, y[tip] + 4, label, 'taxon')}</g>")
    for node in (np.flatnonzero(shown[tips:root]) + tips).tolist():
        figure = "1" if view.support[node] >= 0.995 else f"{view.support[node]:.2f}"[1:]
        parts.append(text(x[node] - 3, y[node] - 5, figure, "support end"))
    return svg(_WIDTH, bottom + 42, "Summary tree", parts)


def _rows(view: TreeView) -> np.ndarray:
    """Each node's vertical place, with the smaller of two clades above the larger."""
    tips, children = len(view.taxa), children_of(view.parent).tolist()
    sizes = [1] * tips
    for pair in children:
        pair.sort(key=sizes.__getitem__)
        sizes.append(sizes[pair[0]] + sizes[pair[1]])
    rows = np.zeros(len(sizes))  # first each clade's top row, from the root down; then its middle, from the tips up
    for node, (upper, lower) in reversed(list(enumerate(children, tips))):
        rows[upper], rows[lower] = rows[node], rows[node] + sizes[upper]
    for node, pair in enumerate(children, tips):
        rows[node] = rows[pair].mean()
    return rows
