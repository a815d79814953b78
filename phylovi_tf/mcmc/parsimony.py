"""Fitch parsimony, 64 sites a word, to tell where a pruned subtree would fit. It only guides proposals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from phylovi_tf.analysis import Partition
from phylovi_tf.compiled.kernels import inlined, inner, instruction
from phylovi_tf.compiled.structs import Struct

MOST_SITES = 16_384  # more would cost more than they guide

Sets = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


class Parsimony(Struct):
    below: np.ndarray  # uint64 [node, word, state]: the best states of the node's subtree
    above: np.ndarray  # those of the rest of the tree
    costs: np.ndarray  # by node: the changes added by joining the subtree to its branch


def informative_sites(partitions: Sequence[Partition], tips: int) -> np.ndarray:
    """uint64 [tip, word, 4]. Each site keeps its four commonest states, and any other counts as missing."""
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
    bits = np.pad(bits, ((0, 0), (0, 0), (0, -bits.shape[2] % 64)))
    bits |= ~bits.any(axis=0)
    words = np.ascontiguousarray(np.packbits(bits, axis=2)).reshape(-1).view(np.uint64)
    return words.reshape(4, tips, bits.shape[2] // 64).transpose(1, 2, 0)


def new_parsimony(tip_sets: np.ndarray) -> Parsimony:
    below = np.ascontiguousarray(np.concatenate([tip_sets, tip_sets[1:]]))
    return Parsimony(below=below, above=below.copy(), costs=np.zeros(len(below)))


@instruction
def _count_bits(typing: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@inlined
def _sets(table: np.ndarray, node: int | np.uint32, word: int) -> Sets:
    return table[node, word, 0], table[node, word, 1], table[node, word, 2], table[node, word, 3]


@inlined
def _apart(a: Sets, b: Sets) -> np.uint64:
    return ~(a[0] & b[0] | a[1] & b[1] | a[2] & b[2] | a[3] & b[3])


@inlined
def _joined(a: Sets, b: Sets) -> Sets:
    none = _apart(a, b)
    return (
        a[0] & b[0] | none & (a[0] | b[0]),
        a[1] & b[1] | none & (a[1] | b[1]),
        a[2] & b[2] | none & (a[2] | b[2]),
        a[3] & b[3] | none & (a[3] | b[3]),
    )


@inlined
def join(out: np.ndarray, node: int, first: np.ndarray, one: int, second: np.ndarray, other: int) -> None:
    """out[node] from first[one] and second[other]. Joining a row with itself copies it."""
    node, one, other = np.uint32(node), np.uint32(one), np.uint32(other)  # type: ignore[assignment]  # spares sign checks
    for word in range(out.shape[1]):
        out[node, word, 0], out[node, word, 1], out[node, word, 2], out[node, word, 3] = _joined(
            _sets(first, one, word), _sets(second, other, word)
        )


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
        cost = np.uint64(0)
        for word in range(below.shape[1]):
            cost += _count_bits(
                _apart(
                    _joined(_sets(below, np.uint32(node), word), _sets(above, np.uint32(node), word)),
                    _sets(table, np.uint32(row), word),
                )
            )
        fitch.costs[node] = cost
        if children[node, 0] >= 0:
            for side in range(2):
                other = children[node, 1 - side]
                if node == top and outgroup < 0:
                    join(above, children[node, side], below, other, below, other)
                else:
                    join(above, children[node, side], above, node, below, other)
