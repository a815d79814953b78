"""Fitch parsimony, 512 sites a vector, to tell where a pruned subtree would fit. It only guides proposals."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from phylovi_tf.analysis import Partition
from phylovi_tf.compiled.kernels import inlined, inner
from phylovi_tf.compiled.structs import Struct, aligned
from phylovi_tf.compiled.vectors import LANES, Vector, count_bits
from phylovi_tf.likelihood.nucleotides import Four, load4, store4

MOST_SITES = 16_384  # more would cost more than they guide
WIDTH = 64 * LANES  # sites


class Parsimony(Struct):
    below: np.ndarray  # uint64 [node, vector, state, word]: the best states of the node's subtree
    above: np.ndarray  # those of the rest of the tree
    costs: np.ndarray  # by node: the changes added by joining the subtree to its branch


def informative_sites(partitions: Sequence[Partition], tips: int) -> np.ndarray:
    """uint64 [tip, vector, 4, word]. Each site keeps its four commonest states, and any other counts as missing."""
    sites = [np.zeros((4, tips, 0), bool)]
    for partition in partitions:
        patterns = partition.patterns
        states = np.arange(max(patterns.states, 4), dtype=np.uint32)
        counts = np.stack([(patterns.masks == 1 << state).sum(axis=0) for state in states])
        columns = np.flatnonzero((counts >= 2).sum(axis=0) >= 2)
        columns = np.repeat(columns, np.ceil(patterns.weights[columns]).astype(int))[:MOST_SITES]
        commonest = states[np.argsort(-counts[:, columns], axis=0, kind="stable")[:4]]
        sites.append(np.stack([(patterns.masks[:, columns] >> state & 1).astype(bool) for state in commonest]))
    bits = np.concatenate(sites, axis=2)[..., :MOST_SITES]
    bits = np.pad(bits, ((0, 0), (0, 0), (0, -bits.shape[2] % WIDTH)))
    bits |= ~bits.any(axis=0)
    words = np.ascontiguousarray(np.packbits(bits, axis=2)).reshape(-1).view(np.uint64)
    return words.reshape(4, tips, bits.shape[2] // WIDTH, LANES).transpose(1, 2, 0, 3)


def new_parsimony(tip_sets: np.ndarray) -> Parsimony:
    below, above = (aligned((2 * len(tip_sets) - 1, *tip_sets.shape[1:]), np.uint64) for _ in range(2))
    below[: len(tip_sets)] = tip_sets
    return Parsimony(below=below, above=above, costs=np.zeros(len(below)))


@inlined
def _sets(table: np.ndarray, node: int, v: int) -> Four:
    return load4(table, (node * table.shape[1] + v) * 4 * LANES, LANES)


@inlined
def _meeting(a: Four, b: Four) -> Vector:
    """The sites at which the sets share a state."""
    return a[0] & b[0] | a[1] & b[1] | a[2] & b[2] | a[3] & b[3]


@inlined
def _fitch(a: Vector, b: Vector, meeting: Vector) -> Vector:
    """The intersection where the sets meet, and the union elsewhere."""
    return (a | b) ^ (a ^ b) & meeting


@inlined
def _joined(a: Four, b: Four) -> Four:
    met = _meeting(a, b)
    return _fitch(a[0], b[0], met), _fitch(a[1], b[1], met), _fitch(a[2], b[2], met), _fitch(a[3], b[3], met)


@inlined
def join(out: np.ndarray, node: int, first: np.ndarray, one: int, second: np.ndarray, other: int) -> None:
    """out[node] from first[one] and second[other]. Joining a row with itself copies it."""
    for v in range(out.shape[1]):
        sets = _joined(_sets(first, one, v), _sets(second, other, v))
        store4(out, (node * out.shape[1] + v) * 4 * LANES, LANES, sets)


@inner
def fill_below(fitch: Parsimony, children: np.ndarray, preorder: np.ndarray) -> None:
    for index in range(len(preorder) - 1, -1, -1):
        node = preorder[index]
        if children[node, 0] >= 0:
            join(fitch.below, node, fitch.below, children[node, 0], fitch.below, children[node, 1])


@inner
def fill_costs(
    fitch: Parsimony, children: np.ndarray, preorder: np.ndarray, outgroup: int, table: np.ndarray, row: int
) -> None:
    """The costs of joining table[row] to each branch of the tree `preorder`, whose `below` are filled.

    `outgroup` is a tip attached above the tree's top, or -1.
    """
    below, above, top = fitch.below, fitch.above, preorder[0]
    stem = outgroup if outgroup >= 0 else top
    join(above, top, below, stem, below, stem)
    for node in preorder:
        cost = WIDTH * below.shape[1]
        for v in range(below.shape[1]):
            cost -= count_bits(_meeting(_joined(_sets(below, node, v), _sets(above, node, v)), _sets(table, row, v)))
        fitch.costs[node] = cost
        if children[node, 0] >= 0:
            for side in range(2):
                other = children[node, 1 - side]
                if node == top and outgroup < 0:
                    join(above, children[node, side], below, other, below, other)
                else:
                    join(above, children[node, side], above, node, below, other)
