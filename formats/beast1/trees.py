"""The tree model: its taxa, the heights of its tips, and its starting tree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from phylovi_tf.analysis import Clade, TimeTree, Value
from phylovi_tf.errors import InputError
from phylovi_tf.formats.beast1.context import Context, Table
from phylovi_tf.formats.beast1.document import Node
from phylovi_tf.formats.beast1.taxa import TAXA, dates_of, taxa_in
from phylovi_tf.formats.newick import parse_newick, quote, some, tip_labels
from phylovi_tf.trees import Tree


class Start(NamedTuple):
    """A starting tree. It also sets the heights of the tips, for the whole run."""

    tips: dict[str, float]  # heights, in the order of the taxa
    parent: np.ndarray | None = None  # None if BEAST makes the topology up
    heights: np.ndarray | None = None
    exact_topology: bool = False  # whether BEAST would start from just this, whatever its seed
    exact_heights: bool = False


def _in_file_order(context: Context, names: list[str], node: Node) -> list[str]:
    defined = [str(taxon.id) for taxon in context.nodes if taxon.tag == "taxon"]
    present = set(names)
    if unknown := present - set(defined):
        raise node.error(f"has tips that are not defined as taxa: {some(sorted(unknown))}", "Spell them as in <taxa>.")
    return [name for name in defined if name in present]


def _dated(context: Context, names: list[str], node: Node, using_dates: bool = True) -> dict[str, float]:
    dates = dates_of(context)
    return {name: dates.height(name) if using_dates else 0.0 for name in _in_file_order(context, names, node)}


def _simulated(context: Context, node: Node) -> Start:
    node.ignore("height rootHeight rescaleHeight")
    names = list(taxa_in(context, node))
    for constrained in node.pick(["constrainedtaxa"]):
        names += taxa_in(context, constrained)
    subtrees = [context.build(STARTS, child) for child in node.pick(STARTS)]
    for child in node.pick():  # the rest is the demographic model, which only shapes the start
        if "tree" in child.tag and child.tag not in STARTS:
            raise child.refusal()
    if len(subtrees) == 1 and not names:
        return subtrees[0]
    given = {name: height for subtree in subtrees for name, height in subtree.tips.items()}
    return Start(_dated(context, [*names, *given], node) | given)


def _clustered(context: Context, node: Node) -> Start:
    node.ignore("rootHeight nonzeroBranchLengths")
    names = taxa_in(context, node.one(["distancematrix"], "distance matrix"))
    return Start(_dated(context, list(names), node, node.flag("usingDates", True)))


def _rescaled(context: Context, node: Node) -> Start:
    node.ignore("height")
    node.pick(["clade"])
    return context.build(STARTS, node.one(STARTS, "tree", "tree"))._replace(exact_heights=False)


def _given(context: Context, node: Node, text: str, tips_from: str) -> Start:
    """A tree in Newick. Its tips stand at their "dates", at their own "heights", or at "zero"."""
    labels = tip_labels(text, line=node.line)
    tips = _dated(context, labels, node, tips_from == "dates")
    index = {name: i for i, name in enumerate(tips)}
    parsed = parse_newick(text, index, line=node.line)
    parent, lengths = parsed.tree.parent, parsed.tree.lengths
    if tips_from == "heights" and np.isnan(lengths).any():
        raise node.error("sets the heights of the tips, but lacks branch lengths", "Add them.")
    heights = Tree(parent, np.nan_to_num(lengths)).heights()  # as in BEAST, a missing length is 0
    if tips_from == "heights":
        tips = dict(zip(tips, heights.tolist(), strict=False))
    shifts = np.array(list(tips.values())) - heights[: len(tips)]
    if tips_from == "dates":
        order = [index[label] for label in labels]
        fits = np.abs(shifts[order] - shifts[order[0]]) <= 1e-5
        # BEAST moves the first tip to its date, but the next ones only from the first that is off by another amount.
        kept = [tip for tip in order[1 : len(order) if fits.all() else np.argmin(fits)] if abs(shifts[tip]) > 1e-8]
        names = list(tips)
        tips |= {names[tip]: float(heights[tip]) for tip in kept}
        if wrong := [names[tip] for tip in kept if abs(shifts[tip]) > 1e-4]:
            context.notice(
                f"As in BEAST, {some(wrong)} stay at their heights in the <newick> on line {node.line}, which are not"
                " their dates. That is unlikely to be meant: give a starting tree that fits the dates, or a random one."
            )
        heights += shifts[order[0]] * fits.all()
    if np.isnan(lengths).any():  # only a place to start from, which must have some height
        heights = Tree(parent, np.nan_to_num(lengths, nan=1.0)).heights()
    heights[: len(tips)] = list(tips.values())
    binary = not parsed.invented
    return Start(tips, parent, heights, binary, binary and not np.isnan(lengths).any())


def _newick(context: Context, node: Node) -> Start:
    node.ignore("units")
    using_heights = node.flag("usingHeights")
    using_dates = node.flag("usingDates", not using_heights)
    if using_dates and using_heights:
        raise node.error("has both usingDates and usingHeights", "Choose one.")
    start = _given(context, node, node.content, "dates" if using_dates else "heights" if using_heights else "zero")
    assert start.parent is not None and start.heights is not None
    heights, internal = start.heights, slice(len(start.tips), None)
    if node.has("rescaleHeight"):
        heights[internal] *= node.positive("rescaleHeight") / float(heights[-1])
    if node.has("rescaleLength"):
        heights[internal] *= node.positive("rescaleLength") / float((heights[start.parent[:-1]] - heights[:-1]).sum())
    return start


def _nested(context: Context, node: Node) -> Start:
    """A tree written as <node height="..."> elements."""
    node.ignore("units")
    root = node.needs("node")
    below = [child for child in root.reach() if child.tag == "node"]
    texts: dict[Node, str] = {}
    for current in reversed(below):
        children, height = current.roles("node"), current.number("height", 0.0)
        if any(child not in texts for child in children):
            raise current.error("shares a child with another node")
        branches = (f"{texts.pop(child)}:{height - child.number('height', 0.0)!r}" for child in children)
        tip = None if children else context.build(TAXA, current.one(["taxon"], "taxon"))[0]
        texts[current] = quote(tip) if tip else f"({','.join(branches)})"
    start = _given(context, node, texts[root], "heights")
    assert start.heights is not None
    heights = start.heights + min(child.number("height", 0.0) for child in below)
    tips = dict(zip(start.tips, heights.tolist(), strict=False))
    return start._replace(heights=heights, tips=_dated(context, list(tips), node) if node.flag("usingDates") else tips)


STARTS: Table[Start] = Table(
    {
        "coalescentSimulator": _simulated,
        "coalescentTree": _simulated,
        "upgmaTree": _clustered,
        "rescaledTree": _rescaled,
        "newick": _newick,
        "tree": _nested,
    },
    lasting=True,
)


class TreeModel(NamedTuple):
    node: Node
    taxa: tuple[str, ...]
    start: Start

    @property
    def everyone(self) -> Clade:
        return tuple(range(len(self.taxa)))

    def clade(self, context: Context, holder: Node) -> Clade:
        """The taxa that an element such as <mrca> holds."""
        names = set(taxa_in(context, holder))
        if not names:
            raise holder.error("has no taxa", "Add them.")
        if unknown := names - set(self.taxa):
            raise holder.error(f"has taxa that are not in the tree: {some(sorted(unknown))}", "Remove them.")
        return tuple(i for i, name in enumerate(self.taxa) if name in names)


def _tree_model(context: Context, node: Node) -> TreeModel:
    node.ignore("fixHeights fixTree")
    for role in node.roles("rootHeight", "leafHeight"):
        context.variables.of(role.sole())
    node.pick(["nodeheights", "nodetraits", "leaftrait", "noderates"])  # read, or refused, where they are used
    start = context.build(STARTS, node.one(STARTS, "starting tree", "tree"))
    if len(start.tips) < 2:
        raise node.error(f"has {len(start.tips)} taxa", "It needs at least two.")
    scalars = context.variables.trees[node]
    for name, tip in scalars.tips.items():
        if name not in start.tips:
            raise tip.node.error(f'is the height of "{name}", which is not in the tree', "Correct the name.")
        tip.initial = start.tips[name]
        if ends := dates_of(context).height_range(name):
            tip.lower, tip.upper = max(ends[0], 0.0), ends[1]
            tip.initial = sum(ends) / 2 if sum(ends) > 0 else tip.upper / 2
    return TreeModel(node, tuple(start.tips), start)


TREE_MODELS = Table({"treeModel": _tree_model}, lasting=True)


def use_tree(context: Context, node: Node) -> TreeModel:
    """The tree model, which must be the analysis's only one."""
    if node.tag in TREE_MODELS and context.tree not in (None, node):
        raise node.refusal(f"a second tree besides {context.tree} (several unlinked trees, or *BEAST)")
    tree = context.build(TREE_MODELS, node)
    if context.tree is None:
        context.tree, scalars = node, context.variables.trees[node]
        for scalar in (scalars.root, scalars.internal, scalars.topology, *scalars.tips.values()):
            scalar.reached = True
    return tree


