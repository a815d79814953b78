"""A whole tree's likelihood and its gradient, a block of patterns at a time so that the work stays in cache.

One buffer a node serves both passes. Going up, it holds the node's message: its partial likelihoods times its
branch's matrix. Coming down, that is replaced by the derivative of the log likelihood with respect to the message.
"""

from __future__ import annotations

import math

import numpy as np

from phylovi_tf.compiled.kernels import inlined, inner
from phylovi_tf.compiled.structs import Struct, aligned
from phylovi_tf.compiled.vectors import (
    Vector,
    exponent,
    full,
    least,
    load,
    load_bits,
    maximum,
    minimum,
    power_of_two,
    splat,
    store,
    total,
    where_positive,
)
from phylovi_tf.likelihood.nucleotides import add_scaled4, apply4, apply_transposed4, load4, store4, times4, tip4
from phylovi_tf.likelihood.sites import Sites, add_invariant, bits_at, log_scaled, unchanging
from phylovi_tf.likelihood.transitions import (
    Process,
    cells,
    cells_of,
    fill_matrices,
    new_process,
    pull_back_branch,
    pull_back_model,
)

BLOCK = 8  # vectors of patterns


class Pruner(Struct):
    """One thread's workspace."""

    sites: Sites
    gradient: Process  # its first four fields receive the gradient
    rescale: int
    matrices: np.ndarray  # [(node, category, cell)]
    messages: np.ndarray  # [node, (category, vector, state, lane)]
    factors: np.ndarray  # [node, vector, lane]: what rescaling multiplied the node's partials by
    powers: np.ndarray  # [vector, lane]: minus log2 of all those factors
    by_lane: np.ndarray  # [(node, category, cell, lane)]: d/d matrices
    by_cell: np.ndarray  # [category, cell]
    temporary: np.ndarray  # a few vectors


def new_pruner(sites: Sites) -> Pruner:
    nodes, lanes, dtype = 2 * sites.tips - 1, sites.lanes, sites.weights.dtype
    states, categories = int(sites.states.max(initial=1)), int(sites.categories.max(initial=1))
    return Pruner(
        sites=sites,
        gradient=new_process(sites),
        rescale=0,
        matrices=aligned(nodes * categories * cells_of(states), dtype),
        # One vector of padding keeps the nodes' buffers out of each other's cache sets.
        messages=aligned((nodes, (categories * BLOCK * states + 1) * lanes), dtype),
        factors=aligned((nodes, BLOCK, lanes), dtype),
        powers=aligned((BLOCK, lanes), dtype),
        by_lane=aligned(nodes * categories * states * states * lanes, dtype),
        by_cell=np.zeros((categories, states * states)),
        temporary=aligned(max(states, BLOCK) * lanes, dtype),
    )


@inlined
def _partial(work: Pruner, p: int, node: int, left: int, right: int, vector: int, at: int, state: int) -> Vector:
    """A node's partial likelihood of one state; `at` is the offset of its category and vector in a buffer."""
    sites, buffers = work.sites, work.messages
    if node < sites.tips:
        return load_bits(sites.bits, bits_at(sites, node, p, vector) + state, buffers)
    at += state * sites.lanes
    return load(buffers, left * buffers.shape[1] + at) * load(buffers, right * buffers.shape[1] + at)


@inner
def _send(work: Pruner, p: int, node: int, left: int, right: int, first: int, count: int) -> None:
    """Compute a node's message, for `count` vectors from `first`."""
    sites, buffers, matrices = work.sites, work.messages, work.matrices
    states, categories, lanes, stride = sites.states[p], sites.categories[p], 64 // buffers.itemsize, buffers.shape[1]
    for c in range(categories):
        matrix, at = (node * categories + c) * cells(states), c * BLOCK * states * lanes
        if states == 4 and node < sites.tips:
            bits = bits_at(sites, node, p, first)
            for v in range(count):
                message = apply4(matrices, matrix, tip4(sites.bits, bits + 4 * v, buffers))
                store4(buffers, node * stride + at + 4 * v * lanes, lanes, message)
        elif states == 4:
            for to in range(at, at + 4 * count * lanes, 4 * lanes):
                partial = times4(load4(buffers, left * stride + to, lanes), load4(buffers, right * stride + to, lanes))
                store4(buffers, node * stride + to, lanes, apply4(matrices, matrix, partial))
        else:
            for v in range(count):
                to = at + v * states * lanes
                for j in range(states):
                    store(work.temporary, j * lanes, _partial(work, p, node, left, right, first + v, to, j))
                for i in range(states):
                    row = row_times(matrices, matrix + i * states, 1, work.temporary, 0, states)
                    store(buffers, node * stride + to + i * lanes, row)


@inlined
def row_times(matrix: np.ndarray, at: int, step: int, vectors: np.ndarray, start: int, states: int) -> Vector:
    """sum_j matrix[at + j * step] * (the j-th vector from `start`), in two chains so that the additions overlap."""
    lanes, even, odd = 64 // vectors.itemsize, full(vectors, 0.0), full(vectors, 0.0)
    for j in range(0, states - 1, 2):
        even += splat(matrix, at + j * step) * load(vectors, start + j * lanes)
        odd += splat(matrix, at + (j + 1) * step) * load(vectors, start + (j + 1) * lanes)
    if states % 2:
        even += splat(matrix, at + (states - 1) * step) * load(vectors, start + (states - 1) * lanes)
    return even + odd


