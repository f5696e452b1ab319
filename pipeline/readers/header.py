"""Finds a CSV file's delimiter and header, and matches a file's column names to the plan's."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from unicodedata import normalize


@dataclass(frozen=True)
class Header:
    names: tuple[str, ...]
    delimiter: str
    line: int


@lru_cache(maxsize=4096)
def loose(name: str) -> str:
    return re.sub(r"[\s_-]+", "", normalize("NFC", name.casefold()))


def match_names(found: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """`found`, with the plan's spelling where only case, spaces, hyphens or underscores differ."""
    missing = {loose(name): name for name in wanted if name not in found}
    return [name if name in wanted else missing.get(loose(name), name) for name in found]


def find_header(text: str, wanted: Sequence[str]) -> Header:
    """Of the first rows, the one with most of the `wanted` names, or else the first of the fullest."""
    sought = set(map(loose, wanted))

    def merit(header: Header) -> tuple[int, int, int]:
        return (
            len(sought & set(map(loose, header.names))),
            sum(map(bool, header.names)) + (header.names[:1] == ("",)),
            -header.line,
        )

    rows = [row for delimiter in ",;\t|" for row in islice(_rows(text, delimiter), 20)]
    return max(rows, key=merit, default=Header((), ",", 1))


def _rows(text: str, delimiter: str) -> Iterator[Header]:
    reader = csv.reader(io.StringIO(text[: 1 << 16]), delimiter=delimiter)
    for row in reader:
        yield Header(tuple(cell.strip() for cell in row), delimiter, reader.line_num)
