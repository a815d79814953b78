"""One Newick tree, read without recursion. Comments may stand before the colon (BEAST 2) or after it (BEAST 1)."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from phylovi_tf.errors import InputError, Problem
from phylovi_tf.trees import Tree

# Groups repeat atomically, as (?>(?:...)*), since Python before 3.11.5 mismatches the shorter (?:...)*+.
COMMENT = r"\[[^\[\]]*+(?>(?:\[[^\[\]]*+\][^\[\]]*+)*)\]"  # one level of nesting
QUOTED = r"'[^']*+(?>(?:''[^']*+)*)'" + r'|"[^"]*+(?>(?:""[^"]*+)*)"'
CONTROL = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]")
_NOTES = rf"\s*+((?>(?:{COMMENT}\s*+)*))"
# One node with the brackets that open before it. The last group is its terminator, or whatever stands there instead.
_NODE = re.compile(
    rf"""([(\s]*+(?>(?:{COMMENT}[(\s]*+)*))({QUOTED}|[^(),:;\[\]]*+){_NOTES}"""
    rf"""(?>(?::{_NOTES}([^(),:;\[\]]*+){_NOTES})?)(.|\Z)""",
    re.DOTALL,
)
_COMMENT = re.compile(COMMENT)
_PAIR = re.compile(r"""("[^"]*+"|[^=,]++)(?:=\s*+("[^"]*+"|'[^']*+'|\{(?>(?:[^{}]++|\{[^{}]*+\})*)\}|[^,]*+))?""")
_EVENT = re.compile(r"[BEN]\s+(\S+)\s+(.*)", re.DOTALL)  # MrBayes: [&B IgrBrlens 0.1]
_PLAIN = re.compile(r"[A-Za-z0-9_.]+")


@dataclass(frozen=True, eq=False)
class NewickTree:
    """A tree, and what its text says of each node, in the numbering of `Tree`.

    A node with three or more children is resolved, left to right, with branches of length 0. A node with one child
    is passed over.
    """

    tree: Tree
    comments: list[str]  # [2n - 1] each node's comments, with their brackets
    labels: list[str]  # [2n - 1] as written; on an internal node, often its support
    invented: tuple[int, ...]  # the nodes that resolve polytomies, a three-way root's included
    root_degree: int

    @property
    def polytomies(self) -> int:
        """How many branches had to be invented, besides the one that a three-way root needs."""
        return len(self.invented) - (self.root_degree > 2)

    def annotations(self, node: int) -> dict[str, str]:
        return parse_annotations(self.comments[node])


def parse_annotations(comments: str) -> dict[str, str]:
    """The pairs in comments such as `[&rate=0.5,range={1,2}]`. A bare key, as in `[&R]`, has the value ""."""
    pairs = {}
    for comment in _COMMENT.findall(comments):
        if comment.startswith("[&"):
            event = _EVENT.fullmatch(comment[2:-1])
            for key, value in [event.groups()] if event else _PAIR.findall(comment[2:-1]):
                pairs[unquote(key)] = unquote(value)
    return pairs


def annotation_key(name: str) -> str:
    """The name as it is written in a comment, where other programs know no quoting."""
    return re.sub(r"""[\s\[\]{}(),=;:'"&]""", "_", name)


def unquote(word: str) -> str:
    word = word.strip()
    if len(word) > 1 and word[0] == word[-1] and word[0] in "'\"":
        return word[1:-1].replace(word[0] * 2, word[0])
    return word


def quote(name: str) -> str:
    """The name as one Newick or NEXUS word."""
    return name if _PLAIN.fullmatch(name) else "'" + name.replace("'", "''") + "'"


def printable_names(taxa: Sequence[str]) -> list[str]:
    """Control characters become underscores: other programs read a translate table line by line."""
    taken, names = set(taxa), []
    for name in taxa:
        if CONTROL.search(name):
            name = CONTROL.sub("_", name)
            while name in taken:
                name += "_"
            taken.add(name)
        names.append(name)
    return names


def some(names: Iterable[str], limit: int = 8) -> str:
    """A list of names that is short enough for a message."""
    listed = [repr(name if len(name) <= 80 else name[:77] + "...") for name in names]
    return ", ".join(listed[:limit]) + (f" and {len(listed) - limit} more" if len(listed) > limit else "")


def tip_labels(text: str, *, file: str | None = None, line: int | None = None) -> list[str]:
    """The labels of the tips, unquoted, from left to right."""
    labels, previous = [], ","
    for _, label, *_, end in _NODE.findall(text):
        if previous == ",":
            labels.append(unquote(label))
        if end not in (",", ")"):
            break
        previous = end
    if not all(labels):
        raise InputError(Problem("The tree has a tip without a name", "Check that it is whole Newick.", file, line))
    return labels


def parse_newick(
    text: str, taxon_index: Mapping[str, int], *, file: str | None = None, line: int | None = None
) -> NewickTree:
    """Read a tree that has every taxon once. Several labels may stand for one taxon. The semicolon is optional."""
    try:
        return _parse(text, taxon_index)
    except _Malformed as fault:
        raise InputError(Problem(fault.args[0], fault.args[1], file, line)) from None


class _Malformed(Exception):
    """A cause and a remedy."""


def _syntax(cause: str) -> _Malformed:
    return _Malformed(f"The tree is not valid Newick: {cause}", "Mend it, or export it again.")


def _parse(text: str, taxon_index: Mapping[str, int]) -> NewickTree:
    tips = max(taxon_index.values(), default=-1) + 1
    if tips < 2:
        raise _Malformed("A tree needs at least two taxa", "")
    size = 2 * tips - 1
    parent, lengths, comments, labels = [-1] * size, [0.0] * size, [""] * size, [""] * size
    invented: list[int] = []
    waiting: list[int] = []  # finished subtrees whose parent has not closed
    marks: list[int] = []  # for each open bracket, where its children start in `waiting`
    fresh, degree, previous, nan = tips, 0, ",", float("nan")
    for opens, label, before, after, length, last, end in _NODE.findall(text):
        if opens and "[" in opens:
            opens = _COMMENT.sub("", opens) if previous == "," else opens
        if previous == ",":
            if opens:
                marks += [len(waiting)] * opens.count("(")
            node = taxon_index.get(label, -1)
            if node < 0:
                node = _find_tip(unquote(label), taxon_index, text)
            if labels[node]:
                raise _mismatch(text, taxon_index)
        else:
            if opens:
                if "(" in _COMMENT.sub("", opens):
                    raise _syntax("a comma is missing between ')' and '('")
                before = opens + before
            if not marks:
                raise _syntax("it closes more brackets than it opens")
            children = len(waiting) - marks.pop()
            node = waiting.pop()
            if children == 2:
                parent[node] = parent[waiting.pop()] = fresh
                node, fresh, degree = fresh, fresh + 1, 2
            elif children > 2:
                first, *rest = [*waiting[1 - children :], node]
                del waiting[1 - children :]
                for other in rest:
                    parent[first] = parent[other] = fresh
                    first, fresh = fresh, fresh + 1
                invented += range(fresh - children + 1, fresh - 1)
                node, degree = first, children
            else:
                label, before, after, last = labels[node], comments[node], "", ""
        try:
            lengths[node] += float(length) if length else nan
        except ValueError:
            raise _syntax(f"the branch length {some([length.strip()])} is not a number") from None
        labels[node], comments[node] = label, before + after + last
        waiting.append(node)
        if end != "," and end != ")":
            break
        if not marks and end == ",":
            raise _syntax("a comma stands outside all brackets")
        previous = end
    if end not in (";", ""):
        raise _syntax(f"{end!r} is out of place after {some([label.strip() + (':' + length if length else '')])}")
    if marks:
        raise _syntax("it ends before its brackets close")
    if fresh < size:
        raise _mismatch(text, taxon_index)
    lengths[-1] = 0.0
    tree = Tree(np.array(parent, np.int32), np.array(lengths))
    if np.isinf(tree.lengths).any():
        raise _syntax("a branch length is infinite")
    return NewickTree(tree, comments, labels, tuple(invented), degree)


def _find_tip(name: str, taxon_index: Mapping[str, int], text: str) -> int:
    if not name:
        raise _syntax("a tip has no name, or the text ends early")
    for spelling in (name, name.replace("_", " "), name.replace(" ", "_")):
        if spelling in taxon_index:
            return taxon_index[spelling]
    raise _mismatch(text, taxon_index)


def _mismatch(text: str, taxon_index: Mapping[str, int]) -> _Malformed:
    try:
        found = tip_labels(text)
    except InputError:
        return _syntax("a tip has no name, or the text ends early")
    # Where a taxon has a number as well as a name, the name is the better thing to show.
    names = {index: name for name, index in sorted(taxon_index.items(), key=lambda item: not item[0].isdigit())}
    known = {name.replace(" ", "_"): names[index] for name, index in taxon_index.items()}
    return _Malformed(*taxon_mismatch([known.get(n.replace(" ", "_"), n) for n in found], list(names.values())))


def taxon_mismatch(found: Sequence[str], expected: Sequence[str]) -> tuple[str, str]:
    """The cause and the remedy, when a tree's taxa are not the expected ones."""
    counts, known = Counter(found), set(expected)
    faults = {
        "unknown": [name for name in counts if name not in known],
        "missing": [name for name in expected if name not in counts],
        "repeated": [name for name, count in counts.items() if count > 1],
    }
    listed = "; ".join(f"{fault}: {some(names)}" for fault, names in faults.items() if names)
    return f"The tree's taxa do not match ({listed})", "Use trees of exactly the same taxa, spelled the same way."
