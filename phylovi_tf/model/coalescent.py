"""The coalescent priors and the smoothing prior of their sizes. Each gives [K, 1]."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from phylovi_tf.analysis import Coalescent, Gmrf, Skygrid, Skyline, Skyride
from phylovi_tf.model.arrays import TINY, flat_indices, log_exprel, real, row_sum, steps, take_along
from phylovi_tf.model.families import LOG_ROOT_TWO_PI
from phylovi_tf.model.point import Point


class Intervals(NamedTuple):
    """The E - 1 stretches of time between E events: tips, coalescences and any changes of size."""

    times: tf.Tensor  # [K, E], ascending, with the youngest tip at 0
    node: tf.Tensor  # int [K, E]: which node each event is; past the root, which change of size
    pairs: tf.Tensor  # [K, E - 1]: C(lineages, 2)
    coalesces: tf.Tensor  # [K, E - 1]: 1 where the stretch ends in a coalescence
    past: tf.Tensor  # int [K, E - 1]: the coalescences before it


def intervals(point: Point, changes: tuple[float, ...] = ()) -> Intervals:
    if changes not in point.cache:
        n, times = point.tips, point.ages
        if changes:
            youngest = (point.times - times)[:, :1]  # the changes are at fixed heights, wherever that tip is
            times = tf.concat([times, real([changes]) - youngest], 1)
        node = tf.argsort(tf.stop_gradient(times), axis=1, stable=True)
        joins = tf.cast((node >= n) & (node < 2 * n - 1), tf.int32)
        past = tf.cumsum(joins[:, :-1], 1)
        sampled = tf.cumsum(tf.cast(node[:, :-1] < n, tf.int32), 1) if changes else tf.range(1, 2 * n - 1) - past
        lineages, coalesces = tf.cast(sampled - past, tf.float64), tf.cast(joins[:, 1:], tf.float64)
        point.cache[changes] = Intervals(take_along(times, node), node, lineages * (lineages - 1) / 2, coalesces, past)
    return point.cache[changes]


def _coalescence_times(point: Point) -> tf.Tensor:
    """[K, n]: 0, then the n - 1 times in order."""
    events, n = intervals(point), point.tips
    # Scattering each event to its rank among the coalescences saves a second sort. Tips all land past the end.
    rank = tf.where(events.coalesces > 0, events.past + 1, n)
    rows = tf.shape(rank)[0]
    places = tf.scatter_nd(flat_indices(rank, n + 1), point.batched(tf.range(1, 2 * n - 1)[None]), [rows * (n + 1)])
    return take_along(events.times, tf.reshape(places, [-1, n + 1])[:, :n])


def _stepped(point: Point, events: Intervals, log_sizes: tf.Tensor) -> tf.Tensor:
    """With a constant size in each interval."""
    return -row_sum(events.pairs * steps(events.times) * point.exp(-log_sizes) + events.coalesces * log_sizes)


def skyride(point: Point, term: Skyride) -> tf.Tensor:
    events = intervals(point)
    step = tf.minimum(events.past, point.tips - 2)
    return _stepped(point, events, take_along(point.batched(point.values(term.log_sizes)), step))


def skygrid(point: Point, term: Skygrid) -> tf.Tensor:
    events = intervals(point, tuple(term.times))
    step = tf.cumsum(tf.cast(events.node[:, :-1] >= 2 * point.tips - 1, tf.int32), 1)
    return _stepped(point, events, take_along(point.batched(point.values(term.log_sizes)), step))


def skyline(point: Point, term: Skyline) -> tf.Tensor:
    events, sizes = intervals(point), point.batched(point.values(term.sizes))
    ends = tf.cumsum(tf.cast(tf.round(tf.stop_gradient(point.values(term.group_sizes))), tf.int32), 1)
    group = tf.reduce_sum(tf.cast(ends[:, None, :-1] <= events.past[:, :, None], tf.int32), 2)
    if not term.linear:
        return _stepped(point, events, take_along(point.log(sizes), group))
    knots = take_along(
        _coalescence_times(point), point.batched(tf.pad(tf.minimum(ends, point.tips - 1), [[0, 0], [1, 0]]))
    )
    middles = (events.times[:, 1:] + events.times[:, :-1]) / 2
    along = (middles - take_along(knots, group)) / take_along(point.positive(steps(knots)), group)
    return _stepped(
        point, events, point.log(take_along(sizes, group) * (1 - along) + take_along(sizes, group + 1) * along)
    )


# Each gives ln(N(0) / N(t)) and the integral of N(0) / N up to t, from the time, the growth rate and the shape.
Growth = Callable[[Point, tf.Tensor, tf.Tensor, tf.Tensor], tuple[tf.Tensor, tf.Tensor]]


def _exponential(point: Point, t: tf.Tensor, r: tf.Tensor, _: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    return r * t, t * point.exp(log_exprel(r * t))


def _logistic(point: Point, t: tf.Tensor, r: tf.Tensor, t50: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """N(0) / N = 1 + (e^(rt) - 1) / (e^(r t50) - 1)."""
    r = tf.where(tf.abs(r * t50) < 1e-12, 1e-12 / t50, r)  # the limit at 0 is smooth, but the formula is 0 / 0
    log_rise = log_exprel(r * t)
    excess = t / t50 * point.exp(log_rise - log_exprel(r * t50))
    return point.log(1 + excess), t - excess * tf.math.expm1(-log_rise) / r


def _expansion(point: Point, t: tf.Tensor, r: tf.Tensor, share: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """The integral is ln(1 + u) / (share * r), with u = share * (e^(rt) - 1)."""
    x, share = r * t, tf.maximum(share, TINY)
    x = tf.where(tf.abs(x) < 1e-9, x - tf.stop_gradient(x) + 1e-9, x)  # as above
    near = tf.minimum(x, 200.0)  # beyond this, ln(1 + u) rises as x does
    log_total = tf.math.log1p(tf.maximum(share * tf.math.expm1(near), 1e-16 - 1)) + (x - near)
    return x - log_total, t * (log_total / share) / x


GROWTHS: dict[str, Growth] = {
    "constant": lambda point, t, r, shape: (real([[0.0, 0.0]]), t),
    "exponential": _exponential,
    "logistic": _logistic,
    "expansion": _expansion,
}


def coalescent(point: Point, term: Coalescent) -> tf.Tensor:
    events, (size, rate, shape) = intervals(point), point.scalars(term.size, term.growth_rate, term.shape)
    log_decline, integral = GROWTHS[term.growth](point, events.times, rate, shape)
    exposure = row_sum(events.pairs * steps(integral)) / point.positive(size)
    return row_sum(events.coalesces * log_decline[:, 1:]) - exposure - (point.tips - 1) * point.log(size)


def gmrf_sum_of_squares(point: Point, term: Gmrf) -> tf.Tensor:
    squares = tf.square(steps(point.values(term.field)))
    if term.smoothing == "uniform":
        return row_sum(squares)
    times = _coalescence_times(point)
    total = 2 * row_sum(squares / point.positive(times[:, 2:] - times[:, :-2]))
    return total * times[:, -1:] if term.smoothing == "relative_time" else total


def gmrf(point: Point, term: Gmrf) -> tf.Tensor:
    precision = point.values([term.precision])
    constant = (len(term.field) - 1) * (point.log(precision) / 2 - LOG_ROOT_TWO_PI)
    return constant - precision / 2 * gmrf_sum_of_squares(point, term)
