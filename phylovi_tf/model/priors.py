"""The log density of any prior terms. Terms of one kind, and priors of one family, are evaluated together."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from phylovi_tf import analysis as an
from phylovi_tf.model import coalescent, families, rates
from phylovi_tf.model.arrays import group_by, real, row_sum
from phylovi_tf.model.families import Reach
from phylovi_tf.model.point import Point


def _reach(target: an.Value | an.NodeHeight | an.TreeLength) -> Reach:
    if isinstance(target, an.Parameter):
        return Reach(target.lower, target.upper)
    if isinstance(target, an.NodeHeight):
        return Reach(-math.inf, math.inf, target.origin) if target.origin or target.direction < 0 else Reach()
    if isinstance(target, an.TreeLength):
        return Reach()
    term = an.as_product(target)
    return Reach() if term.coefficient > 0 and all(p.lower >= 0 for p, _ in term.factors) else Reach(-math.inf)


def _targets(point: Point, targets: Sequence[Any]) -> tf.Tensor:
    """[K, len(targets)], for targets that are all heights, all the tree's length, or all values."""
    if isinstance(targets[0], an.NodeHeight):
        directions, origins = np.array([(node.direction, node.origin) for node in targets], float).T
        return point.heights(targets) * directions + origins
    if isinstance(targets[0], an.TreeLength):
        return tf.tile(point.tree_length, [1, len(targets)])
    return point.batched(point.values(targets))


def _priors(point: Point, terms: Sequence[an.Prior]) -> tf.Tensor:
    def kind(pair: tuple[Any, an.Distribution]) -> tuple:
        target, distribution = pair
        of_tree = type(target) if isinstance(target, an.NodeHeight | an.TreeLength) else None
        return of_tree, distribution if distribution.family == "tabulated" else distribution.family

    total = real([[0.0]])
    for group in group_by(((target, term.distribution) for term in terms for target in term.targets), kind).values():
        targets, distributions = zip(*group, strict=True)
        total += families.log_density(point, _targets(point, targets), distributions, list(map(_reach, targets)))
    return total


def _dirichlet(point: Point, x: tf.Tensor, concentrations: Sequence[Sequence[float]]) -> tf.Tensor:
    """Several Dirichlet distributions, over successive columns of x."""
    constant = sum(math.lgamma(sum(each)) - sum(map(math.lgamma, each)) for each in concentrations)
    powers = np.concatenate(concentrations).astype(float) - 1
    return row_sum(tf.math.xlogy(powers, point.positive(x))) + constant if powers.any() else real([[constant]])


def _dirichlets(point: Point, terms: Sequence[an.Dirichlet]) -> tf.Tensor:
    x = point.values([target for term in terms for target in term.targets])
    return _dirichlet(point, x, [term.concentrations for term in terms])


def _ctmc_scales(point: Point, terms: Sequence[an.CtmcScale]) -> tf.Tensor:
    x, length = point.values([rate for term in terms for rate in term.rates]), point.tree_length
    return row_sum((point.log(length) - point.log(x) - math.log(math.pi)) / 2 - x * length)


def _gamma_chain(point: Point, term: an.GammaChain) -> tf.Tensor:
    x = point.positive(point.values(term.targets))
    total = row_sum(families.gamma(x[:, 1:], real(term.shape), x[:, :-1] / term.shape))
    return total - tf.math.log(x[:, :1]) if term.jeffreys else total


def _birth_death(point: Point, term: an.BirthDeath) -> tf.Tensor:
    r, a, rho, origin = point.scalars(term.diversification, term.turnover, term.sampling, term.origin)
    n, heights = point.tips, point.times[:, point.tips :]

    def z(h: tf.Tensor) -> tf.Tensor:
        return point.log((1 - a) * tf.exp(-r * h) - rho * tf.math.expm1(-r * h))

    def g(h: tf.Tensor) -> tf.Tensor:
        return point.log(r * (1 - a)) + z(h) - point.log(-tf.math.expm1(-r * h))

    f, root = -r * heights - 2 * z(heights), heights[:, -1:]
    if term.condition == "none":
        return (n - 1) * point.log(r * rho) + n * point.log(1 - a) + row_sum(f) - r * root - z(root)
    if term.condition == "origin":
        return (n - 1) * g(origin) + row_sum(f) + point.wall(root - origin, an.initial_value(term.origin) or 1.0)
    given_root = (n - 2) * g(root) + row_sum(f[:, :-1])
    if term.condition == "root":
        return given_root
    species = n / point.positive(rho)
    species = species if point.soft and an.as_product(term.sampling).factors else tf.floor(species + 0.5)
    born = -tf.math.expm1(-r * root)
    y = point.log(1 - a + a * born)
    return given_root + (species - 2) * (point.log(born) - y) + 2 * (point.log(1 - a) - r * root - y)


