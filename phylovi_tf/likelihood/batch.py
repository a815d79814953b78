"""The Numba back end: likelihoods and gradients of a batch of trees, on one thread or several."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numba import types

from phylovi_tf.analysis import Parameter, Partition, find
from phylovi_tf.compiled.kernels import inner, instruction, kernel
from phylovi_tf.likelihood.inputs import LikelihoodInputs
from phylovi_tf.likelihood.pruning import Pruner, new_pruner, prune
from phylovi_tf.likelihood.sites import pack_sites
from phylovi_tf.likelihood.transitions import Process, decompose, new_process
from phylovi_tf.trees.compiled import fill_children, fill_joins

TAKEN, DONE = range(2)  # the counts of a batch's trees
PATIENCE = 50_000  # looks at DONE before sleeping: the wait for a helper's last small tree is too short to sleep

# The caller joins in what is left of a batch, and gets the likelihoods [trees, partitions] and their sum's gradient.
Finish = Callable[[], tuple[np.ndarray, LikelihoodInputs]]


@instruction
def _add(typing: Any, counts: Any, index: Any, amount: Any) -> Any:
    """Atomically. Return the count as it was."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counts)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [arguments[1]]), arguments[2], "seq_cst")

    return types.int64(counts, types.int64, types.int64), build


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
    patience: int,
    counts: np.ndarray,
    levels: np.ndarray,
    parent: np.ndarray,
    inputs: tuple[np.ndarray, ...],
    values: np.ndarray,
    gradients: tuple[np.ndarray, ...],
) -> bool:
    """Prune the trees that no other thread has taken. Return whether all are seen to be done, within `patience`."""
    sites = work.sites
    children, joins = np.empty((parent.shape[1], 2), np.int32), np.empty((sites.tips - 1, 3), np.int32)
    for _ in range(len(parent)):
        k = _add(counts, TAKEN, 1)
        if k >= len(parent):
            break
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
        _add(counts, DONE, 1)
    for _ in range(patience):  # noqa: SIM110  # Numba has no `any` of a generator
        if _add(counts, DONE, 0) == len(parent):
            return True
    return False


class NumbaLikelihood:
    """`single` precision is for training. `skip_fixed` leaves out the gradient of models with no free parameter."""

    def __init__(
        self, partitions: Sequence[Partition], threads: int = 1, single: bool = False, skip_fixed: bool = False
    ) -> None:
        tips = len(partitions[0].patterns.masks)
        sites = pack_sites(partitions, tips, np.float32 if single else np.float64)
        self._own, *spaces = [(new_pruner(sites), new_process(sites)) for _ in range(threads)]
        self._helpers = [(ThreadPoolExecutor(1, "phylovi"), space) for space in spaces]
        self._levels = np.array(
            [2 if not skip_fixed or any(find(Parameter, p.substitution)) else 1 for p in partitions]
        )

    def value(self, parent: np.ndarray, inputs: LikelihoodInputs) -> np.ndarray:
        """[trees, partitions]"""
        return self._start(parent, inputs, np.zeros_like(self._levels))()[0]

    def value_and_gradient(self, parent: np.ndarray, inputs: LikelihoodInputs) -> tuple[np.ndarray, LikelihoodInputs]:
        values, gradients = self.start(parent, inputs)()
        return values.sum(axis=1), gradients

    def start(self, parent: np.ndarray, inputs: LikelihoodInputs) -> Finish:
        """Set the other threads to work, on copies of the arrays."""
        return self._start(parent, inputs, self._levels)

    def _start(self, parent: np.ndarray, inputs: LikelihoodInputs, levels: np.ndarray) -> Finish:
        # A read-only or strided array would be another type to Numba, and compiled anew.
        parent, arrays = np.array(parent, np.int32, order="C"), tuple(np.array(a, float, order="C") for a in inputs)
        values, gradients = np.empty((len(parent), len(levels))), tuple(np.zeros(array.shape) for array in arrays)
        batch: tuple[Any, ...] = np.zeros(2, np.int64), levels, parent, arrays, values, gradients
        jobs = [thread.submit(_prune_batch, *space, 0, *batch) for thread, space in self._helpers]

        def finish() -> tuple[np.ndarray, LikelihoodInputs]:
            if not _prune_batch(*self._own, PATIENCE, *batch):
                for job in jobs:
                    job.result()
            return values, LikelihoodInputs(*gradients)

        return finish
