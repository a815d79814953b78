"""Clocks, rates across sites and substitution models: all that the likelihood is given."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import special

from phylovi_tf.analysis import Clock, Distribution, Partition, RelaxedClock, Value
from phylovi_tf.likelihood.inputs import LikelihoodInputs, distinct_clocks
from phylovi_tf.model import gamma
from phylovi_tf.model.arrays import group_by, real, take
from phylovi_tf.model.families import LOG_MOMENTS
from phylovi_tf.model.point import Point


def _column(values: Sequence[float]) -> np.ndarray:
    return np.array(values, float)[:, None]


def _normal_cdf(w: tf.Tensor) -> tf.Tensor:
    return tf.math.erfc(w * -math.sqrt(0.5)) / 2


def quantiles(point: Point, distributions: Sequence[Distribution], w: tf.Tensor) -> tf.Tensor:
    """F^-1(Phi(w)) for scores [K, G, B], under G distributions of one family. Each tail keeps its precision."""
    family = distributions[0].family
    arguments = [point.values(column)[:, :, None] for column in zip(*(d.arguments for d in distributions), strict=True)]
    if family in LOG_MOMENTS:
        mu, sigma = LOG_MOMENTS[family](*arguments)
        rates = point.exp(mu + sigma * w)
    elif family == "gamma" and point.soft:
        rates = arguments[1] * tf.exp(gamma.approximate_log_quantiles(point.log(arguments[0]), w))
    else:
        tail = tf.maximum(_normal_cdf(tf.where(w < 0, w, -w)), 1e-200)
        if family == "exponential":
            rates = -arguments[0] * tf.where(w < 0, tf.math.log1p(-tail), tf.math.log(tail))
        else:
            shape = arguments[0] + tf.zeros_like(w)
            rates = arguments[1] * tf.where(w < 0, tfp.math.igammainv(shape, tail), tfp.math.igammacinv(shape, tail))
    offsets = _column([d.offset for d in distributions])
    return rates + offsets if offsets.any() else rates


def scores_of(point: Point, clocks: Sequence[RelaxedClock]) -> tf.Tensor:
    return take(point.scores, [point.analysis.relaxed_clocks.index(clock) for clock in clocks])


def _relative_rates(point: Point, clocks: Sequence[RelaxedClock]) -> tf.Tensor:
    """[K, G, 2n - 2], for clocks of one family, before each is multiplied by its `rate`."""
    w = scores_of(point, clocks)
    if any(clock.score_shift or clock.score_scale != 1 for clock in clocks):
        w = w * _column([clock.score_scale for clock in clocks]) + _column([clock.score_shift for clock in clocks])
    discrete = _column([clock.categories for clock in clocks]) > 0
    counts = _column([clock.categories or 1 for clock in clocks])
    if discrete.any() and point.soft:
        lowest = np.where(discrete, special.ndtri(0.5 / counts), -np.inf)
        w = tf.minimum(tf.maximum(w, lowest), -lowest)
    elif discrete.any():
        category = tf.stop_gradient(tf.minimum(tf.floor(_normal_cdf(w) * counts), counts - 1))
        w = tf.where(discrete, tf.math.ndtri((category + 0.5) / counts), w)
    rates = quantiles(point, [clock.distribution for clock in clocks], w)
    if any(clock.normalize for clock in clocks):
        shares = point.durations / point.positive(point.tree_length)
        means = point.positive(tf.reduce_sum(rates * shares[:, None], 2, keepdims=True))
        rates /= tf.where(_column([clock.normalize for clock in clocks]) > 0, means, real(1))
    return rates


def branch_lengths(point: Point, clocks: Sequence[Clock]) -> tf.Tensor:
    """[K, G, 2n - 2]: duration times branch rate."""
    durations = tf.maximum(point.durations, 0.0)[:, None]  # rounding can take one below 0
    parts, order = [], []
    for family, group in group_by(clocks, lambda c: isinstance(c, RelaxedClock) and c.distribution.family).items():
        lengths = point.values([clock.rate for clock in group])[:, :, None] * durations
        relaxed = [clock for clock in group if isinstance(clock, RelaxedClock)]
        parts.append(lengths * _relative_rates(point, relaxed) if family else lengths)
        order += group
    return take(tf.concat(parts, 1), [order.index(clock) for clock in clocks])


def _substitution(point: Point, partitions: Sequence[Partition]) -> tuple[tf.Tensor, tf.Tensor]:
    size = max(partition.patterns.states for partition in partitions)
    cells, frequencies = np.full((len(partitions), size, size), 0.0, object), list[Value]()
    for matrix, partition in zip(cells, partitions, strict=True):
        model, states = partition.substitution, partition.patterns.states
        for i, j, value in zip(*np.triu_indices(states, 1), model.exchangeabilities, strict=True):
            matrix[i, j] = matrix[j, i] = value
        frequencies += [*model.frequencies, *[0.0] * (size - states)]
    pi = tf.reshape(point.values(frequencies), [-1, len(partitions), size])
    exchangeabilities = tf.reshape(point.values(cells.ravel().tolist()), [-1, *cells.shape])
    mean_rate = tf.reduce_sum(exchangeabilities * pi[..., None] * pi[..., None, :], (2, 3), keepdims=True)
    return exchangeabilities / point.positive(mean_rate), pi


def likelihood_inputs(point: Point, partitions: Sequence[Partition]) -> LikelihoodInputs:
    sites = [partition.site_rates for partition in partitions]
    invariant = point.values([site.invariant for site in sites])
    if point.soft:
        invariant = tf.minimum(invariant, 1 - 1e-12)
    rates = (point.values([partition.rate for partition in partitions]) / (1 - invariant))[:, :, None]
    if any(site.categories > 1 for site in sites):
        log_shapes = point.log(point.values([site.shape if site.categories > 1 else 1.0 for site in sites]))
        rates *= gamma.category_rates(log_shapes, [(site.categories, site.discretisation) for site in sites])
    lengths = branch_lengths(point, distinct_clocks(partitions)[0])
    return LikelihoodInputs(*map(point.batched, (*_substitution(point, partitions), rates, invariant, lengths)))
