"""What both likelihood back ends take, and the shape of the gradient that they give back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from phylovi_tf.analysis import Clock, Partition


class LikelihoodInputs(NamedTuple):
    """Float64 arrays or tensors for K trees of n tips, P partitions and G clocks.

    S states and C categories are the most of any partition. Cells that a partition does not use hold 0.
    """

    exchangeabilities: Any  # [K, P, S, S]: symmetric, zero diagonal, scaled so that Q_ij = this_ij * frequencies_j
    frequencies: Any  # [K, P, S]
    category_rates: Any  # [K, P, C]: equally likely; times the partition's rate and 1 / (1 - invariant)
    invariant: Any  # [K, P]: the proportion of invariant sites
    lengths: Any  # [K, G, 2n - 2]: duration times branch rate, for each of `distinct_clocks`


def distinct_clocks(partitions: Sequence[Partition]) -> tuple[tuple[Clock, ...], list[int]]:
    """The clocks in order of first use, and the index among them of each partition's."""
    clocks = tuple(dict.fromkeys(partition.clock for partition in partitions))
    return clocks, [clocks.index(partition.clock) for partition in partitions]
