"""FASTA and PHYLIP alignments, and tables of tip dates."""

from __future__ import annotations

import csv
import os
import re
from collections import Counter
from collections.abc import Callable, Sequence

from phylovi_tf.formats.dates import decimal_years
from phylovi_tf.formats.mrbayes.matrix import taxon_key
from phylovi_tf.formats.mrbayes.nexus import Place, shown
from phylovi_tf.formats.newick import some, unquote
from phylovi_tf.formats.sequences import Row
from phylovi_tf.formats.text import read_text

Line = tuple[int, str]  # its number, and its text
LAST_YEAR = 3000
_PHYLIP_HEADER = re.compile(r"\s*([0-9]{1,9})\s+([0-9]{1,9})(\s+[A-Za-z]+)*\s*")


def _lines(text: str) -> list[Line]:
    return [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]


def read_rows(text: str, file: str) -> tuple[list[Row], int]:
    """The sequences of a FASTA or PHYLIP file, and the length that each should have."""
    lines = [line for line in _lines(text) if line[1].lstrip()[0] not in ";#"]
    if lines and lines[0][1].lstrip().startswith(">"):
        rows = _fasta(lines)
        sites = Counter(len(row.text) for row in rows).most_common(1)[0][0]
    elif lines and (header := _PHYLIP_HEADER.fullmatch(lines[0][1])):
        sites = int(header[2])
        rows = _phylip(lines[1:], int(header[1]), sites, Place(file, lines[0][0]))
    else:
        cause = "This is not BEAST XML, NEXUS, FASTA or PHYLIP"
        raise Place(file, lines[0][0] if lines else 1).error(cause, "Check that this is the right file.")
    if not (rows and sites):
        raise Place(file, lines[0][0]).error("The sequences are empty", "Add their characters.")
    return rows, sites


def _fasta(lines: Sequence[Line]) -> list[Row]:
    records: list[tuple[str, list[str], int]] = []
    for number, line in lines:
        if line.lstrip().startswith(">"):
            records.append((line.lstrip()[1:].strip(), [], number))
        else:
            records[-1][1].extend(line.split())
    return [Row(name, "".join(pieces), number) for name, pieces, number in records]


def _relaxed(line: str) -> tuple[str, str]:
    match = re.match(r"\s*('(?:[^']|'')*'|\S+)", line)
    assert match
    return unquote(match[1]), "".join(line[match.end() :].split())


def _strict(line: str) -> tuple[str, str]:
    return line[:10].strip(), "".join(line[10:].split())


def _interleaved(lines: Sequence[Line], taxa: int, sites: int, named: Callable[[str], tuple[str, str]]) -> list[Row]:
    rows = []
    for index, (number, line) in enumerate(lines[:taxa]):
        name, first = named(line)
        rest = (piece for _, later in lines[taxa + index :: taxa] for piece in later.split())
        rows.append(Row(name, first + "".join(rest), number))
    return rows


def _sequential(lines: Sequence[Line], taxa: int, sites: int, named: Callable[[str], tuple[str, str]]) -> list[Row]:
    records: list[tuple[str, list[str], int]] = []
    count = sites
    for number, line in lines:
        if count >= sites:
            name, piece = named(line)
            records.append((name, [], number))
            count = 0
        else:
            piece = "".join(line.split())
        records[-1][1].append(piece)
        count += len(piece)
    return [Row(name, "".join(pieces), number) for name, pieces, number in records]


def _phylip(lines: Sequence[Line], taxa: int, sites: int, place: Place) -> list[Row]:
    """Nothing marks a file's layout, so each is tried: the one that gives most rows their length is taken."""
    if not 0 < taxa <= len(lines):
        raise place.error(f"The file is truncated: it has {len(lines)} lines for {taxa} taxa", "Copy it again.")
    readings = [
        layout(lines, taxa, sites, named) for named in (_relaxed, _strict) for layout in (_interleaved, _sequential)
    ]
    return max(
        (rows for rows in readings if len(rows) == taxa), key=lambda rows: sum(len(r.text) == sites for r in rows)
    )


def guess_datatype(rows: Sequence[Row]) -> str:
    letters = Counter("".join(row.text[:5000] for row in rows[:200]).upper())
    known = sum(count for letter, count in letters.items() if letter not in "-?NX")
    if sum(letters[digit] for digit in "0123456789") > known / 2:
        return "standard"
    return "dna" if sum(letters[base] for base in "ACGTU") >= 0.8 * known else "protein"


def _cells(line: str, delimiter: str | None, place: Place) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=delimiter)) if delimiter else line.rsplit(None, 1)
    except csv.Error as error:
        raise place.error(f"This is not a row of a table: {error}", "Give a name and a date on each line.") from None
    return [unquote(cell) for cell in cells if delimiter != "\t" or cell or len(cells) > 2]


def read_dates(path: str | os.PathLike[str], taxa: Sequence[str]) -> list[float]:
    """Each taxon's date in years, from rows of a name and a date. Rows for other names, such as a header, are skipped.

    With more than two columns, the dates are in the one headed "date".
    """
    file, lines = os.fspath(path), _lines(read_text(path))
    delimiter = next((mark for mark in "\t;," if sum(mark in line for _, line in lines) > len(lines) / 2), None)
    wanted, found, column = set(map(taxon_key, taxa)), dict[str, Line](), None
    table = [(number, _cells(line, delimiter, Place(file, number))) for number, line in lines]
    hits = Counter(i for _, cells in table for i, cell in enumerate(cells) if taxon_key(cell) in wanted)
    names = max(sorted(hits), key=hits.__getitem__, default=0)
    for number, values in table:
        place = Place(file, number)
        name = values.pop(names) if names < len(values) else ""
        if taxon_key(name) not in wanted:
            headings = [value.lower() for value in values]
            column = headings.index("date") if "date" in headings and len(values) > 1 else column
            continue
        values = [value for value in (values if column is None else values[column : column + 1]) if value]
        if len(values) != 1:
            remedy = "Give a name and a date on each line, or head the column of dates 'date'."
            raise place.error(f"'{shown(name)}' has {len(values)} values, not one date", remedy)
        if found.setdefault(taxon_key(name), (number, values[0]))[1] != values[0]:
            raise place.error(f"'{shown(name)}' has two different dates", "Remove one.")
    if absent := [name for name in taxa if taxon_key(name) not in found]:
        raise Place(file).error(
            f"No date is given for {some(absent)}", "Give each taxon a line: its name, then its date."
        )
    entries = [found[taxon_key(name)] for name in taxa]
    try:
        years = decimal_years([text for _, text in entries])
    except ValueError as error:
        at = next((number for number, text in entries if f"'{text}'" in str(error)), None)
        raise Place(file, at).error(str(error), "Write dates as 2019-03-25, or as decimal years.") from None
    if max(years) > LAST_YEAR:
        number, text = entries[years.index(max(years))]
        cause = f"The date {text} is not a year: it may be an age, or a spreadsheet's count of days"
        raise Place(file, number).error(cause, "Write dates as 2019-03-25, and ages as negative years.")
    return years
