"""Which partitions share a parameter."""

from __future__ import annotations

from collections.abc import Callable

from phylovi_tf.formats.mrbayes.options import Settings
from phylovi_tf.formats.mrbayes.state import Link, Setup


def shared_groups(setup: Setup, parameter: str, parts: list[int], alike: Callable[[int, int], bool]) -> list[list[int]]:
    """Divide the partitions that have the parameter into those that share one.

    As in MrBayes, each joins the last one before it that is linked and `alike`, which need not be transitive.
    """
    groups: list[list[int]] = []
    group_of: dict[int, list[int]] = {}
    linked: dict[int, list[int]] = {}
    for part in parts:
        earlier = linked.setdefault(setup.links[part].get(parameter, Link()).number, [])
        match = next((other for other in reversed(earlier) if alike(other, part)), None)
        if match is None:
            groups.append([])
        group_of[part] = groups[-1] if match is None else group_of[match]
        group_of[part].append(part)
        earlier.append(part)
    return groups


def suffix(setup: Setup, group: list[int]) -> str:
    """What MrBayes appends to the name of a parameter that these partitions share."""
    if len(group) == len(setup.settings):
        return "{all}" if len(group) > 1 else ""
    return "{" + ",".join(str(part + 1) for part in group) + "}"


def agree(first: Settings, second: Settings, *options: str) -> bool:
    return all(first[option] == second[option] for option in options)