@inner
def _scale(work: Pruner, p: int, node: int, count: int, measure: bool) -> None:
    """Multiply a node's buffer by its factors. If `measure`, first choose them to bring each pattern's largest to 1."""
    buffers, lanes, states = work.messages, work.sites.lanes, work.sites.states[p]
    for v in range(count):
        start, step = node * buffers.shape[1] + v * states * lanes, BLOCK * states * lanes
        stop = start + work.sites.categories[p] * step
        if measure:
            largest = full(buffers, 0.0)
            for at in range(start, stop, step):
                for state in range(states):
                    largest = maximum(largest, load(buffers, at + state * lanes))
            power = exponent(largest)
            store(work.powers, v * lanes, load(work.powers, v * lanes) + power)
            store(work.factors, (node * BLOCK + v) * lanes, power_of_two(0.0 - power))
        factor = load(work.factors, (node * BLOCK + v) * lanes)
        for at in range(start, stop, step):
            for state in range(states):
                store(buffers, at + state * lanes, load(buffers, at + state * lanes) * factor)


@inner
def _receive(work: Pruner, p: int, node: int, left: int, right: int, first: int, count: int) -> None:
    """From the derivative at a node's message, add to its matrices' gradient and find those at its children."""
    sites, buffers, matrices, sums = work.sites, work.messages, work.matrices, work.by_lane
    states, categories, lanes, stride = sites.states[p], sites.categories[p], 64 // buffers.itemsize, buffers.shape[1]
    for c in range(categories):
        matrix, at = (node * categories + c) * cells(states), c * BLOCK * states * lanes
        out = (node * categories + c) * states * states * lanes
        if states == 4:
            a, b = load4(sums, out, lanes), load4(sums, out + 4 * lanes, lanes)
            g, t = load4(sums, out + 8 * lanes, lanes), load4(sums, out + 12 * lanes, lanes)
            bits = bits_at(sites, node, p, first)
            for v in range(count):
                to = at + 4 * v * lanes
                above = load4(buffers, node * stride + to, lanes)
                if node < sites.tips:
                    partial = tip4(sites.bits, bits + 4 * v, buffers)
                else:
                    one, other = load4(buffers, left * stride + to, lanes), load4(buffers, right * stride + to, lanes)
                    partial, here = times4(one, other), apply_transposed4(matrices, matrix, above)
                    store4(buffers, left * stride + to, lanes, times4(here, other))
                    store4(buffers, right * stride + to, lanes, times4(here, one))
                a, b = add_scaled4(a, above[0], partial), add_scaled4(b, above[1], partial)
                g, t = add_scaled4(g, above[2], partial), add_scaled4(t, above[3], partial)
            store4(sums, out, lanes, a)
            store4(sums, out + 4 * lanes, lanes, b)
            store4(sums, out + 8 * lanes, lanes, g)
            store4(sums, out + 12 * lanes, lanes, t)
            continue
        for v in range(count):
            to = at + v * states * lanes
            for j in range(states):
                below = _partial(work, p, node, left, right, first + v, to, j)
                for i in range(states):
                    cell = out + (i * states + j) * lanes
                    store(sums, cell, load(sums, cell) + load(buffers, node * stride + to + i * lanes) * below)
                if node >= sites.tips:
                    slope = row_times(matrices, matrix + j, states, buffers, node * stride + to, states)
                    _share(buffers, left * stride + to + j * lanes, right * stride + to + j * lanes, slope)


@inlined
def _share(buffers: np.ndarray, left: int, right: int, slope: Vector) -> None:
    """Replace two factors by the derivatives with respect to them, given the derivative at their product."""
    one, other = load(buffers, left), load(buffers, right)
    store(buffers, left, slope * other)
    store(buffers, right, slope * one)


