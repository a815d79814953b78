"""The order and the names that BEAST 2 gives to the columns of a log."""

from __future__ import annotations

import os
import re

from phylovi_tf.formats.beast2.graph import Node


def sort_items(logger: Node) -> list[Node]:
    """The logged objects. `smart` gathers those whose ids agree up to the first full stop."""
    items, mode = logger.children("log"), logger.choice("sort", "none", {m: m for m in ("none", "alphabetic", "smart")})
    if mode == "alphabetic" and all(item.id for item in items):
        return sorted(items, key=lambda item: item.id or "")
    if mode != "smart":
        return items
    groups: dict[str, list[tuple[str, Node]]] = {}
    for item in items:
        stem, _, rest = (item.id or "").partition(".")
        groups.setdefault(stem or item.id or "", []).append((rest if stem else "", item))
    return [item for group in groups.values() for _, item in sorted(group, key=lambda pair: pair[0])]


def sanitise(names: list[str]) -> list[str]:
    """Drop what all the suffixes of a sort (`.c:`, `.s:`, `.t:` or a plain `.`) begin with."""
    suffixes: dict[str, list[str]] = {"": [], "c:": [], "t:": [], "s:": []}
    for name in names:
        _, dot, suffix = name.partition(".")
        if suffix[1:2] == ":":
            suffixes.get(suffix[:2], []).append(suffix[2:])
        elif dot:
            suffixes[""].append(suffix)
    for sort, found in suffixes.items():
        common = found[0] if found else "null"
        for suffix in found:
            common = os.path.commonprefix([common, suffix])
            common = common if sort else re.sub("[()]", "", common)
        # BEAST uses the text as a regular expression, which then rarely matches itself.
        if not re.search(r"[][(){}*+?^$|\\]", common):
            names = [re.sub(rf"\.{sort}{common}", ".", name) for name in names]
    return [name.replace("..", ".").removesuffix(".") for name in names]
