"""Likelihood with gradient for ten DS1 trees on one thread, as a ratio to BEAGLE's likelihood alone."""

import time

import numpy as np
from common import SHARED, beagle_ms

from phylovi_tf.formats.read import read_analysis
from phylovi_tf.likelihood.batch import NumbaLikelihood
from phylovi_tf.likelihood.inputs import LikelihoodInputs
from phylovi_tf.trees import from_joins


def random_parent(rng: np.random.Generator, tips: int) -> np.ndarray:
    free, joins = list(range(tips)), []
    for node in range(tips, 2 * tips - 1):
        rng.shuffle(free)
        joins.append((free.pop(), free.pop()))
        free.append(node)
    return from_joins(joins).parent


def measure() -> dict[str, float]:
    analysis, rng, trees = read_analysis(SHARED / "data/DS1.nex"), np.random.default_rng(0), 10
    tips = len(analysis.taxa)
    parent = np.stack([random_parent(rng, tips) for _ in range(trees)])
    inputs = LikelihoodInputs(
        np.tile((1 - np.eye(4)) * 4 / 3, (trees, 1, 1, 1)),
        np.full((trees, 1, 4), 0.25),
        np.ones((trees, 1, 1)),
        np.zeros((trees, 1)),
        rng.exponential(0.03, (trees, 1, 2 * tips - 2)),
    )
    figures = {"beagle_ms": beagle_ms()}
    for name, single in (("double", False), ("single", True)):
        likelihood, seconds = NumbaLikelihood(analysis.partitions, single=single), []
        for _ in range(1000):
            start = time.perf_counter()
            likelihood.value_and_gradient(parent, inputs)
            seconds.append(time.perf_counter() - start)
        figures[f"{name}_ms"] = 1000 * float(np.median(seconds))
        figures[f"{name}_ratio"] = figures[f"{name}_ms"] / figures["beagle_ms"]
    return figures


if __name__ == "__main__":
    print({name: round(value, 3) for name, value in measure().items()})