def tree_of(context: Context, node: Node) -> TreeModel:
    """The tree model that an element holds."""
    return use_tree(context, node.one(TREE_MODELS, "tree model", "tree|newick"))


def _held_fixed(tree: TreeModel, what: str) -> InputError:
    cause = f"has no operator on its {what}, and BEAST would make them up at random or from distances"
    return tree.node.error(cause, "Give a binary <newick> tree whose branch lengths fit the dates, or add operators.")


def _starting_tree(tree: TreeModel, tips: list[float], free_topology: bool, free_times: bool) -> Tree | None:
    start = tree.start
    if not free_topology and not start.exact_topology and len(tips) > 2:
        raise _held_fixed(tree, "clades")
    if start.parent is None or start.heights is None:
        if not free_times:
            raise _held_fixed(tree, "node heights")
        return None
    heights = np.concatenate([tips, start.heights[len(tips) :]])
    above = start.parent[:-1]
    if not free_times and not (start.exact_heights and (heights[above] > heights[:-1]).all()):
        raise _held_fixed(tree, "node heights")
    step = 1e-3 * (heights.max() or 1.0)
    for node, parent in enumerate(above.tolist()):
        if heights[parent] <= heights[node]:
            heights[parent] = heights[node] + step
    return Tree(start.parent, np.append(heights[above] - heights[:-1], 0.0))


