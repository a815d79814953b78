"""Restriction and standard characters: numbers of states, ordering, and the patterns that cannot be observed."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from phylovi_tf.analysis import Patterns, Substitution, compress
from phylovi_tf.formats.mrbayes.matrix import GAP, masks_of
from phylovi_tf.formats.mrbayes.options import CODINGS, Setting


def unobservable(coding: Setting) -> frozenset[str]:
    return frozenset().union(*(CODINGS[kind] for kind in coding.kind.split("|")))


def state_counts(cells: np.ndarray) -> np.ndarray:
    """For each character, 1 + its highest state. MrBayes counts so, whether or not the lower states occur."""
    seen = np.bitwise_or.reduce(np.where(cells >= GAP, 0, cells), axis=0)
    return np.frexp(seen)[1]


def first_alike(cells: np.ndarray) -> np.ndarray:
    """For each character, the first with the same cells. MrBayes gives all of them that one's states and ordering."""
    _, first, inverse = np.unique(cells, axis=1, return_index=True, return_inverse=True)
    return first[inverse.ravel()]


def observable(cells: np.ndarray, states: np.ndarray, ordered: np.ndarray, coding: frozenset[str]) -> np.ndarray:
    """bool [sites]: the characters that the coding allows. MrBayes leaves the others out."""
    sizes = np.bitwise_count(cells)
    known = (cells < GAP) & (sizes < states)
    possible, certain = (  # [10, sites]: the taxa that may have each state, and those that do
        np.array([(counted & (cells & 1 << state > 0)).sum(axis=0) for state in range(10)])
        for counted in (known, known & (sizes == 1))
    )
    constant = possible == known.sum(axis=0)
    variable = ~constant.any(axis=0)
    present = certain > 0
    between = (present.cumsum(axis=0) > 1) & (present[::-1].cumsum(axis=0)[::-1] > 1)  # neither lowest nor highest
    shared = (certain > 1) | (ordered & present & between)
    informative = variable & ((shared.sum(axis=0) > 1) | (known & (sizes > 1)).any(axis=0))
    single = (possible == 1) & ~constant & ~informative
    rules = [
        ({"absent", "present"}, ~variable),
        ({"absent"}, constant[0]),
        ({"present"}, constant[1]),
        ({"one absent", "one present"}, variable & ~informative),
        ({"one absent"}, single[0]),
        ({"one present"}, single[1]),
    ]
    return ~np.any([np.zeros_like(variable), *(broken for rule, broken in rules if rule <= coding)], axis=0)


def excluded_columns(taxa: int, coding: frozenset[str]) -> np.ndarray | None:
    """uint32 [taxa, columns]: the two-state patterns that the coding rules out."""
    ones, single = np.ones((taxa, 1), np.uint32), np.eye(taxa * any("one" in rule for rule in coding), dtype=np.uint32)
    columns = {"absent": ones, "present": 2 * ones, "one present": 1 + single, "one absent": 2 - single}
    return np.hstack([columns[rule] for rule in sorted(coding)]) if coding else None


def _mk(states: int, ordered: bool) -> Substitution:
    pairs = itertools.combinations(range(states), 2)
    rates = tuple(float(not ordered or second == first + 1) for first, second in pairs)
    return Substitution("ordered Mk" if ordered else "Mk", rates, (1 / states,) * states)


def standard_classes(
    cells: np.ndarray, states: np.ndarray, ordered: np.ndarray, coding: frozenset[str]
) -> Iterator[tuple[str, Patterns, Substitution]]:
    """The characters by number of states and ordering, each class with its description.

    MrBayes corrects every character for the coding with the two-state model, whatever its own. So the two-state
    class has, for each other character, a column of missing data: its likelihood is 1, but it takes the correction.
    """
    states = np.maximum(states, 2)
    ordered = ordered & (states > 2)
    others = int(np.sum(states > 2)) if coding else 0
    classes = set(zip(states.tolist(), ordered.tolist(), strict=True)) | ({(2, False)} if others else set())
    for count, order in sorted(classes):
        masks = masks_of(cells[:, (states == count) & (ordered == order)], count)
        name, weights, excluded = f"{count} {'ordered ' * order}states", None, None
        if count == 2:
            weights = np.append(np.ones(masks.shape[1]), others)
            masks = np.hstack([masks, np.full((len(cells), 1), 3, np.uint32)])
            excluded = excluded_columns(len(cells), coding)
            name += f" and the coding correction of {others} multistate characters" * bool(others)
        yield name, compress("standard", count, masks, weights, excluded), _mk(count, order)
