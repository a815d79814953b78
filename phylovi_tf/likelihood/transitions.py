"""Transition matrices of reversible models, and their gradients, by eigendecomposition."""

from __future__ import annotations

import math

import numpy as np

from phylovi_tf.compiled.kernels import inlined, inner
from phylovi_tf.compiled.structs import Struct, aligned
from phylovi_tf.compiled.vectors import (
    LANES,
    expm1,
    full,
    load,
    maximum,
    row_times,
    splat,
    store,
    total,
    where_positive,
)
from phylovi_tf.likelihood.sites import Sites


class Process(Struct):
    """The substitution process of each partition. The first four fields are as in LikelihoodInputs."""

    exchangeabilities: np.ndarray  # [P, S, S]
    frequencies: np.ndarray  # [P, S]
    category_rates: np.ndarray  # [P, C]
    invariant: np.ndarray  # [P]
    eigenvalues: np.ndarray  # [P, S]
    right: np.ndarray  # [P, S, S]: eigenvectors in columns
    left: np.ndarray  # [P, S, S]: their inverse
    projectors: np.ndarray  # [P, S + 1, cells]: right[:, k] x left[k], flat; then the identity
    decays: np.ndarray  # scratch [(category, eigenvalue)]: exp(eigenvalue * length) - 1
    square: np.ndarray  # scratch [3, S, S]
    by_branch: np.ndarray  # scratch [3, S, branch]


def cells_of(states: int) -> int:
    """The doubles that a matrix takes, in whole vectors."""
    return (states * states + LANES - 1) // LANES * LANES


cells = inlined(cells_of)


def new_process(sites: Sites) -> Process:
    count, states, categories = len(sites.states), sites.states.max(initial=1), sites.categories.max(initial=1)
    return Process(
        exchangeabilities=np.zeros((count, states, states)),
        frequencies=np.zeros((count, states)),
        category_rates=np.zeros((count, categories)),
        invariant=np.zeros(count),
        eigenvalues=np.zeros((count, states)),
        right=np.zeros((count, states, states)),
        left=np.zeros((count, states, states)),
        projectors=aligned((count, states + 1, cells_of(states))),
        decays=aligned(states * categories + LANES),
        square=np.zeros((3, states, states)),
        by_branch=aligned((3, states, LANES)),
    )


@inner
def _jacobi(matrix: np.ndarray, vectors: np.ndarray, size: int) -> None:
    """Rotate a symmetric matrix until it is diagonal, and `vectors`' columns with it."""
    for _ in range(50):
        settled = True
        for i in range(size):
            for j in range(i + 1, size):
                if not abs(matrix[i, j]) > 1e-17 * (abs(matrix[i, i]) + abs(matrix[j, j])):
                    continue
                settled = False
                ratio = (matrix[j, j] - matrix[i, i]) / (2.0 * matrix[i, j])
                tangent = math.copysign(1.0, ratio) / (abs(ratio) + math.sqrt(ratio * ratio + 1.0))
                c = 1.0 / math.sqrt(tangent * tangent + 1.0)
                s = tangent * c
                for k in range(size):
                    matrix[k, i], matrix[k, j] = (
                        c * matrix[k, i] - s * matrix[k, j],
                        s * matrix[k, i] + c * matrix[k, j],
                    )
                    vectors[k, i], vectors[k, j] = (
                        c * vectors[k, i] - s * vectors[k, j],
                        s * vectors[k, i] + c * vectors[k, j],
                    )
                for k in range(size):
                    matrix[i, k], matrix[j, k] = (
                        c * matrix[i, k] - s * matrix[j, k],
                        s * matrix[i, k] + c * matrix[j, k],
                    )
                matrix[i, j] = matrix[j, i] = 0.0
        if settled:
            return


@inner
def decompose(process: Process, p: int, states: int) -> None:
    """Bring partition p's eigensystem up to date with its exchangeabilities and frequencies."""
    symmetric, vectors, roots = process.square[0], process.square[1], process.square[2, 0]
    for i in range(states):
        roots[i] = math.sqrt(max(process.frequencies[p, i], 1e-16))
    for i in range(states):
        leaving = 0.0
        for j in range(states):
            symmetric[i, j] = process.exchangeabilities[p, i, j] * roots[i] * roots[j]
            leaving += process.exchangeabilities[p, i, j] * roots[j] * roots[j]
            vectors[i, j] = 1.0 if i == j else 0.0
        symmetric[i, i] = -leaving
    _jacobi(symmetric, vectors, states)
    for k in range(states):
        process.eigenvalues[p, k] = symmetric[k, k] if symmetric[k, k] < -1e-14 else 0.0
        process.projectors[p, states, k * states + k] = 1.0
        for i in range(states):
            process.right[p, i, k] = vectors[i, k] / roots[i]
            process.left[p, k, i] = vectors[i, k] * roots[i]
        for i in range(states):
            for j in range(states):
                process.projectors[p, k, i * states + j] = process.right[p, i, k] * vectors[j, k] * roots[j]


