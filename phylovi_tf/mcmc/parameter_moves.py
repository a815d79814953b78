"""Moves on parameters, in unconstrained coordinates. Each edits `chain.new` and returns its log Hastings ratio."""

from __future__ import annotations

import math

import numpy as np

from phylovi_tf.compiled.kernels import inner
from phylovi_tf.compiled.randoms import bactrian, below, gamma, normal, uniform
from phylovi_tf.density.coordinates import constrain, unconstrain
from phylovi_tf.density.points import copy, row_of
from phylovi_tf.density.posterior import derive, log_rate_line
from phylovi_tf.density.tables import SKYGRID
from phylovi_tf.density.tree_priors import exposures, smoothing_weights
from phylovi_tf.mcmc.chain import Chain
from phylovi_tf.mcmc.time_moves import keep_length, stretch
from phylovi_tf.variational.family import draw_rest, draw_topology, log_q

FREEDOM = 6.0  # of the Student t that `redraw` leaves unchanged


@inner
def begin(chain: Chain) -> float:
    """Put the coordinates in z[0] and z[1], of which the second is to be edited. Return their log Jacobian."""
    jacobian = unconstrain(chain.model, chain.now.x, chain.z[0])
    copy(chain.z[0], chain.z[1])
    return jacobian


@inner
def finish(chain: Chain, jacobian: float) -> float:
    constrain(chain.model, chain.z[1], chain.z[0], chain.new.x)
    return unconstrain(chain.model, chain.new.x, chain.z[2]) - jacobian


@inner
def walk(chain: Chain, coordinates: np.ndarray, change: float) -> float:
    """Shift some coordinates together."""
    jacobian = begin(chain)
    for i in coordinates:
        chain.z[1, i] += change
    return finish(chain, jacobian)


@inner
def lead(chain: Chain, coordinates: np.ndarray, slopes: np.ndarray, change: float) -> float:
    """Shift a bounded parameter, coordinates[0], on its own scale, and the others along their regressions on it.

    A ridge that runs into the bound, as that of +I with +G does, is a long curved tail in unconstrained coordinates.
    """
    model, jacobian = chain.model, begin(chain)
    for i in range(1, len(coordinates)):
        chain.z[1, coordinates[i]] += slopes[i] * change
    result, slot = finish(chain, jacobian), model.scalars[coordinates[0]]
    chain.new.x[slot] += change * (model.upper[slot] - model.lower[slot])
    return result


@inner
def keep_rates(chain: Chain, partly: bool) -> float:
    """After a change to relaxed clocks' parameters, map the scores so that the branches' rates stay as they were.

    If `partly`, each stays only as far as the data, and not the clock, determine it (partial non-centring).
    """
    model, new, result = chain.model, chain.new, 0.0
    derive(model, new)
    for clock in range(len(model.clocks)):
        if model.clocks[clock, 1] < 0:
            continue
        mu, sigma = log_rate_line(model, chain.now.x, clock)
        new_mu, new_sigma = log_rate_line(model, new.x, clock)
        scores, variance, log_ratio = new.scores[model.clocks[clock, 1]], sigma * new_sigma, math.log(sigma / new_sigma)
        # For a unit of time: the expected substitutions, which are the data's precision, over the clock's precision.
        information = 0.7 * chain.sites * math.exp(0.5 * (mu + new_mu)) * variance
        root, shift = math.exp(0.5 * log_ratio), (mu - new_mu) / math.sqrt(variance)
        for node in range(len(scores) if mu != new_mu or sigma != new_sigma else 0):
            share = 1.0
            if partly:
                share -= 1.0 / (1.0 + information * (new.times[new.parent[node]] - new.times[node]))
                root = math.exp(0.5 * share * log_ratio)
            scores[node] = root * (root * scores[node] + share * shift)
            result += share * log_ratio
    return result


@inner
def redraw(chain: Chain, coordinates: np.ndarray, numbers: np.ndarray, step: float) -> float:
    """An autoregressive step that leaves a Student t unchanged; at step 1, an independent draw from it.

    `numbers` holds its mean, then the Cholesky factor of its scale by rows.
    """
    jacobian, size, white, before, after = begin(chain), len(coordinates), chain.z[3], 0.0, 0.0
    for i in range(size):
        rest = chain.z[0, coordinates[i]] - numbers[i]
        for j in range(i):
            rest -= numbers[size * (i + 1) + j] * white[j]
        white[i] = rest / numbers[size * (i + 1) + i]
        before += white[i] ** 2
    share = min(step, 1.0)
    spread = share * math.sqrt(0.5 * (FREEDOM + before) / gamma(chain.rng, 0.5 * (FREEDOM + size)))
    for i in range(size):
        white[i] = math.sqrt(1.0 - share * share) * white[i] + spread * normal(chain.rng)
        after += white[i] ** 2
        chain.z[1, coordinates[i]] = numbers[i]
        for j in range(i + 1):
            chain.z[1, coordinates[i]] += numbers[size * (i + 1) + j] * white[j]
    return finish(chain, jacobian) + 0.5 * (FREEDOM + size) * math.log((FREEDOM + after) / (FREEDOM + before))


