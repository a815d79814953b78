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
def _line(matrix: np.ndarray, at: int, step: int) -> Four:
    return splat(matrix, at), splat(matrix, at + step), splat(matrix, at + 2 * step), splat(matrix, at + 3 * step)


@inlined
def _dot(row: Four, x: Four) -> Vector:
    return row[0] * x[0] + row[1] * x[1] + row[2] * x[2] + row[3] * x[3]


@inlined
def rows4(matrix: np.ndarray, at: int) -> tuple[Four, Four, Four, Four]:
    """The matrix stored by rows from `at`, for a loop that has registers enough to hold it."""
    return _line(matrix, at, 1), _line(matrix, at + 4, 1), _line(matrix, at + 8, 1), _line(matrix, at + 12, 1)


@inlined
def product4(rows: tuple[Four, Four, Four, Four], x: Four) -> Four:
    return _dot(rows[0], x), _dot(rows[1], x), _dot(rows[2], x), _dot(rows[3], x)


@inlined
def apply4(matrix: np.ndarray, at: int, x: Four) -> Four:
    return product4(rows4(matrix, at), x)


@inlined
def apply_transposed4(matrix: np.ndarray, at: int, x: Four) -> Four:
    columns = _line(matrix, at, 4), _line(matrix, at + 1, 4), _line(matrix, at + 2, 4), _line(matrix, at + 3, 4)
    return product4(columns, x)
