"""Finds a CSV file's delimiter and header."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from ...transforms.check.spelling import loose
from ...transforms.check.spelling import match_names as match_names
from . import escapes, lines

_DELIMITERS = ",;\t|\x01"  # the last is Hive's
_ROWS = 20
_TEXT = 1 << 16
_VALUE = re.compile(r'[-+$€£(]*[\d.,]+\W*|\d+[-/.]\d+[-/.]\d+.*|[\[{]\s*["{].*', re.DOTALL)


@dataclass(frozen=True)
class Header:
    """The columns' `names`, and the `line` on which they end; 0 where the file has none of its own."""

    names: tuple[str, ...]
    delimiter: str
    line: int


def find_header(text: str, wanted: Sequence[str]) -> Header:
    """Of the first rows, the one with most of the `wanted` names, or else the first of the fullest."""
    sought = {loose(".".join(name.split(".")[:end])) for name in wanted for end in (1, None)}

    def named(row: Header) -> int:
        return len(sought & set(map(loose, row.names)))

    def merit(row: Header) -> tuple[int, int, int]:
        return named(row), sum(map(bool, row.names)) + (row.names[:1] == ("",)), -row.line

    used = [each for each in _DELIMITERS if each in text[:_TEXT]]
    # One that is absent stands for a file of a single column.
    used += [each for each in _DELIMITERS if each not in used][:1]
    rows = [row for delimiter in sorted(used, key=_DELIMITERS.index) for row in _rows(text, delimiter)]
    if not any(map(named, rows)):
        rows = _table(text)
        rows = [row for row in rows[:1] if _are_names(row, rows)] or rows
    return max(rows, key=merit, default=Header((), ",", 1))


def numbered(text: str, names: Sequence[str] = ()) -> Header:
    """For a file without a header: its columns as "1", "2" and so on, or as `names` if they fit."""
    rows = _table(text, len(names))
    width, delimiter = (len(rows[0].names), rows[0].delimiter) if rows else (len(names), ",")
    return Header(tuple(names) if len(names) == width else tuple(map(str, range(1, width + 1))), delimiter, 0)


def has_header(text: str) -> bool:
    """Whether the row that `find_header` picks holds names, rather than cells like those below it."""
    return _are_names(find_header(text, ()), _table(text))


def is_table(text: str) -> bool:
    """Whether several of the first rows, and most of them, have one number of cells, above one."""
    rows = _table(text)
    return len(rows) > 2 and len(rows[0].names) > 1 and len(rows) > 0.7 * len(_rows(text, rows[0].delimiter))


def _are_names(row: Header, rows: list[Header]) -> bool:
    below = [other.names for other in rows if other.line > row.line and other.names != row.names]
    filled = [(at, name) for at, name in enumerate(row.names) if name]
    values = sum(bool(_VALUE.fullmatch(name)) for _, name in filled)
    repeated = any(cells[at : at + 1] == (name,) for at, name in filled for cells in below)
    return not values and not repeated and 2 * len(filled) >= len(row.names)


def _table(text: str, width: int = 0) -> list[Header]:
    """The first rows that have the usual number of cells, by the delimiter that divides them most evenly."""

    def usual(delimiter: str) -> list[Header]:
        rows = _rows(text, delimiter)
        counts = Counter(len(row.names) for row in rows)
        cells = max(counts, key=lambda cells: (counts[cells], cells), default=0)
        return [row for row in rows if len(row.names) == cells]

    def merit(rows: list[Header]) -> tuple[bool, bool, int, bool, int]:
        cells = len(rows[0].names) if rows else 0
        # Cells often hold commas, and seldom the others.
        return cells > 1, cells == width, len(rows), bool(rows) and rows[0].delimiter != ",", cells

    return max(map(usual, _DELIMITERS), key=merit)


def _standard(text: str, delimiter: str) -> str:
    if '\\"' not in text:
        return text
    records, _ = lines.cut(f"{text}\n".encode(errors="replace"), delimiter, 1, last=True)
    return b"".join(escapes.with_quotes_doubled(records.texts, delimiter).to_pylist()).decode()


def _rows(text: str, delimiter: str) -> list[Header]:
    def each() -> Iterator[Header]:
        start = text[:_TEXT].rpartition("\n")[0] if len(text) > _TEXT else ""
        reader = csv.reader(io.StringIO(_standard(start or text[:_TEXT], delimiter)), delimiter=delimiter)
        for row in islice(reader, _ROWS):
            yield Header(tuple(cell.strip() for cell in row), delimiter, reader.line_num)

    return [row for row in each() if row.names]
