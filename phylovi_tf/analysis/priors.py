"""The terms whose sum is the log prior. Each docstring is the definition that every implementation follows.

n is the number of tips, h a node's height. In the coalescent terms, time t runs backwards from the youngest tip and
ln p = - sum over intervals of C(k, 2) * integral dt / N(t) - sum over coalescences of ln N(t).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from phylovi_tf.analysis.distributions import Distribution
from phylovi_tf.analysis.partitions import RelaxedClock
from phylovi_tf.analysis.trees import Clade, NodeHeight, TreeLength
from phylovi_tf.analysis.values import Value


@dataclass(frozen=True)
class Constant:
    """A normalising constant that the file's own program includes."""

    value: float


@dataclass(frozen=True)
class Prior:
    """The distribution's log density, summed over the targets. On a NodeHeight it is a calibration."""

    targets: tuple[Value | NodeHeight | TreeLength, ...]
    distribution: Distribution


@dataclass(frozen=True)
class Dirichlet:
    """The Dirichlet log density at the targets as they are. Their sum is not checked: a Simplex holds it."""

    targets: tuple[Value, ...]
    concentrations: tuple[float, ...]


@dataclass(frozen=True)
class CtmcScale:
    """Each rate is Gamma(shape 1/2, rate T), with T the tree's length in time."""

    rates: tuple[Value, ...]


@dataclass(frozen=True)
class GammaChain:
    """x_i ~ Gamma(shape, mean x_(i-1)). The first gets -ln x if `jeffreys`, and otherwise nothing."""

    targets: tuple[Value, ...]
    shape: float = 1.0
    jeffreys: bool = False


@dataclass(frozen=True)
class Gmrf:
    """(M / 2) ln(precision / 2 pi) - (precision / 2) sum w_i (x_(i+1) - x_i)^2, over the field's M steps.

    With d_i the time between successive coalescences (the first from the youngest tip), w_i is 1 ("uniform"),
    2 / (d_i + d_(i+1)) ("time") or that times the sum of all d ("relative_time").
    """

    field: tuple[Value, ...]
    precision: Value
    smoothing: Literal["uniform", "time", "relative_time"] = "uniform"


@dataclass(frozen=True)
class Coalescent:
    """A parametric coalescent, with r the growth rate.

    constant: N = size.  exponential: N = size e^(-rt).
    logistic: N = size (1 + c) e^(-rt) / (c + e^(-rt)), with c = 1 / (e^(r shape) - 2); `shape` is t50.
    expansion: N = size (shape + (1 - shape) e^(-rt)); `shape` is the ancestral proportion.
    """

    growth: Literal["constant", "exponential", "logistic", "expansion"]
    size: Value
    growth_rate: Value = 0.0
    shape: Value = 0.0


@dataclass(frozen=True)
class Skyline:
    """A coalescent whose N is sizes[j] through the j-th group of coalescences, counted from the present.

    If `linear`, there is one more size, and N runs from sizes[j] to sizes[j + 1] across group j. It is then taken
    as constant, at its midpoint value, within each interval between two events.
    """

    sizes: tuple[Value, ...]
    group_sizes: tuple[Value, ...]  # they sum to n - 1
    linear: bool = False


@dataclass(frozen=True)
class Skyride:
    """A coalescent with ln N = log_sizes[i] up to the i-th coalescence. Its smoothing prior is a separate Gmrf."""

    log_sizes: tuple[Value, ...]  # n - 1


@dataclass(frozen=True)
class Skygrid:
    """A coalescent with ln N = log_sizes[j] up to the height times[j], and the last beyond. Its Gmrf is apart."""

    log_sizes: tuple[Value, ...]
    times: tuple[float, ...]  # ascending; one fewer than the sizes


@dataclass(frozen=True)
class BirthDeath:
    """The birth-death prior, without its constant. The defaults make it a Yule prior.

    r = birth - death, a = death / birth, rho the sampling probability, z(h) = ln(rho + (1 - rho - a) e^(-rh)),
    f(h) = -rh - 2 z(h), and g(T) = -ln integral_0^T e^f = ln(r (1 - a)) + z(T) - ln(1 - e^(-rT)).

    none:    (n - 1) ln(r rho) + n ln(1 - a) + sum over internal nodes of f(h) - r h_root - z(h_root)
    root:    (n - 2) g(h_root) + sum over the other internal nodes of f(h)
    origin:  (n - 1) g(origin) + sum over internal nodes of f(h), and -inf if h_root > origin
    crown:   as root, + (m - 2)(ln(1 - e^(-rT)) - y) + 2 (ln(1 - a) - rT - y): the chance of m = floor(n / rho + 1/2)
             species at the root's age T, with y = ln(1 - a e^(-rT))
    """

    diversification: Value
    turnover: Value = 0.0
    sampling: Value = 1.0
    condition: Literal["none", "root", "origin", "crown"] = "none"
    origin: Value = 0.0


@dataclass(frozen=True)
class YuleCalibration:
    """Minus the log of the Yule marginal of calibrated ages (Heled and Drummond 2012), up to a constant.

    The nodes are one monophyletic clade, or two nested ones, inner first, neither with `parent`. With birth rate
    l, e = e^(-lh) and c the clade's size, the log marginal is
      one clade:   ln l + (c - 2) ln(1 - e) - 3lh, plus lh if it is the root
      its parent:  ln l + (c - 1) ln(1 - e) - 2lh
      two (inner c, e, h; outer c + m, E, H):  2 ln l + (c - 2) ln(1 - e) + (m - 3) ln(1 - E) - lh - 3lH
          + ln(1 - 2mE + 2(m - 1)e - m(m - 1)eE + m(m + 1)E^2 / 2 + (m - 1)(m - 2)e^2 / 2), plus lH at the root
    """

    birth_rate: Value
    nodes: tuple[NodeHeight, ...]


@dataclass(frozen=True)
class UniformHeights:
    """-(n - 2) ln h_root: the other heights are uniform below the root. The tips are all at height 0."""


@dataclass(frozen=True)
class BranchLengths:
    """The distribution's log density, summed over the 2n - 3 branches of an unrooted tree."""

    distribution: Distribution


@dataclass(frozen=True)
class GammaDirichlet:
    """An unrooted tree's length L is Gamma(shape, rate), and its branches' shares of L are Dirichlet.

    The concentration is `external` on terminal branches and `internal` on the others. Includes -(2n - 4) ln L.
    """

    shape: float
    rate: float
    external: float
    internal: float


@dataclass(frozen=True)
class Monophyly:
    """0 if the clade is one of the tree's (unrooted: one side of a split), else -inf; the reverse if `forbidden`."""

    clade: Clade
    forbidden: bool = False


@dataclass(frozen=True)
class BranchRateDensity:
    """The sum over branches of ln f(F^-1(Phi(w_b))), for the clock's scores w and this distribution.

    For logging only: it is what a program that holds real-valued rates counts as their prior.
    """

    clock: RelaxedClock
    distribution: Distribution


Term = (
    Constant
    | Prior
    | Dirichlet
    | CtmcScale
    | GammaChain
    | Gmrf
    | Coalescent
    | Skyline
    | Skyride
    | Skygrid
    | BirthDeath
    | YuleCalibration
    | UniformHeights
    | BranchLengths
    | GammaDirichlet
    | Monophyly
    | BranchRateDensity
)
