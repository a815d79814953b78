"""Random numbers for compiled code. A stream is one uint64 cell (SplitMix64), so it is stored with a checkpoint."""

from __future__ import annotations

import math

import numpy as np

from phylovi_tf.compiled.kernels import inlined, inner


def stream(*seed: int) -> np.ndarray:
    """An independent stream for each tuple of whole numbers."""
    return np.random.SeedSequence([int(part) % 2**64 for part in seed]).generate_state(1, np.uint64)


@inlined
def scramble(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(rng: np.ndarray) -> float:
    """Strictly between 0 and 1."""
    rng[0] += np.uint64(0x9E3779B97F4A7C15)
    return (float(np.int64(scramble(rng[0]) >> np.uint64(12))) + 0.5) * 2.0**-52


@inlined
def below(rng: np.ndarray, count: int) -> int:
    return int(uniform(rng) * count)


@inner
def normal(rng: np.ndarray) -> float:
    return math.sqrt(-2.0 * math.log(uniform(rng))) * math.cos(2.0 * math.pi * uniform(rng))


@inner
def bactrian(rng: np.ndarray) -> float:
    """A symmetric step of variance about 1 that avoids wasting a move on a tiny change (Yang and Rodriguez 2013)."""
    size = 0.95 + 0.76 * (uniform(rng) - uniform(rng))
    return size if uniform(rng) < 0.5 else -size


@inner
def gamma(rng: np.ndarray, shape: float) -> float:
    """Of scale 1 (Marsaglia and Tsang 2000)."""
    boost = 1.0
    if shape < 1.0:
        boost, shape = uniform(rng) ** (1.0 / shape), shape + 1.0
    d = shape - 1.0 / 3.0
    while True:
        z = normal(rng)
        cube = (1.0 + z / math.sqrt(9.0 * d)) ** 3
        if cube > 0.0 and math.log(uniform(rng)) < 0.5 * z * z + d - d * cube + d * math.log(cube):
            return d * cube * boost


@inner
def choose(rng: np.ndarray, weights: np.ndarray, count: int, total: float) -> int:
    """An index below `count`, in proportion to the weights, which sum to `total`."""
    target, last = uniform(rng) * total, 0
    for index in range(count):
        if weights[index] > 0.0:
            target, last = target - weights[index], index
            if target < 0.0:
                break
    return last


@inner
def binomial(rng: np.ndarray, trials: float, p: float) -> float:
    """Halve the trials by an order statistic until few will succeed, then skip from one success to the next."""
    count = 0.0
    while trials * p > 12.0:
        rank = math.floor(0.5 * trials) + 1.0
        under = gamma(rng, rank)
        middle = under / (under + gamma(rng, trials + 1.0 - rank))
        if middle <= p:
            count, trials, p = count + rank, trials - rank, (p - middle) / (1.0 - middle)
        else:
            trials, p = rank - 1.0, p / middle
    while True:
        u = uniform(rng)
        if not u < trials * p:  # spares the logarithms
            return count
        trials -= np.floor(math.log1p(-u) / math.log1p(-min(p, 1.0))) + 1.0
        count += trials >= 0.0


@inner
def poisson(rng: np.ndarray, mean: float) -> float:
    """The arrivals up to time `mean`, taken many at once while it is far."""
    count = 0.0
    while mean > 0.0:
        rank = np.floor(0.8 * mean) + 1.0
        arrival = gamma(rng, rank)
        if arrival > mean:
            return count + binomial(rng, rank - 1.0, mean / arrival)
        count, mean = count + rank, mean - arrival
    return count
