"""What the page shows, already worked out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class ColumnView:
    name: str
    values: np.ndarray  # [draws], chain after chain
    mean: float
    sd: float  # 0 if it is constant; NaN if some value is not finite
    hpd: tuple[float, float]
    ess: float
    rhat: float | None  # None for a single chain


@dataclass(frozen=True, eq=False)
class TreeView:
    taxa: tuple[str, ...]
    parent: np.ndarray  # [2n - 1], as in Tree
    support: np.ndarray  # [2n - 1]
    lengths: np.ndarray  # [2n - 1]
    heights: np.ndarray | None  # [2n - 1]; None for an unrooted tree
    intervals: np.ndarray | None  # [2n - 1, 2]: the 95% HPD of each height


@dataclass(frozen=True, eq=False)
class PopulationView:
    times: np.ndarray  # [points], before the youngest tip
    median: np.ndarray  # [points]
    hpd: np.ndarray  # [2, points]


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    summary: Mapping[str, Any]  # the run's JSON
    model: str  # in words: headings, each followed by indented lines
    elbo_trace: np.ndarray  # [points, 2]
    columns: tuple[ColumnView, ...]
    tree: TreeView | None
    population: PopulationView | None
    latest_date: float | None = None
    units: str = ""
    omissions: tuple[str, ...] = ()  # what could not be shown, and why
