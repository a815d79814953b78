"""Which partitions share a parameter."""

from __future__ import annotations

from collections.abc import Callable

from phylovi_tf.formats.mrbayes.options import Settings
from phylovi_tf.formats.mrbayes.state import Link, Setup


def shared_groups(setup: Setup, parameter: str, parts: list[int], alike: Callable[[int, int], bool]) -> list[list[int]]:
    """Divide the partitions that have the parameter into those that share one.

    Pairs are compared in MrBayes' order, and the last match wins: `alike` need not be transitive.
    """
    label = {part: part for part in parts}
    links = {part: setup.links[part].get(parameter, Link()).number for part in parts}
    for index, first in enumerate(parts):
        for second in parts[index + 1 :]:
            if links[first] == links[second] and alike(first, second):
                label[second] = label[first]
    groups: dict[int, list[int]] = {}
    for part in parts:
        groups.setdefault(label[part], []).append(part)
    return list(groups.values())


def suffix(setup: Setup, group: list[int]) -> str:
    """What MrBayes appends to the name of a parameter that these partitions share."""
    if len(group) == len(setup.settings):
        return "{all}" if len(group) > 1 else ""
    return "{" + ",".join(str(part + 1) for part in group) + "}"


def agree(first: Settings, second: Settings, *options: str) -> bool:
    return all(first[option] == second[option] for option in options)
