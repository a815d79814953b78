"""Distributions of one real number."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from phylovi_tf.analysis.values import Value

Family = Literal[
    "normal",  # mean, s.d.
    "lognormal",  # mean and s.d. of the logarithm
    "lognormal_mean",  # real-space mean m, log-space s.d. s:  mu = ln m - s^2 / 2
    "lognormal_moments",  # real-space mean m and s.d. s:  sigma^2 = ln(1 + s^2 / m^2), mu = ln m - sigma^2 / 2
    "exponential",  # mean
    "gamma",  # shape, scale
    "inverse_gamma",  # shape, scale
    "laplace",  # mean, scale
    "beta",  # a, b, scale:  Beta(x / scale) / scale
    "beta_prime",  # a, b:  the density of x when x / (1 + x) is Beta(a, b)
    "uniform",  # lower, upper; if either is infinite, the log density between them is 0
    "one_on_x",  # no arguments:  -ln x
    "tabulated",  # x_0 ... x_m ascending, then the log density at each; linear between them, -inf outside
]


@dataclass(frozen=True)
class Distribution:
    """The density of a family, at x - offset."""

    family: Family
    arguments: tuple[Value, ...] = ()
    offset: float = 0.0