@inner
def rescale(chain: Chain, numbers: np.ndarray, change: float, at_constant_lengths: bool) -> float:
    """Scale the tree by e^change. Each coordinate z becomes z * e^(b * change) + a * change; `numbers` is a, b."""
    model, jacobian, size = chain.model, begin(chain), chain.model.coordinates
    for i in range(size):
        chain.z[1, i] = chain.z[1, i] * math.exp(numbers[size + i] * change) + numbers[i] * change
        jacobian -= numbers[size + i] * change
    result, root = finish(chain, jacobian), 2 * model.tips - 2
    if not model.rooted:
        for node in range(root):
            chain.new.times[node] *= math.exp(change)
        return result + (root - 1) * change
    derive(model, chain.new)
    result += stretch(chain, root, change)
    if at_constant_lengths:
        result += keep_rates(chain, False)
        for node in range(root):
            keep_length(chain, node)
    return result


@inner
def regroup(chain: Chain, members: np.ndarray) -> float:
    """Pass coalescences between two skyline groups: a few between any two, or any number between neighbours."""
    x, lower, rng = chain.new.x, chain.model.lower, chain.rng
    if uniform(rng) < 0.5:
        one, other, count = members[below(rng, len(members))], members[below(rng, len(members))], 1 + below(rng, 3)
    else:
        at = below(rng, len(members) - 1)
        one, other = members[at], members[at + 1]
        count = below(rng, int(x[one] + x[other] - lower[one] - lower[other] + 1.5)) - int(x[one] - lower[one] + 0.5)
    x[one] += count
    x[other] -= count
    return 0.0


@inner
def _laplace(chain: Chain, size: int, precision: float, rows: np.ndarray) -> float:
    """A Gaussian near the field's conditional: its mean, and the diagonal and subdiagonal of its precision's
    Cholesky factor, in `rows`. Return ln det of that factor."""
    exposure, events, weights, work = chain.reals[0], chain.reals[1], chain.reals[2], chain.reals[3]
    mean, diagonal, lower = rows[0], rows[1], rows[2]
    mean[:size].fill(math.log(exposure[:size].sum() / events[:size].sum()))
    for _ in range(20):
        for i in range(size):
            hazard = exposure[i] * math.exp(-mean[i])
            before = precision * weights[i - 1] if i else 0.0
            after = precision * weights[i] if i < size - 1 else 0.0
            slope = (
                hazard
                - events[i]
                + before * (mean[max(i - 1, 0)] - mean[i])
                + after * (mean[min(i + 1, size - 1)] - mean[i])
            )
            lower[i] = -before / diagonal[i - 1] if i else 0.0
            diagonal[i] = math.sqrt(hazard + before + after - lower[i] ** 2)
            work[i] = (slope - (lower[i] * work[i - 1] if i else 0.0)) / diagonal[i]
        largest = 0.0
        for i in range(size - 1, -1, -1):
            work[i] = (work[i] - (lower[i + 1] * work[i + 1] if i < size - 1 else 0.0)) / diagonal[i]
            mean[i] += max(-1.5, min(work[i], 1.5))
            largest = max(largest, abs(work[i]))
        if largest < 0.02:
            break
    result = 0.0
    for i in range(size):
        result += math.log(diagonal[i])
    return result


@inner
def resmooth(chain: Chain, smoother: int, coalescent: int, step: float) -> float:
    """A skyride or skygrid's sizes with their precision, through a Gaussian approximation (Knorr-Held and Rue 2002).

    The sizes' whitened noise takes an autoregressive step of any size, so the move works where it fits badly too.
    """
    model, now, new, rng, reals = chain.model, chain.now, chain.new, chain.rng, chain.reals
    slots = row_of(model.slots, smoother)
    field, size = slots[1:], len(slots) - 1
    exposures(
        now, model.tips, row_of(model.numbers, coalescent), model.terms[coalescent] == SKYGRID, reals[0], reals[1]
    )
    smoothing_weights(now, model.tips, int(row_of(model.numbers, smoother)[0]), reals[2])
    change = step * bactrian(rng) if slots[0] < len(model.lower) and uniform(rng) < 0.7 else 0.0
    new.x[slots[0]] *= math.exp(change)
    old, fresh = reals[4:7], reals[7:10]
    result = change + _laplace(chain, size, now.x[slots[0]], old) - _laplace(chain, size, new.x[slots[0]], fresh)
    share = min(1.0, math.exp(1.0 - 3.5 * uniform(rng)))
    for i in range(size - 1, -1, -1):
        white, carried = old[1, i] * (now.x[field[i]] - old[0, i]), 0.0
        if i < size - 1:
            white += old[2, i + 1] * (now.x[field[i + 1]] - old[0, i + 1])
            carried = fresh[2, i + 1] * (new.x[field[i + 1]] - fresh[0, i + 1])
        moved = math.sqrt(1.0 - share * share) * white + share * normal(rng)
        new.x[field[i]] = fresh[0, i] + (moved - carried) / fresh[1, i]
        result += 0.5 * (moved * moved - white * white)
    return result


@inner
def jump(chain: Chain, tree_alone: bool) -> float:
    """A new state from the fit, or a new tree given the parameters. If the fit is close, it crosses between peaks."""
    model, family, new = chain.model, chain.family, chain.new
    back = log_q(family, model, chain.now, math.inf)
    if back == -math.inf:
        return back
    draw_topology(family, chain.rng, new.parent)
    if draw_rest(family, model, chain.rng, new, tree_alone) == -math.inf:
        return -math.inf
    return back - log_q(family, model, new, math.inf)