@inner
def fill_matrices(process: Process, sites: Sites, p: int, length: float, out: np.ndarray, at: int) -> None:
    """One branch's matrices, by category, from out[at]. I + sum expm1 * projector keeps short branches' digits."""
    states, projectors = sites.states[p], process.projectors
    stride, size = projectors.shape[2], cells(states)
    first = p * projectors.shape[1] * stride
    decays = process.decays
    for c in range(sites.categories[p]):
        for k in range(states):
            decays[c * states + k] = process.eigenvalues[p, k] * process.category_rates[p, c] * length
    for first_decay in range(0, sites.categories[p] * states, LANES):
        store(decays, first_decay, expm1(load(decays, first_decay)))
    for c in range(sites.categories[p]):
        for cell in range(0, size, LANES):
            value = load(projectors, first + states * stride + cell)
            for k in range(states):
                value += splat(decays, c * states + k) * load(projectors, first + k * stride + cell)
            store(out, at + c * size + cell, maximum(value, 0.0))


@inner
def pull_back_branches(
    process: Process, gradient: Process, sites: Sites, p: int, lengths: np.ndarray, by_cell: np.ndarray,
    by_length: np.ndarray, model: bool
) -> None:  # fmt: skip
    """From d/d(a vector of branches' matrices) [C, S * S, branch], add to the lengths' and category rates' gradients.

    If `model`, also add d/dQ, in the eigenbasis, to gradient.right: the Daleckii-Krein formula, whose divided
    differences stay finite at repeated eigenvalues.
    """
    states, values, projectors = sites.states[p], process.eigenvalues[p], process.projectors[p]
    spare, decays, half = process.by_branch[0], process.by_branch[1], process.by_branch[2]
    for lane in range(LANES):
        spare[0, lane] = lengths[lane] if lane < len(lengths) else 0.0
    for lane in range(len(lengths), LANES):
        by_cell[:, :, lane] = 0.0
    length, result, right, left = load(spare, 0), full(spare, 0.0), process.right[p], process.left[p]
    for c in range(sites.categories[p]):
        time, slope, given = length * process.category_rates[p, c], full(spare, 0.0), by_cell[c]
        for k in range(states):
            decay = expm1(time * values[k])
            store(decays, k * LANES, decay)
            slope += row_times(projectors[k], 0, 1, given, 0, states * states) * values[k] * (1.0 + decay)
        result += slope * process.category_rates[p, c]
        gradient.category_rates[p, c] += total(slope * length)
        for k in range(states if model else 0):
            for j in range(states):
                cell = full(spare, 0.0)
                for i in range(states):
                    cell += load(given, (i * states + j) * LANES) * right[i, k]
                store(half, j * LANES, cell)
            for m in range(states):
                gap, one, other = values[k] - values[m], load(decays, k * LANES), load(decays, m * LANES)
                apart, limit = time * abs(gap) - 1e-5, time * (1.0 + 0.5 * (one + other))
                divided = limit - where_positive(limit, apart) + where_positive((one - other) * (1.0 / gap), apart)
                gradient.right[p, k, m] += total(row_times(left[m], 0, 1, half, 0, states) * divided)
    store(spare, 0, result)
    for lane in range(len(lengths)):
        by_length[lane] += spare[0, lane]


@inner
def pull_back_model(process: Process, gradient: Process, p: int, states: int) -> None:
    """Turn the sum that `pull_back_branches` left into the gradients of exchangeabilities and frequencies."""
    half, by_q = process.square[0], process.square[1]
    for i in range(states):
        for m in range(states):
            half[i, m] = 0.0
            for k in range(states):
                half[i, m] += process.left[p, k, i] * gradient.right[p, k, m]
        for j in range(states):
            by_q[i, j] = 0.0
            for m in range(states):
                by_q[i, j] += half[i, m] * process.right[p, j, m]
    for i in range(states):
        for j in range(states):
            change = by_q[i, j] - by_q[i, i]
            gradient.frequencies[p, j] += change * process.exchangeabilities[p, i, j]
            gradient.exchangeabilities[p, i, j] += 0.5 * change * process.frequencies[p, j]
            gradient.exchangeabilities[p, j, i] += 0.5 * change * process.frequencies[p, j]
