"""What BEAST 2 does to a file before it reads it: `$(name=default)` definitions, then plates."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from phylovi_tf.errors import InputError, Problem
from phylovi_tf.formats.problems import Problems
from phylovi_tf.formats.xml_tree import MAX_DEPTH, Element, line_of

MAX_PLATE_COPIES = 200_000  # elements and passes that plates may add
MAX_ADDED_CHARACTERS = 200_000_000  # by definitions, and again by plates

VARIABLE = re.compile(r"\$\(([^()=$]*+)(?:=([^)$]*+(?>(?:\$(?!\()[^)$]*+)*)))?\)")


@dataclass
class Tag:
    """An element, once plates are expanded."""

    name: str
    attributes: dict[str, str]
    line: int | None
    text: str = ""
    children: list[Tag] = field(default_factory=list)

    def walk(self) -> Iterator[Tag]:
        yield self
        for child in self.children:
            yield from child.walk()


def _too_large(what: str, line: int | None) -> InputError:
    limits = f"{MAX_PLATE_COPIES:,} copies, {MAX_DEPTH} levels or {MAX_ADDED_CHARACTERS:,} characters"
    return InputError(Problem(f"{what} expand past the limit of {limits}", "Check their ranges and values.", line=line))


def fill_definitions(text: str, definitions: Mapping[str, str], problems: Problems) -> str:
    """Replace each `$(name)` by its definition or else its default. Every element stays on its line."""
    values: dict[str, str] = {}
    for found in VARIABLE.finditer(text):
        name, default = found[1].strip(), found[2]
        if default is not None and values.setdefault(name, default) != default and name not in definitions:
            line = text.count("\n", 0, found.start()) + 1
            raise problems.error(f"$({name}) has more than one default value", "Keep one.", line)
    values = {name: re.sub(r"[\r\n]", " ", value) for name, value in {**values, **definitions}.items()}
    used, room = set(), MAX_ADDED_CHARACTERS

    def value_of(found: re.Match[str]) -> str:
        nonlocal room
        name = found[1].strip()
        if name not in values:
            return found[0]
        used.add(name)
        room -= len(values[name])
        if room < 0:
            raise _too_large("The definitions", None)
        return values[name] + "\n" * found[0].count("\n")

    for _ in range(2 if values else 0):  # a definition may use another
        text = VARIABLE.sub(value_of, text)
    for name in definitions:
        if name not in used:
            problems.notice(f"The definition of {name} was not used: the file has no $({name}).")
    return text


def _local(name: object) -> str:
    return str(name).rpartition("}")[2]


class _Expander:
    def __init__(self, root: Element) -> None:
        self.root = root
        self.copies, self.characters = MAX_PLATE_COPIES, MAX_ADDED_CHARACTERS

    def spend(self, copies: int, characters: int, element: Element) -> None:
        self.copies, self.characters = self.copies - copies, self.characters - characters
        if self.copies < 0 or self.characters < 0:
            raise _too_large("The plates", line_of(element))

    def fill(self, text: str, variables: Mapping[str, str], element: Element) -> str:
        def value_of(found: re.Match[str]) -> str:
            value = variables.get(found[1].strip(), found[0])
            self.spend(0, len(value), element)
            return value

        return VARIABLE.sub(value_of, text) if "$(" in text else text

    def tag(self, element: Element, variables: Mapping[str, str], depth: int, copied: bool) -> Tag:
        attributes = {_local(key): self.fill(str(value), variables, element) for key, value in element.attrib.items()}
        if copied:
            self.spend(1, sum(map(len, attributes.values())), element)
        tag, texts = Tag(_local(element.tag), attributes, line_of(element)), list[str]()
        self.contents(element, tag, texts, variables, depth + 1, copied)
        tag.text = "".join(texts)
        return tag

    def contents(
        self, element: Element, into: Tag, texts: list[str], variables: Mapping[str, str], depth: int, copied: bool
    ) -> None:
        if depth > MAX_DEPTH + 1:
            raise _too_large("The plates", line_of(element))
        for child in (None, *element):
            if child is not None and _local(child.tag) == "plate":
                body, variable, values = self.plate(child, variables)
                for value in values:
                    self.contents(body, into, texts, {variable: value, **variables}, depth + 1, True)
            elif child is not None:
                into.children.append(self.tag(child, variables, depth, copied))
            texts.append(self.fill((element.text if child is None else child.tail) or "", variables, element))
            if copied:
                self.spend(0, len(texts[-1]), element)

    def plate(self, plate: Element, variables: Mapping[str, str]) -> tuple[Element, str, list[str]]:
        """The element whose contents are repeated, the variable, and its values."""
        variable, spans, fragment = plate.get("var"), plate.get("range"), plate.get("fragment")
        if variable is None or spans is None:
            raise InputError(Problem("A plate lacks its var or its range", "Give it both.", line=line_of(plate)))
        bodies = [plate]
        if fragment is not None:
            self.spend(100, 0, plate)  # for the search
            bodies = [element for element in self.root.iter() if element.get("id") == fragment]
        if not bodies:
            cause = f'A plate repeats the fragment "{fragment}", but nothing has that id'
            raise InputError(Problem(cause, "Correct the name.", line=line_of(plate)))
        values: list[str] = []
        for item in self.fill(spans, variables, plate).split(","):
            span = re.fullmatch(r"\s*(-?[0-9]{1,18}):(-?[0-9]{1,18})\s*", item)
            numbers = range(int(span[1]), int(span[2]) + 1) if span else None
            self.spend(1 + len(numbers or ()), 0, plate)
            values += [item] if numbers is None else map(str, numbers)
        return bodies[0], variable, values


def expand_plates(root: Element, filebase: str) -> Tag:
    """The document with each plate replaced by its copies, and `$(filebase)` filled in."""
    return _Expander(root).tag(root, {"filebase": filebase}, 0, False)
