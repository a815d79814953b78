"""The topologies in files of trees: merged, as support for a fit, or one by one."""

from __future__ import annotations

import re
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from phylovi_tf.formats.newick import COMMENT
from phylovi_tf.formats.tree_logs import FilePath, LoggedTree, TreeFile, Warn
from phylovi_tf.trees.tree import WeightedTopologies, clade_masks, unroot

_NODES_KEPT = 1 << 24  # over all distinct topologies: 64 MB
_TEXT_KEPT = 1 << 24  # characters of Newick that are remembered, so that repeats are not parsed again
_DETAIL = re.compile(rf"{COMMENT}|:[^,()\[\]:]*+(?>(?:{COMMENT}[^,()\[\]:]*+)?)(?=[,)])")


def read_topologies(
    paths: Sequence[FilePath],
    taxa: Sequence[str],
    rooted: bool,
    burnin: float | None = None,
    warn: Warn = warnings.warn,
    limit: int | None = None,
) -> WeightedTopologies:
    """The distinct topologies, heaviest first. Each file has an equal share of the weights, which sum to 1.

    `burnin` is as in `TreeFile.after_burnin`. At most `limit` topologies are kept: the heaviest, and
    among equals a pseudo-random choice.
    """
    limit = limit or max(_NODES_KEPT // (2 * len(taxa)), 100)
    merged: dict[bytes, float] = {}
    thinned = False
    for path in paths:
        source = TreeFile(path, taxa, warn)
        weights: dict[bytes, float] = {}
        for tree, key in _topologies(source, source.after_burnin(burnin), rooted, resolve=True):
            weights[key] = weights.get(key, 0.0) + (1.0 if tree.weight is None else tree.weight)
            if len(weights) >= 2 * limit:
                weights, thinned = _heaviest(weights, limit), True
        total = sum(weights.values())
        if not 0 < total < np.inf:
            raise source.error(f"The trees' weights sum to {total:g}", "Check their [&W] comments.")
        for key, weight in weights.items():
            # A weight that was printed as 0.000000 still marks a tree that was sampled.
            merged[key] = merged.get(key, 0.0) + max(weight / total, 1e-12)
        thinned |= len(merged) > limit
        merged = _heaviest(merged, limit)
    if thinned:
        warn(f"There are too many distinct topologies to hold. The {limit} most frequent were kept.")
    shares = np.array(list(merged.values()))
    return WeightedTopologies(_parents(merged, len(taxa)), shares / shares.sum())


def iter_topologies(
    path: FilePath, taxa: Sequence[str], rooted: bool, warn: Warn = warnings.warn, batch: int = 4096
) -> Iterator[tuple[list[str], np.ndarray]]:
    """Every tree of a file, in order, in batches: their names, and their parents, int32 [trees, 2n - 1]."""
    source = TreeFile(path, taxa, warn)
    names, keys = [], []
    for tree, key in _topologies(source, source, rooted, resolve=False):
        names.append(tree.name)
        keys.append(key)
        if len(keys) == batch:
            yield names, _parents(keys, len(taxa))
            names, keys = [], []
    if keys:
        yield names, _parents(keys, len(taxa))


def _parents(keys: Iterable[bytes], tips: int) -> np.ndarray:
    return np.frombuffer(bytearray().join(keys), np.int32).reshape(-1, 2 * tips - 1)


def _heaviest(weights: dict[bytes, float], limit: int) -> dict[bytes, float]:
    return dict(sorted(weights.items(), key=lambda item: (-item[1], zlib.crc32(item[0])))[:limit])


def _topologies(
    source: TreeFile, trees: Iterable[LoggedTree], rooted: bool, resolve: bool
) -> Iterator[tuple[LoggedTree, bytes]]:
    seen: dict[tuple[str, bool], bytes] = {}
    labels = None
    for tree in trees:
        bare = tree.newick if "'" in tree.newick or '"' in tree.newick else _DETAIL.sub("", tree.newick)
        if tree.labels is not labels or len(seen) * (len(bare) + 200) > _TEXT_KEPT:
            seen, labels = {}, tree.labels
        spelling = (bare, "[&U]" in tree.comments.upper())
        if spelling not in seen:
            seen[spelling] = _topology(source, tree._replace(newick=bare), rooted, resolve)
        yield tree, seen[spelling]


def _topology(source: TreeFile, tree: LoggedTree, rooted: bool, resolve: bool) -> bytes:
    """The bytes of a parent array that is the same however the topology was written."""
    parsed = source.parse(tree)
    if rooted and not tree.is_rooted(parsed):
        remedy = "Give rooted trees, such as BEAST's or those of a MrBayes clock analysis."
        raise source.error("These trees are unrooted, but the analysis has a rooted time tree", remedy, tree.line)
    if parsed.invented if rooted else parsed.polytomies:
        if not resolve:
            raise source.error("The tree has a polytomy", "Give fully resolved trees.", tree.line)
        source.warn("some trees have polytomies, which were resolved arbitrarily.")
    parent = (parsed.tree if rooted else unroot(parsed.tree)).parent
    masks, tips = clade_masks(parent), parsed.tree.tips
    order = [*range(tips), *sorted(range(tips, len(parent)), key=masks.__getitem__)]  # a subset is a smaller number
    number = np.append(np.argsort(order), -1).astype(np.int32)
    return number[parent[order]].tobytes()