def _yule_calibration(point: Point, term: an.YuleCalibration) -> tf.Tensor:
    rate, inner, outer = point.values([term.birth_rate]), term.nodes[0], term.nodes[-1]
    c, m, at_root = len(inner.clade), len(outer.clade) - len(inner.clade), len(outer.clade) == point.tips
    scaled = rate * point.heights(term.nodes)
    born = -tf.math.expm1(-scaled)  # 1 - e, and 1 - E
    if len(term.nodes) == 1:
        power, decay = (c - 1, 2) if inner.parent else (c - 2, 3 - at_root)
        return decay * scaled - point.log(rate) - power * point.log(born)
    # The polynomial in e and E, rewritten in 1 - e and 1 - E so that nothing cancels at small heights.
    x, y = born[:, :1], born[:, 1:]
    mixed = m * (m + 1) / 2 * y * y - m * (m - 1) * x * y + (m - 1) * (m - 2) / 2 * x * x
    each = scaled * np.array([1.0, 3 - at_root]) - point.log(born) * np.array([c - 2.0, m - 3.0])
    return row_sum(each) - 2 * point.log(rate) - point.log(mixed)


def _gamma_dirichlet(point: Point, term: an.GammaDirichlet) -> tf.Tensor:
    n, length = point.tips, point.positive(point.tree_length)
    shares = _dirichlet(point, point.times[:, :-2] / length, [[term.external] * n + [term.internal] * (n - 3)])
    return families.gamma(length, real(term.shape), real(1 / term.rate)) + shares - (2 * n - 4) * tf.math.log(length)


def _monophyly(point: Point, terms: Sequence[an.Monophyly]) -> tf.Tensor:
    broken = tf.equal(point.has_clades([term.clade for term in terms]), [term.forbidden for term in terms])
    return point.wall(tf.cast(broken, tf.float64), 1.0)


def _branch_rate_density(point: Point, term: an.BranchRateDensity) -> tf.Tensor:
    x = rates.quantiles(point, [term.distribution], rates.scores_of(point, [term.clock]))[:, 0]
    return families.log_density(point, x, [term.distribution], [Reach(term.distribution.offset)])


def _each(density: Callable[[Point, Any], tf.Tensor]) -> Callable[[Point, Sequence[Any]], tf.Tensor]:
    """For the kinds of term that an analysis has only one or two of."""
    return lambda point, terms: sum((density(point, term) for term in terms[1:]), density(point, terms[0]))


DENSITIES: dict[type, Callable[[Point, Sequence[Any]], tf.Tensor]] = {
    an.Constant: lambda point, terms: real([[sum(term.value for term in terms)]]),
    an.Prior: _priors,
    an.Dirichlet: _dirichlets,
    an.CtmcScale: _ctmc_scales,
    an.GammaChain: _each(_gamma_chain),
    an.Gmrf: _each(coalescent.gmrf),
    an.Coalescent: _each(coalescent.coalescent),
    an.Skyline: _each(coalescent.skyline),
    an.Skyride: _each(coalescent.skyride),
    an.Skygrid: _each(coalescent.skygrid),
    an.BirthDeath: _each(_birth_death),
    an.YuleCalibration: _each(_yule_calibration),
    an.UniformHeights: _each(lambda point, term: (2 - point.tips) * point.log(point.times[:, -1:])),
    an.BranchLengths: _each(lambda p, term: families.log_density(p, p.times[:, :-2], [term.distribution], [Reach()])),
    an.GammaDirichlet: _each(_gamma_dirichlet),
    an.Monophyly: _monophyly,
    an.BranchRateDensity: _each(_branch_rate_density),
}


def term_densities(point: Point, terms: Sequence[an.Term]) -> list[tf.Tensor]:
    """Matrices [K or 1, 1] whose sum is that of the terms."""
    return [DENSITIES[kind](point, group) for kind, group in group_by(terms, type).items()]
