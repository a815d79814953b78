"""The tree: its taxa, tip dates, starting state, and how much of it moves."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from datetime import date

import numpy as np

from phylovi_tf.analysis import Clade, NodeHeight, TimeTree, Value
from phylovi_tf.formats import dates
from phylovi_tf.formats.beast2.alignments import first_alignment, taxon_names
from phylovi_tf.formats.beast2.classes import unsupported
from phylovi_tf.formats.beast2.distributions import read_distribution
from phylovi_tf.formats.beast2.graph import Node, parse_number
from phylovi_tf.formats.beast2.operators import TREES, Move
from phylovi_tf.formats.beast2.parameters import Parameters
from phylovi_tf.formats.newick import parse_newick, some, tip_labels
from phylovi_tf.formats.problems import Problems
from phylovi_tf.formats.validate import support
from phylovi_tf.trees import Tree

DATE_TRAITS = {"date": -1.0, "date-forward": -1.0, "date-backward": 1.0, "age": 1.0}  # how a value grows with height
_RANDOM_STARTS = ("SimpleRandomTree", "ConstrainedRandomTree")  # of the BEASTLabs package
_UNITS = {"year": 1.0, "month": 12.0, "day": 365.0}
_MISSING_LENGTH = float(np.float32(0.001))  # BEAST's, for a Newick branch without one
_LEAST_LENGTH = 1e-7  # BEAST raises a node this far above a child that a date has put over it


@dataclass(frozen=True)
class Dates:
    """A date trait. A node's date is origin + direction * its height."""

    name: str
    heights: dict[str, float]
    origin: float = 0.0
    direction: float = 1.0
    units: str = ""


def _date_value(trait: Node, text: str, problems: Problems) -> float:
    number = parse_number(text)
    if number is not None and math.isfinite(number):
        return number
    try:
        if trait.has("dateFormat"):
            year = dates.decimal_year(dates.parse_java_date(text, trait.text("dateFormat")))
        else:
            year = 1970 + (dates.parse_date(text, "mdy") - date(1970, 1, 1)).days / 365
            problems.notice(
                f"{trait} has calendar dates and no dateFormat. As in BEAST, the month comes before the day, and every"
                " year has 365 days, so dates drift by a day in four years from 1970."
            )
    except ValueError as error:
        raise trait.error(f"has a date that cannot be read: {error}", "Correct it, or set dateFormat.") from None
    return year * trait.choice("units", "year", _UNITS)


def _date_trait(tree: Node) -> Node | None:
    traits = [trait.expect(("TraitSet",), "a trait of the tree") for trait in tree.children("trait")]
    dated = [trait for trait in traits if trait.text("traitname") in DATE_TRAITS]
    return dated[-1] if dated else None


def _read_dates(trait: Node, problems: Problems) -> Dates:
    name, taxa = trait.text("traitname"), taxon_names(trait.child("taxa"))
    known, values = set(taxa), dict[str, float]()
    for entry in filter(str.strip, trait.text("value", "").split(",")):
        taxon, *rest = (" ".join(part.split()) for part in entry.split("="))
        if len(rest) != 1:
            raise trait.error(f'has "{entry.strip()[:80]}" among its dates', "Write each as taxon=date, with commas.")
        if taxon not in known:
            raise trait.error(f'dates "{taxon}", which is not one of its taxa', "Correct the name.")
        values[taxon] = _date_value(trait, rest[0], problems)
    direction = DATE_TRAITS[name]
    extremes = [values.get(taxon, 0.0) for taxon in taxa] or [0.0]
    origin = min(extremes) if direction > 0 else max(extremes)
    default = 0.0 if direction > 0 else origin
    if undated := [taxon for taxon in taxa if taxon not in values]:
        problems.notice(f"No date is given for {some(undated)}. As in BEAST, it is taken to be {default:g}.")
    heights = {taxon: abs(values.get(taxon, default) - origin) for taxon in taxa}
    return Dates(name, heights, origin, direction, trait.text("units", "year") + "s")


def _own_taxa(tree: Node) -> list[str] | None:
    """The taxa that a tree object is given. Numbers in its Newick text count along them."""
    source = tree.optional("taxa") or tree.optional("taxonset")
    return None if source is None else taxon_names(source)


