"""The Numba back end: likelihoods and gradients of a batch of trees, on one thread or several."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from phylovi_tf.analysis import Parameter, Partition, find
from phylovi_tf.compiled.kernels import inner, kernel
from phylovi_tf.compiled.threads import Team
from phylovi_tf.likelihood.inputs import LikelihoodInputs
from phylovi_tf.likelihood.pruning import Pruner, new_pruner, prune
from phylovi_tf.likelihood.sites import pack_sites
from phylovi_tf.likelihood.transitions import Process, decompose, new_process
from phylovi_tf.trees.compiled import fill_children, fill_joins


@inner
def _copy(source: np.ndarray, target: np.ndarray) -> bool:
    """Return whether anything differed."""
    changed, given, cells = False, source.ravel(), target.ravel()  # views, as both are contiguous
    for i in range(len(given)):
        changed |= cells[i] != given[i]
        cells[i] = given[i]
    return changed


@kernel
def _prune_batch(
    work: Pruner,
    process: Process,
    first: int,
    step: int,
    levels: np.ndarray,
    parent: np.ndarray,
    inputs: tuple[np.ndarray, ...],
    values: np.ndarray,
    gradients: tuple[np.ndarray, ...],
) -> None:
    sites = work.sites
    children, joins = np.empty((parent.shape[1], 2), np.int32), np.empty((sites.tips - 1, 3), np.int32)
    for k in range(first, len(parent), step):
        fill_children(parent[k], children)
        fill_joins(children, joins)
        _copy(inputs[2][k], process.category_rates)
        for p in range(len(levels)):
            if _copy(inputs[0][k, p], process.exchangeabilities[p]) | _copy(inputs[1][k, p], process.frequencies[p]):
                decompose(process, p, sites.states[p])
            process.invariant[p], clock = inputs[3][k, p], sites.clock[p]
            values[k, p] = prune(work, process, p, joins, inputs[4][k, clock], gradients[4][k, clock], levels[p])
            gradients[3][k, p] = work.gradient.invariant[p]
            _copy(work.gradient.exchangeabilities[p], gradients[0][k, p])
        _copy(work.gradient.frequencies, gradients[1][k])
        _copy(work.gradient.category_rates, gradients[2][k])


class NumbaLikelihood:
    """`single` precision is for training. `skip_fixed` leaves out the gradient of models with no free parameter."""

    def __init__(
        self, partitions: Sequence[Partition], threads: int = 1, single: bool = False, skip_fixed: bool = False
    ) -> None:
        tips = len(partitions[0].patterns.masks)
        sites = pack_sites(partitions, tips, np.float32 if single else np.float64)
        self._workers = [(new_pruner(sites), new_process(sites)) for _ in range(threads)]
        self._team = Team(threads)
        self._levels = np.array(
            [2 if not skip_fixed or any(find(Parameter, p.substitution)) else 1 for p in partitions]
        )

    def value(self, parent: np.ndarray, inputs: LikelihoodInputs) -> np.ndarray:
        """[trees, partitions]"""
        return self._run(parent, inputs, np.zeros_like(self._levels))[0]

    def value_and_gradient(self, parent: np.ndarray, inputs: LikelihoodInputs) -> tuple[np.ndarray, LikelihoodInputs]:
        values, gradients = self._run(parent, inputs, self._levels)
        return values.sum(axis=1), LikelihoodInputs(*gradients)

    def _run(
        self, parent: np.ndarray, inputs: LikelihoodInputs, levels: np.ndarray
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
        # Copies: a read-only or strided array would be another type to Numba, and compiled anew.
        parent, arrays = np.array(parent, np.int32, order="C"), tuple(np.array(a, float, order="C") for a in inputs)
        values, gradients = np.empty((len(parent), len(levels))), tuple(np.zeros(array.shape) for array in arrays)
        step = len(self._workers)
        self._team.each(lambda i: _prune_batch(*self._workers[i], i, step, levels, parent, arrays, values, gradients))
        return values, gradients
