"""Four-state arithmetic on tuples of vectors, which stay in registers."""

from __future__ import annotations

import numpy as np

from phylovi_tf.compiled.kernels import inlined
from phylovi_tf.compiled.vectors import Vector, load, load_bits, splat, store

Four = tuple[Vector, Vector, Vector, Vector]


@inlined
def load4(array: np.ndarray, at: int, lanes: int) -> Four:
    return load(array, at), load(array, at + lanes), load(array, at + 2 * lanes), load(array, at + 3 * lanes)


@inlined
def store4(array: np.ndarray, at: int, lanes: int, x: Four) -> None:
    store(array, at, x[0])
    store(array, at + lanes, x[1])
    store(array, at + 2 * lanes, x[2])
    store(array, at + 3 * lanes, x[3])


@inlined
def tip4(bits: np.ndarray, at: int, like: np.ndarray) -> Four:
    return (
        load_bits(bits, at, like),
        load_bits(bits, at + 1, like),
        load_bits(bits, at + 2, like),
        load_bits(bits, at + 3, like),
    )


@inlined
def times4(x: Four, y: Four) -> Four:
    return x[0] * y[0], x[1] * y[1], x[2] * y[2], x[3] * y[3]


@inlined
def add_scaled4(x: Four, factor: Vector, y: Four) -> Four:
    return x[0] + factor * y[0], x[1] + factor * y[1], x[2] + factor * y[2], x[3] + factor * y[3]


@inlined
def _row_times(matrix: np.ndarray, at: int, step: int, x: Four) -> Vector:
    first = splat(matrix, at) * x[0] + splat(matrix, at + step) * x[1]
    return first + splat(matrix, at + 2 * step) * x[2] + splat(matrix, at + 3 * step) * x[3]


@inlined
def apply4(matrix: np.ndarray, at: int, x: Four) -> Four:
    """P x, for the matrix stored by rows from `at`."""
    return (
        _row_times(matrix, at, 1, x),
        _row_times(matrix, at + 4, 1, x),
        _row_times(matrix, at + 8, 1, x),
        _row_times(matrix, at + 12, 1, x),
    )


@inlined
def apply_transposed4(matrix: np.ndarray, at: int, x: Four) -> Four:
    return (
        _row_times(matrix, at, 4, x),
        _row_times(matrix, at + 1, 4, x),
        _row_times(matrix, at + 2, 4, x),
        _row_times(matrix, at + 3, 4, x),
    )
