"""Felsenstein's pruning and its pre-order gradient as one XLA program, for any device.

Partitions with the same numbers of states and categories are pruned together, their patterns cut into blocks. The
axes are N nodes, K trees, M blocks, C categories, S states and B patterns in a block.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from phylovi_tf.analysis import Partition
from phylovi_tf.likelihood.inputs import LikelihoodInputs, distinct_clocks
from phylovi_tf.likelihood.xla_transitions import transition_matrices

BLOCK = 64
BATCH_BYTES = 2**29  # if the partial likelihoods of a batch need more, its trees go one at a time
SMALLEST = 1e-300


class XlaLikelihood:
    """The log likelihood of the partitions on each of a batch of trees. It is compiled once for each batch size."""

    def __init__(self, partitions: Sequence[Partition]) -> None:
        kinds = [(partition.patterns.states, partition.site_rates.categories) for partition in partitions]
        clocks = np.array(distinct_clocks(partitions)[1])
        with tf.init_scope():
            members = [[i for i, other in enumerate(kinds) if other == kind] for kind in dict.fromkeys(kinds)]
            self._groups = [_Group([partitions[i] for i in each], each, clocks[each]) for each in members]
        self.compiled = tf.function(self._batch, jit_compile=True, autograph=False)

    def value_and_gradient(self, parent: Any, inputs: LikelihoodInputs) -> tuple[tf.Tensor, LikelihoodInputs]:
        """The log likelihoods [K] of the trees `parent` [K, 2n - 1], and the gradient of each in its own inputs.

        The exchangeabilities ij and ji count as one number, whose gradient is split equally between them.
        """
        tensors = LikelihoodInputs(*(tf.convert_to_tensor(x, tf.float64) for x in inputs))
        parent = tf.cast(parent, tf.int32)
        if parent.shape[0] is None:
            return self._one_at_a_time(parent, tensors)
        return self.compiled(parent, tensors)

    def _batch(self, parent: tf.Tensor, inputs: LikelihoodInputs) -> tuple[tf.Tensor, LikelihoodInputs]:
        trees, nodes = parent.shape
        if trees > 1 and 8 * trees * nodes * sum(group.cells for group in self._groups) > BATCH_BYTES:
            return self._one_at_a_time(parent, inputs)
        children = tf.reshape(tf.argsort(parent[:, :-1], stable=True), [trees, -1, 2])
        # [n - 1, 2, K]: the children's rows in an [N * K, ...] array
        rows = tf.transpose(children, [1, 2, 0]) * trees + tf.range(trees)
        with tf.GradientTape() as tape:
            tape.watch(inputs)
            models = [group.model(inputs) for group in self._groups]
        values, adjoints = zip(*(g.prune(rows, *m) for g, m in zip(self._groups, models, strict=True)), strict=True)
        gradient = tape.gradient(tf.nest.flatten(models), inputs, tf.nest.flatten(adjoints))
        cells, *others = map(tf.convert_to_tensor, gradient)
        return tf.add_n(values), LikelihoodInputs((cells + tf.linalg.matrix_transpose(cells)) / 2, *others)

    def _one_at_a_time(self, parent: tf.Tensor, inputs: LikelihoodInputs) -> tuple[tf.Tensor, LikelihoodInputs]:
        def one(row: tuple[tf.Tensor, LikelihoodInputs]) -> tuple[tf.Tensor, LikelihoodInputs]:
            results = self.compiled(*tf.nest.map_structure(lambda x: x[None], row))
            return tf.nest.map_structure(lambda x: x[0], results)

        return tf.map_fn(one, (parent, inputs), fn_output_signature=(tf.float64, LikelihoodInputs(*[tf.float64] * 5)))


def _apply(matrices: tf.Tensor, vectors: tf.Tensor) -> tf.Tensor:
    """matrices @ vectors. For a few states, written-out sums fuse into one loop, and are far faster."""
    size = matrices.shape[-1]
    if size > 4:
        return matrices @ vectors
    return tf.add_n([matrices[..., j : j + 1] * vectors[..., j : j + 1, :] for j in range(size)])


def _outer(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    """[..., S, S]: the outer products of two [..., S, B], summed over the patterns."""
    return tf.matmul(left, right, transpose_b=True)


def _join(pair: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """A node's partial likelihoods from its children's messages, rescaled in each category, and the scale."""
    product = pair[0] * pair[1]
    scale = tf.add_n([product[..., j : j + 1, :] for j in range(product.shape[-2])]) + SMALLEST
    return product / scale, scale


class _Group:
    """Partitions of one size of model. Excluded columns are further patterns, and padding is missing data."""

    def __init__(self, partitions: Sequence[Partition], indices: Sequence[int], clocks: np.ndarray) -> None:
        self.indices, self.clocks = np.array(indices), clocks
        self.states, self.categories = partitions[0].patterns.states, partitions[0].site_rates.categories
        masks, weights, excluded, owners = [], [], [], []
        for i, patterns in enumerate(partition.patterns for partition in partitions):
            columns = patterns.masks if patterns.excluded is None else np.hstack([patterns.masks, patterns.excluded])
            count, size = len(patterns.weights), BLOCK * max(1, math.ceil(columns.shape[1] / BLOCK))
            masks.append(np.pad(columns, [(0, 0), (0, size - columns.shape[1])], constant_values=2**self.states - 1))
            weights.append(np.pad(patterns.weights, (0, size - count)))
            excluded.append((count <= np.arange(size)) & (np.arange(size) < columns.shape[1]))
            owners += [i] * (size // BLOCK)
        blocks = np.hstack(masks).reshape(-1, len(owners), 1, BLOCK)
        tips = (blocks >> np.arange(self.states, dtype=np.uint32)[:, None]) & 1 > 0
        self.tips = tf.constant(tips)  # bool [n, M, S, B]
        self.unchanged = tips.all(0).astype(float)  # [M, S, B]: the states that every tip allows
        self.weights = np.concatenate(weights).reshape(-1, BLOCK).astype(float)
        self.excluded = np.concatenate(excluded).reshape(-1, BLOCK)
        self.owners = np.array(owners)  # [M]: each block's partition
        self.membership = np.eye(len(partitions))[owners]  # [M, partitions]
        self.cells = len(owners) * self.categories * self.states * BLOCK

    def model(self, inputs: LikelihoodInputs) -> list[tf.Tensor]:
        """Each block's matrices [N, K, M, C, S, S], frequencies [K, M, S] and invariant proportion [K, M].

        Every row of the root's matrix is the frequencies, so that its message is the likelihood.
        """
        size = self.states
        exchangeabilities, pi, rates, invariant = (tf.gather(x, self.indices, axis=1) for x in inputs[:4])
        pi = pi[..., :size]
        lengths = rates[..., : self.categories, None] * tf.gather(inputs.lengths, self.clocks, axis=1)[:, :, None]
        flat = transition_matrices(exchangeabilities[..., :size, :size], pi, tf.reshape(lengths, [*pi.shape[:2], -1]))
        branches = tf.transpose(tf.reshape(flat, [*lengths.shape, size, size]), [3, 0, 1, 2, 4, 5])
        matrices = tf.concat([branches, tf.broadcast_to(pi[:, :, None, None], [1, *branches.shape[1:]])], 0)
        return [tf.gather(x, self.owners, axis=axis) for x, axis in ((matrices, 2), (pi, 1), (invariant, 1))]

    def prune(
        self, rows: tf.Tensor, matrices: tf.Tensor, pi: tf.Tensor, invariant: tf.Tensor
    ) -> tuple[tf.Tensor, list[tf.Tensor]]:
        """The log likelihood [K], and its gradient in each part of the `model`.

        A node's message is its matrix times its partial likelihoods. On the way back down, each message is
        replaced by the gradient in it.
        """
        n, trees = self.tips.shape[0], pi.shape[0]
        tips = tf.cast(self.tips, tf.float64)[:, None, :, None]
        from_tips = _apply(matrices[:n], tips)
        from_tips = tf.reshape(from_tips, [-1, *from_tips.shape[2:]])
        messages = tf.pad(from_tips, [[0, (n - 1) * trees]] + [[0, 0]] * 4)

        def own(node: Any) -> tf.Tensor:
            return node * trees + tf.range(trees)

        def up(node: tf.Tensor, messages: tf.Tensor, log_scale: tf.Tensor) -> tuple[tf.Tensor, ...]:
            partial, scale = _join(tf.gather(messages, tf.gather(rows, node - n)))
            message = _apply(tf.gather(matrices, node), partial)
            messages = tf.tensor_scatter_nd_update(messages, own(node)[:, None], message)
            return node + 1, messages, log_scale + tf.math.log(scale)

        start = tf.constant(n), messages, tf.zeros_like(messages[:trees, :, :, :1])
        _, messages, log_scale = tf.while_loop(lambda node, *_: node < 2 * n - 1, up, start)

        at_root = messages[-trees:, :, :, :1]
        value, by_category, by_pi, by_invariant = self._mix(
            (tf.math.log(at_root) + log_scale)[..., 0, :], pi, invariant
        )
        by_root = tf.pad(
            by_category[..., None, :] / tf.maximum(at_root, SMALLEST), [[0, 0]] * 3 + [[0, self.states - 1], [0, 0]]
        )

        def down(node: tf.Tensor, messages: tf.Tensor, by_matrices: tf.Tensor) -> tuple[tf.Tensor, ...]:
            children = tf.gather(rows, node - n)
            # One read: with two, XLA copies every message at each node when there is only one tree.
            family = tf.gather(messages, tf.concat([children, own(node)[None]], 0))
            pair, by_message = family[:2], family[2]
            partial, scale = _join(pair)
            by_product = _apply(tf.linalg.matrix_transpose(tf.gather(matrices, node)), by_message) / scale
            messages = tf.tensor_scatter_nd_update(messages, children[::-1, :, None], by_product * pair)
            return (
                node - 1,
                messages,
                tf.tensor_scatter_nd_update(by_matrices, [[node - n]], _outer(by_message, partial)[None]),
            )

        messages = tf.tensor_scatter_nd_update(messages, own(2 * n - 2)[:, None], by_root)
        start = tf.constant(2 * n - 2), messages, tf.zeros_like(matrices[n:])
        _, messages, by_matrices = tf.while_loop(lambda node, *_: node >= n, down, start)
        by_tips = _outer(tf.reshape(messages[: n * trees], [n, trees, *messages.shape[1:]]), tips)
        return value, [tf.concat([by_tips, by_matrices], 0), by_pi, by_invariant]

    def _mix(self, categories: tf.Tensor, pi: tf.Tensor, invariant: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """The log likelihood [K] from each category's [K, M, C, B], and its gradient in the three arguments."""
        invariant = invariant[..., None]
        variable = categories + tf.math.log((1 - invariant) / self.categories)[..., None]
        constant = tf.reduce_sum(pi[..., None] * self.unchanged, 2)
        sites = tf.reduce_logsumexp(tf.concat([variable, tf.math.log(invariant * constant)[:, :, None]], 2), 2)
        zero, weights = tf.zeros([], tf.float64), self.weights[None]
        value = tf.reduce_sum(tf.where(weights > 0, sites, zero) * weights, (1, 2))
        if self.excluded.any():
            unseen = tf.where(self.excluded, tf.exp(sites), zero)
            lost, totals = tf.reduce_sum(unseen, 2) @ self.membership, self.weights.sum(1) @ self.membership
            value -= tf.reduce_sum(tf.math.log1p(-lost) * totals, 1)
            weights = unseen * ((totals / (1 - lost)) @ self.membership.T)[..., None] + weights
        sites = tf.maximum(sites, -1 / SMALLEST)  # an impossible pattern has no gradient
        by_category = tf.exp(variable - sites[:, :, None]) * weights[:, :, None]
        by_constant = tf.exp(tf.minimum(-sites, 600.0)) * weights  # the cap matters only where no site is invariant
        by_pi = tf.reduce_sum((invariant * by_constant)[:, :, None] * self.unchanged, 3)
        by_invariant = tf.reduce_sum(constant * by_constant - tf.reduce_sum(by_category, 2) / (1 - invariant), 2)
        return value, by_category, by_pi, by_invariant
