"""Sets of characters, taxa or partitions, such as `first 10-.\\3 17`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from phylovi_tf.formats.mrbayes.nexus import Place, Token, shown, whole_number

Lookup = Callable[[str], np.ndarray | None]  # a name's members, as a mask or indices; None if it names nothing

_RANGE = re.compile(r"([0-9]+|\.)(?: ?- ?([0-9]+|\.)(?: ?\\ ?([0-9]+))?)?(?: |$)")
_NUMERIC = re.compile(r"[0-9.\\-]+")


def items(tokens: Sequence[Token], size: int, lookup: Lookup, what: str, place: Place) -> Iterator[slice | str]:
    """Each name in the list, and each range as a slice of `size` things."""
    numbers: list[str] = []
    for token in [*tokens, None]:
        if token and not token.quoted and _NUMERIC.fullmatch(token.text):
            numbers.append(token.text)
            continue
        yield from _ranges(" ".join(numbers), size, what, place)
        numbers = []
        if token and not token.is_(","):
            if lookup(token.text) is None:
                remedy = "Define it in the mrbayes block, before this line: MrBayes does not read a sets block."
                cause = f"'{shown(token.text)}' is not a {what}, a range or the name of a set"
                raise Place(place.file, token.line).error(cause, remedy)
            yield token.text


def _ranges(text: str, size: int, what: str, place: Place) -> Iterator[slice]:
    position = 0
    while position < len(text):
        if not (match := _RANGE.match(text, position)):
            raise place.error(f"'{shown(text[position:])}' is not a range", "Write it as 7, 7-20 or 7-.\\3.")
        ends = (match[1], match[2] or match[1])
        first, last = (size if end == "." else whole_number(end, f"A {what}'s number", place, size) for end in ends)
        if first > last:
            raise place.error(f"The range {first}-{last} runs backwards", "Correct it.")
        yield slice(first - 1, last, whole_number(match[3] or "1", "A range's step", place))
        position = match.end()


def members(
    tokens: Sequence[Token],
    size: int,
    lookup: Lookup,
    what: str,
    place: Place,
    forgets: Callable[[slice, str], bool] = lambda span, name: False,
) -> np.ndarray:
    """bool [size]. A range is left out if `forgets` says so of it and the name that follows it."""
    mask = np.zeros(size, bool)
    listed = list(items(tokens, size, lookup, what, place))
    if not listed:
        raise place.error(f"The list of {what} numbers or names is empty", "Complete it.")
    for item, following in zip(listed, [*listed[1:], None], strict=True):
        if isinstance(item, str):
            mask[lookup(item)] = True
        elif not (isinstance(following, str) and forgets(item, following)):
            mask[item] = True
    return mask


def no_names(name: str) -> None:
    return None
