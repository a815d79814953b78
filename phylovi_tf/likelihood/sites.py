"""Site patterns packed for vector arithmetic: one lane a pattern."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from phylovi_tf.analysis import Partition
from phylovi_tf.compiled.kernels import inlined
from phylovi_tf.compiled.structs import Struct
from phylovi_tf.compiled.vectors import LN2, Vector, full, load_bits, log, power_of_two, where_positive
from phylovi_tf.likelihood.inputs import distinct_clocks


class Sites(Struct):
    """Arrays of one dimension are by partition. A partition's first `excluded` vectors are unobservable patterns."""

    tips: int
    lanes: int
    tiny: float  # a site likelihood below this may have lost digits, unless it was rescaled
    states: np.ndarray
    categories: np.ndarray
    clock: np.ndarray
    vectors: np.ndarray
    excluded: np.ndarray
    site_count: np.ndarray
    first_vector: np.ndarray
    first_bits: np.ndarray
    bits: np.ndarray  # uint16 [tips + 1, (partition, vector, state)], a bit a lane; the last row is all tips' AND
    weights: np.ndarray  # [(partition, vector), lanes]


def _padded(masks: np.ndarray, weights: np.ndarray, lanes: int) -> tuple[np.ndarray, np.ndarray]:
    """Fill the last vector with patterns of missing data and no weight."""
    extra = -len(weights) % lanes
    return np.pad(masks, ((0, 0), (0, extra)), constant_values=2**32 - 1), np.pad(weights, (0, extra))


def pack_sites(partitions: Sequence[Partition], tips: int, dtype: Any = np.float64) -> Sites:
    lanes = 64 // np.dtype(dtype).itemsize
    bits, weights, vectors, excluded = [np.zeros((tips + 1, 0), np.uint16)], [np.zeros(0)], [], []
    for partition in partitions:
        patterns = partition.patterns
        hidden = np.zeros((tips, 0), np.uint32) if patterns.excluded is None else patterns.excluded
        # The most variable patterns go last, so that the others need no rescaling.
        agreeing = np.max([(patterns.masks >> state & 1).sum(axis=0) for state in range(patterns.states)], axis=0)
        order = np.argsort(-agreeing.astype(np.int64), kind="stable")
        parts = (
            _padded(hidden, np.ones(hidden.shape[1]), lanes),
            _padded(patterns.masks[:, order], patterns.weights[order], lanes),
        )
        masks = np.hstack([part[0] for part in parts])
        masks = np.vstack([masks, np.bitwise_and.reduce(masks)]).reshape(tips + 1, -1, lanes)
        lane_bits = 1 << np.arange(lanes, dtype=np.uint32)
        by_state = [((masks >> state & 1) * lane_bits).sum(axis=2) for state in range(patterns.states)]
        bits.append(np.stack(by_state, axis=2).reshape(tips + 1, -1).astype(np.uint16))
        weights += [part[1] for part in parts]
        vectors.append(masks.shape[1])
        excluded.append(len(parts[0][1]) // lanes)

    def integers(values: Any) -> np.ndarray:
        return np.array(list(values), np.int64)

    return Sites(
        tips=tips,
        lanes=lanes,
        tiny=1e-250 if lanes == 8 else 1e-27,
        states=integers(p.patterns.states for p in partitions),
        categories=integers(p.site_rates.categories for p in partitions),
        clock=integers(distinct_clocks(partitions)[1]),
        vectors=integers(vectors),
        excluded=integers(excluded),
        site_count=np.array([p.patterns.weights.sum() for p in partitions], float),
        first_vector=integers(np.cumsum([0, *vectors])),
        first_bits=integers(np.cumsum([part.shape[1] for part in bits])),
        bits=np.ascontiguousarray(np.hstack(bits)),
        weights=np.concatenate(weights).astype(dtype).reshape(-1, lanes),
    )


@inlined
def bits_at(sites: Sites, row: int, partition: int, vector: int) -> int:
    return row * sites.bits.shape[1] + sites.first_bits[partition] + vector * sites.states[partition]


@inlined
def unchanging(sites: Sites, frequencies: np.ndarray, partition: int, vector: int) -> Vector:
    """The patterns' likelihoods at rate 0."""
    at, result = bits_at(sites, sites.tips, partition, vector), full(sites.weights, 0.0)
    for state in range(sites.states[partition]):
        result += load_bits(sites.bits, at + state, sites.weights) * frequencies[partition, state]
    return result


@inlined
def add_invariant(variable: Vector, power: Vector, invariant: Vector) -> tuple[Vector, Vector, Vector]:
    """variable * 2**power + invariant, as a mantissa and a power of two, and the factor that `variable` got."""
    folded = where_positive(power, invariant)
    factor = power_of_two(folded)
    return variable * factor + invariant, power - folded, factor


@inlined
def log_scaled(mantissa: Vector, power: Vector) -> Vector:
    return log(mantissa) + power * LN2
