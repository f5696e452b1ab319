"""Samples of a log with every column and path, for drafting a plan and for saying what a log has."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pyarrow as pa

from ...transforms.check import json_text, paths
from ...transforms.check.paths_shown import paths_in, paths_of
from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ...transforms.plan.files import FileRule
from ...transforms.tables.columns import concat
from ...transforms.tables.kernels import pc
from . import rules
from .files import File, list_files
from .header import has_header
from .notes import without_notes
from .pieces import HEAD_BYTES, Piece, Wanted, divide, identify, read_raw, read_stored
from .rules import Overrides

T = TypeVar("T")

_MOST_PATHS = 1000
_LISTED_ROWS = 5000  # of a block, whose paths are listed


@dataclass(frozen=True)
class Sample:
    """Rows of one file, with a column of strings for each column and path, and null where it is absent.

    A CSV file that is not `headed` has the columns "1", "2" and so on.
    """

    file: File
    table: pa.Table
    headed: bool
    format: str


def sample(
    inputs: Sequence[str],
    plan: Plan | None = None,
    *,
    rows: int = 200_000,
    files: int = 20,
    skipped: list[str] | None = None,
) -> list[Sample]:
    """About `rows` rows in all, from the starts of up to `files` files of every folder and kind of name.

    A `plan` gives only the encoding, headers and formats. Warnings of skipped notes go to `skipped`.
    """
    chosen = varied(without_notes(list_files(inputs), inputs, plan, skipped), files)
    samples = [each for file in chosen if (each := _sample(file, plan, max(rows // len(chosen), 1)))]
    if not samples:
        raise UserError(f"{inputs[0]}: the log is empty. Give a file with rows in it.")
    return samples


def varied(files: Sequence[File], count: int) -> list[File]:
    """Up to `count` files, spread evenly within each set of paths that differ only in their numbers."""
    alike: dict[str, list[File]] = {}
    for file in files:
        alike.setdefault(re.sub(r"[\da-f-]{8,}|\d+", "", file.name), []).append(file)
    groups = _spread(list(alike.values()), count)
    return [file for group in groups for file in _spread(group, count // len(groups))]


def _spread(items: list[T], count: int) -> list[T]:
    places = np.linspace(0, len(items) - 1, min(count, len(items)))
    return [items[round(place)] for place in places]


def _sample(file: File, plan: Plan | None, rows: int) -> Sample | None:
    rule, encoding = plan and rules.overrides_for(file, plan).rule, plan and plan.input.encoding
    piece, head = identify(file, Wanted(), encoding, Overrides(rule))
    if piece.header and not rule and not has_header(head):
        rule = FileRule(match="*", header=False)
    piece = divide(file, Wanted(), encoding, overrides=Overrides(rule))[0]
    names, tables = paths_seen(piece, rows, _LISTED_ROWS), []
    for raw in read_raw(piece, Wanted(names, optional=names), 4 * HEAD_BYTES) if names else ():
        some = raw.table.slice(0, rows - sum(map(len, tables)))
        tables.append(pa.table({name: _text(some, name) for name in names}))
        if sum(map(len, tables)) >= rows:
            break
    if not sum(map(len, tables)):
        return None
    headed = not piece.header or piece.header.line > 0
    return Sample(file, concat(tables), headed, "json" if piece.format == "array" else piece.format)


def _text(table: pa.Table, name: str) -> pa.Array:
    with suppress(KeyError, pa.ArrowInvalid):  # absent from these rows, or bytes that are no text
        column = table[name].combine_chunks()
        if pa.types.is_timestamp(column.type) and column.type.tz == "UTC":
            # The same text, without the tenth of a second that Arrow takes to load every time zone.
            local = paths.as_text(column.cast(pa.timestamp(column.type.unit)))
            return pc.binary_join_element_wise(local, "Z", "")
        return paths.as_text(column)
    return pa.nulls(len(table), pa.string())


def paths_seen(piece: Piece, rows: int = 1, listed: int = paths.SAMPLE) -> list[str]:
    """The columns and paths of the piece's first `rows` rows, or a few more, and those of its folders.

    Within each MiB, the paths are those of about `listed` rows.
    """
    names: dict[str, None] = {}
    if piece.is_json:
        for records in piece.blocks(HEAD_BYTES):
            values = (value for value in json_text.sample(records.texts, listed) if isinstance(value, dict))
            names |= {path: None for value in values for path in paths_in(value)}
            if (rows := rows - len(records)) <= 0:
                break
    else:
        for raw in read_stored(piece, Wanted([name for name in piece.spellings if name]), HEAD_BYTES):
            names |= dict.fromkeys(paths_of(raw.table, listed))
            if (rows := rows - len(raw.table)) <= 0:
                break
    # A key that is null in one line may hold an object in the next.
    parents = {name[:at] for name in names for at, letter in enumerate(name) if letter == "."}
    kept = [name for name in names if name and name not in parents][:_MOST_PATHS]
    return list(dict.fromkeys([*kept, *piece.partition(Wanted(kept))]))