@inner
def _at_root(
    work: Pruner, process: Process, p: int, left: int, right: int, first: int, count: int, boost: float, gradient: bool
) -> float:
    """The block's weighted log likelihood, or for excluded patterns their probability; NaN if it needs rescaling.

    If `gradient`, start the downward pass. An excluded pattern's weight in it is `boost` times its probability.
    """
    sites, buffers = work.sites, work.messages
    states, categories, lanes, stride = sites.states[p], sites.categories[p], sites.lanes, buffers.shape[1]
    invariant, result = process.invariant[p], 0.0
    for v in range(count):
        variable = full(buffers, 0.0)
        for c in range(categories):
            for i in range(states):
                at = ((c * BLOCK + v) * states + i) * lanes
                variable += (
                    load(buffers, left * stride + at) * load(buffers, right * stride + at) * process.frequencies[p, i]
                )
        store(work.temporary, v * lanes, variable * (1.0 / categories))
        if not work.rescale and not least(variable) > sites.tiny:
            return math.nan
    for v in range(count):
        variable, still = load(work.temporary, v * lanes), unchanging(sites, process.frequencies, p, first + v)
        value, power, factor = add_invariant(
            variable * (1.0 - invariant), load(work.powers, v * lanes), still * invariant
        )
        if not least(value) > 0.0:
            return -math.inf
        weight = load(sites.weights, (sites.first_vector[p] + first + v) * lanes)
        if first < sites.excluded[p]:
            weight *= value * power_of_two(power)
            result += total(weight)
            weight *= boost
        else:
            result += total(weight * log_scaled(value, power))
        if not gradient:
            continue
        weight = weight / value
        # With no invariant class, the slope in its proportion can be beyond any float.
        by_still = where_positive(minimum(weight * power_of_two(0.0 - power), full(buffers, 1e30)), still)
        work.gradient.invariant[p] += total(by_still * still - weight * factor * variable)
        weight *= factor * ((1.0 - invariant) / categories)
        for i in range(states):
            by_frequency = (
                load_bits(sites.bits, bits_at(sites, sites.tips, p, first + v) + i, buffers) * invariant * by_still
            )
            for c in range(categories):
                at = ((c * BLOCK + v) * states + i) * lanes
                by_frequency += weight * load(buffers, left * stride + at) * load(buffers, right * stride + at)
                _share(buffers, left * stride + at, right * stride + at, weight * process.frequencies[p, i])
            work.gradient.frequencies[p, i] += total(by_frequency)
    return result


@inner
def span(
    work: Pruner, process: Process, p: int, joins: np.ndarray, start: int, stop: int, boost: float, gradient: bool
) -> float:
    """`_at_root`, summed over the vectors from start to stop."""
    tips, result, first = work.sites.tips, 0.0, start
    while first < stop:
        count = min(BLOCK, stop - first)
        work.powers.fill(0.0)
        for row in range(tips - 1):
            node, left, right = joins[row, 0], joins[row, 1], joins[row, 2]
            for child in (left, right):
                if child < tips:
                    _send(work, p, child, child, child, first, count)
            if row < tips - 2:
                _send(work, p, node, left, right, first, count)
                if work.rescale:
                    _scale(work, p, node, count, True)
        value = _at_root(work, process, p, joins[tips - 2, 1], joins[tips - 2, 2], first, count, boost, gradient)
        if math.isnan(value) and not work.rescale:
            work.rescale = 1
            continue
        result += value
        for row in range(tips - 2, -1 if gradient else tips - 2, -1):
            node, left, right = joins[row, 0], joins[row, 1], joins[row, 2]
            if row < tips - 2:
                if work.rescale:
                    _scale(work, p, node, count, False)
                _receive(work, p, node, left, right, first, count)
            for child in (left, right):
                if child < tips:
                    _receive(work, p, child, child, child, first, count)
        first += count
    return result


@inner
def load_matrices(work: Pruner, process: Process, p: int, lengths: np.ndarray) -> None:
    """Make ready to prune partition p."""
    size = work.sites.categories[p] * cells(work.sites.states[p])
    for node in range(2 * work.sites.tips - 2):
        fill_matrices(process, work.sites, p, lengths[node], work.matrices, node * size)
    work.rescale = 0


@inner
def prune(
    work: Pruner, process: Process, p: int, joins: np.ndarray, lengths: np.ndarray, by_length: np.ndarray, level: int
) -> float:
    """Partition p's log likelihood. `joins` [n - 1, 3] lists each internal node and its children, children first.

    From level 1, add the gradient to `by_length` and set work.gradient's category rates and invariant share. At level
    2, set its exchangeabilities and frequencies too.
    """
    sites, gradient = work.sites, work.gradient
    states, categories, branches = sites.states[p], sites.categories[p], 2 * sites.tips - 2
    load_matrices(work, process, p, lengths)
    wanted, result = level > 0, 0.0
    if wanted:
        work.by_lane[: branches * categories * states * states * sites.lanes].fill(0.0)
        gradient.exchangeabilities[p].fill(0.0)
        gradient.right[p].fill(0.0)
        gradient.frequencies[p].fill(0.0)
        gradient.category_rates[p].fill(0.0)
        gradient.invariant[p] = 0.0
    excluded = sites.excluded[p]
    if excluded:
        observable = 1.0 - span(work, process, p, joins, 0, excluded, 0.0, False)
        if not observable > 0.0:
            return -math.inf
        result -= sites.site_count[p] * math.log(observable)
        if wanted:
            span(work, process, p, joins, 0, excluded, sites.site_count[p] / observable, wanted)
    result += span(work, process, p, joins, excluded, sites.vectors[p], 0.0, wanted)
    for node in range(branches if wanted else 0):
        for c in range(categories):
            for cell in range(states * states):
                at = ((node * categories + c) * states * states + cell) * sites.lanes
                work.by_cell[c, cell] = total(load(work.by_lane, at))
        by_length[node] += pull_back_branch(process, gradient, sites, p, lengths[node], work.by_cell, level > 1)
    if level > 1:
        pull_back_model(process, gradient, p, states)
    return result if math.isfinite(result) else -math.inf