def time_tree(context: Context, tree: TreeModel) -> TimeTree:
    """The tree of the analysis, once the operators have been read."""
    scalars, small = context.variables.trees[tree.node], len(tree.taxa) == 2
    free_times, free_topology = scalars.root.moved, scalars.topology.moved or (small and scalars.root.moved)
    if (not small and free_times != scalars.internal.moved) or (free_topology and not free_times):
        fixed = scalars.internal if free_times else scalars.root
        raise tree.node.refusal(f"moving the tree with {fixed.name} held fixed", "Add operators on all node heights.")
    values: list[Value] = [
        context.value_of(scalars.tips[name]) if name in scalars.tips else height
        for name, height in tree.start.tips.items()
    ]
    initial = [scalars.tips[name].initial if name in scalars.tips else at for name, at in tree.start.tips.items()]
    if not free_times and any(tip.parameter for tip in scalars.tips.values()):
        raise tree.node.refusal("sampling tip dates while the other heights are held fixed")
    latest = dates_of(context).latest
    dated = latest is not None and not latest.backwards and latest.units == "years"
    return TimeTree(
        tuple(values),
        _starting_tree(tree, initial, free_topology, free_times),
        free_topology,
        free_times,
        latest.time + 1970 * latest.calendar if latest and dated and any(initial) else None,
        latest.units if latest else "",
    )