class TreeModel:
    """The one tree of an analysis."""

    def __init__(self, run: Node, reached: list[Node], moves: list[Move], values: Parameters, problems: Problems):
        self._values, self._problems = values, problems
        starters = run.children("init")
        trees = [node for node in reached if node.kind in TREES and not (node in starters and node.has("initial"))]
        if not trees:
            problems.raise_if_any()  # most likely, a class of tree that is already refused
            raise run.error("has no tree in its posterior", "Only analyses of one time tree are supported.")
        if len(trees) > 1:
            cause = f"is one of {len(trees)} trees, and an analysis with several trees is not supported"
            raise trees[1].error(cause, "Link the trees of the partitions, or run each as its own analysis.")
        self.node = trees[0]
        self._starter = self._find_starter(starters)
        self.taxa = self._find_taxa(run)
        self._index = {taxon: i for i, taxon in enumerate(self.taxa)}
        trait = _date_trait(self.node)
        if _date_trait(self._starter) not in (None, trait):
            raise self._starter.error("has tip dates that the tree itself lacks", "Move the trait to the tree.")
        self.dates = Dates("age", {}) if trait is None else _read_dates(trait, problems)
        self._heights = [self.dates.heights.get(taxon, 0.0) for taxon in self.taxa]
        free_topology, free_times = self._freedom()
        start = self._start(trait is not None, free_topology)
        tips = self._tip_heights(reached, moves)
        if not free_times and any(not isinstance(height, float) for height in tips):
            raise self.node.error("has sampled tip dates but fixed node heights, which is not supported")
        latest = self.dates.origin if self.dates.direction < 0 else None
        self.tree = TimeTree(tips, start, free_topology, free_times, latest, self.dates.units)

    def _find_starter(self, starters: list[Node]) -> Node:
        """The object that gives the tree its first state."""
        starter = self.node
        for candidate in starters:
            with self._problems.collecting():
                if candidate.kind not in TREES and candidate.name not in _RANDOM_STARTS:
                    raise unsupported(candidate, "an initialiser that may change fixed values")
                starter = candidate if candidate.optional("initial") is self.node else starter
        return starter

    def _find_taxa(self, run: Node) -> tuple[str, ...]:
        taxa = _own_taxa(self._starter) or _own_taxa(self.node)
        if not taxa and self._starter.kind == "TreeParser":
            taxa = sorted(tip_labels(self._starter.text("newick"), line=self._starter.line))
        if not taxa and (alignment := first_alignment(run)):
            taxa = taxon_names(alignment)
        if not taxa or len(taxa) < 2:
            raise self.node.error("has fewer than two taxa", "Give it a taxonset.")
        if repeated := [taxon for taxon, count in Counter(taxa).items() if count > 1]:
            raise self.node.error(f"has a duplicate taxon: {some(repeated)}", "Rename or remove one.")
        return tuple(taxa)

    def _freedom(self) -> tuple[bool, bool]:
        if self._problems:  # an operator may have been refused, so what moves is not known
            return True, True
        effects = self._values.effects[self.node]
        root = self._values.root_is_free(self.node)
        nodes = "nodes" in effects or (len(self.taxa) == 2 and root)
        if root != nodes or ("topology" in effects and not nodes):
            cause = "has operators for only some of its node heights, which is not supported"
            raise self.node.error(cause, "Add operators for both the root and the other nodes, or remove them all.")
        if "topology" not in effects and len(self.taxa) > 2 and self._starter.kind != "TreeParser":
            cause = f"has no topology operator, so it keeps the one that {self._starter.name} happens to start with"
            raise self.node.error(cause, "Give that tree in a TreeParser, or add topology operators.")
        return "topology" in effects or (nodes and len(self.taxa) == 2), nodes

    def _start(self, dated: bool, free_topology: bool) -> Tree | None:
        """The Newick starting tree. Without dates, and if its tips are not adjusted, it sets their heights too."""
        parser, tips = self._starter, len(self.taxa)
        if parser.kind != "TreeParser":
            return None
        index = dict(self._index)
        if not parser.flag("IsLabelledNewick") and (_own_taxa(parser) or _own_taxa(self.node)):
            index |= {str(i + parser.integer("offset", 1)): i for i in range(tips)}
        parsed = parse_newick(parser.text("newick"), index, line=parser.line)
        if parsed.invented and not free_topology:
            raise parser.error("has a polytomy in a fixed topology", "Resolve it, or add topology operators.")
        lengths = np.nan_to_num(parsed.tree.lengths, nan=_MISSING_LENGTH)
        levelled = dated or parser.flag("adjustTipHeights", True)
        if free_topology and levelled:  # only a place to start from, so a neighbour-joining tree will do
            lengths = np.maximum(lengths, 0.0)
        scale = parser.number("scale", 1.0)
        if not (0 < scale < 1e100 and np.all((lengths >= 0) & (lengths < 1e100))):
            raise parser.error("has a negative or infinite branch length or scale")
        parent, heights = parsed.tree.parent, Tree(parsed.tree.parent, lengths * scale).heights()
        if not levelled:
            # Rounding in the Newick text must not date tips that are contemporaneous.
            least = max(parser.number("threshold", 0.0), 1e-12 * heights[-1])
            self._heights = np.where(heights[:tips] < least, 0.0, heights[:tips]).tolist()
        heights[:tips] = self._heights
        for node, above in enumerate(parent[:-1]):
            if dated or heights[above] <= heights[node]:
                heights[above] = max(heights[above], heights[node] + _LEAST_LENGTH)
        return Tree(parent, np.append(heights[parent[:-1]] - heights[:-1], 0.0))

    def _tip_heights(self, reached: list[Node], moves: list[Move]) -> tuple[Value, ...]:
        """A sampled tip is bounded by its priors alone: BEAST lets it become younger than the youngest date."""
        lower: dict[int, float] = {}
        for move in moves:
            if move.effect in ("tips", "scale-tips") and self.node in move.targets:
                for tip in self.clade(move.operator):
                    if move.effect == "tips":
                        lower[tip] = -math.inf
                    elif self._heights[tip] > 0:
                        lower.setdefault(tip, 0.0)
        upper = dict.fromkeys(lower, math.inf)
        for prior in reached if lower else ():
            if prior.kind == "MRCAPrior" and prior.has("distr") and self.on_tips(prior):
                ends = support(read_distribution(prior, self._values))
                least, most = sorted((end - self.dates.origin) * self.dates.direction for end in ends)
                for tip in set(self.clade(prior)) & set(lower):
                    lower[tip], upper[tip] = max(lower[tip], least), min(upper[tip], most)
        heights: list[Value] = list(self._heights)
        for tip, least in lower.items():
            most, initial = upper[tip], self._heights[tip]
            if not least <= initial <= most:
                initial = (least + most) / 2 if math.isfinite(most - least) else min(max(initial, least), most)
            heights[tip] = self._values.new(f"height({self.taxa[tip]})", initial, least, most)
        return tuple(heights)

    def require(self, owner: Node) -> None:
        """Check that an object is about this tree."""
        holder = owner.child("treeIntervals", ("TreeIntervals",)) if owner.has("treeIntervals") else owner
        if holder.child("tree", TREES) is not self.node:
            raise owner.error(f"is about {holder.child('tree')}, which is not the tree of the analysis")

    def clade(self, owner: Node) -> Clade:
        """The taxa of the owner's `taxonset`; without one, all."""
        taxa = taxon_names(owner.child("taxonset")) if owner.has("taxonset") else self.taxa
        if unknown := [taxon for taxon in taxa if taxon not in self._index]:
            raise owner.error(f"names {some(unknown)}, which the tree does not have", "Correct the name.")
        if not taxa or len(set(taxa)) < len(taxa):
            raise owner.error("has a set of taxa that is empty or repeats one")
        return tuple(sorted(self._index[taxon] for taxon in taxa))

    def on_tips(self, prior: Node) -> bool:
        """Whether an MRCAPrior is about each of its taxa, and not their ancestor."""
        return prior.flag("tipsonly") or (len(self.clade(prior)) == 1 and not prior.flag("useOriginate"))

    @property
    def root(self) -> NodeHeight:
        return NodeHeight(tuple(range(len(self.taxa))))

    def date_of(self, clade: Clade, parent: bool = False) -> NodeHeight:
        return NodeHeight(clade, parent, self.dates.origin, self.dates.direction)

    def index(self, taxon: str) -> int:
        return self._index[taxon]
