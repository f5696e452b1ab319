"""CSV and JSON Lines. A block is parsed at once, and taken apart only if some record is broken."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from ...stats.arrays import Bools, Ints
from ...transforms.check import json_text, paths
from ...transforms.check.paths_shown import paths_in
from ...transforms.check.spelling import loose
from ...transforms.tables.columns import select, view
from ...transforms.tables.kernels import pc
from . import escapes
from .header import Header
from .lines import Records

DEEPEST = 200


@dataclass(frozen=True)
class Parsed:
    """`table` has a row for each of `good`. `bad` are broken records, with the one `reason`.

    `swallowing` is the line of a record that seems to hold other rows between two stray quotes.
    `nested` has, by column, the rows that hold a list or an object where a single value is needed.
    """

    table: pa.Table
    good: Records
    bad: Records
    reason: str
    swallowing: int | None = None
    nested: Mapping[str, Bools] = field(default_factory=dict)


def parse_csv(records: Records, header: Header, wanted: Sequence[str]) -> Parsed:
    """The `wanted` columns that the header has, as text, of the records below it."""
    columns = [name for name in wanted if name in header.names]
    convert = pyarrow.csv.ConvertOptions(
        include_columns=columns, column_types=dict.fromkeys(columns, pa.string())
    )

    def parse(some: Records) -> pa.Table:
        read = pyarrow.csv.ReadOptions(
            column_names=header.names, use_threads=False, block_size=len(some.data) + 1
        )
        dialect = pyarrow.csv.ParseOptions(delimiter=header.delimiter, newlines_in_values=True)
        table = pyarrow.csv.read_csv(pa.BufferReader(some.data), read, dialect, convert)
        # Arrow closes an open quote at the end of its input without complaint.
        if len(table) and not _closed(some.strings(np.array([len(some) - 1]))[0], header.delimiter):
            raise pa.ArrowInvalid("an open quote")
        return table

    records = _content(records, header)
    empty = pa.table({name: pa.array([], pa.string()) for name in columns})
    reason = "the wrong number of cells, an open quote, or a need for `encoding` under [input]"
    standard = escapes.standardised(records.texts, header.delimiter, len(header.names))
    parsed = _gather(records, _isolate(replace(records, texts=standard), parse), empty, reason)
    return replace(parsed, swallowing=_swallowing(parsed.good, header))


def _swallowing(records: Records, header: Header) -> int | None:
    tall = records.take(np.flatnonzero(np.diff(records.lines, append=-1) != 1))
    breaks, delimiters = (view(pc.count_substring(tall.texts, each)) for each in ("\n", header.delimiter))
    full = (breaks > 1) & (delimiters >= breaks * max(len(header.names) - 1, 1))
    return int(tall.lines[full][0]) if full.any() else None


def _closed(record: str, delimiter: str) -> bool:
    if record.count('"') % 2 == 0:
        return True
    try:
        return bool(list(csv.reader(io.StringIO(record), delimiter=delimiter, strict=True)))
    except csv.Error:
        return False


def json_keys(blocks: Iterator[Records], sought: Sequence[str], needed: Sequence[str]) -> list[str]:
    """The keys and dotted paths of some lines of the first block, and those of `sought` that it has.

    Later blocks are read only while one of `needed` is still missing.
    """
    keys: dict[str, None] = {}
    for block in blocks:
        texts = _content(block).texts
        rows = json_text.sample(texts, paths.SAMPLE)
        keys |= {path: None for row in rows if isinstance(row, dict) for path in paths_in(row)}
        table = parse_json(block, sought, sought, optional={*sought} - {*needed}).table
        keys |= dict.fromkeys(table.column_names)
        if set(map(loose, keys)) >= set(map(loose, needed)):
            break
    return list(keys)


def parse_json(
    records: Records,
    wanted: Sequence[str],
    numeric: Sequence[str],
    single: Sequence[str] | None = None,
    optional: Collection[str] = (),
) -> Parsed:
    """The `wanted` keys and paths that some line has, as text.

    A list or an object is noted under each of `single`, which by default are all but the
    `numeric`. `paths.in_objects` tells what is `optional`.
    """
    records = _content(records)
    texts, damaged = _objects(records)
    try:
        found = paths.in_objects(texts, wanted, numeric, optional)
    except json_text.BrokenJson:
        texts = json_text.only_json(texts)
        found = paths.in_objects(texts, wanted, numeric, optional)
    broken = view(texts.is_null())
    for column in found.columns.values() if damaged.any() else ():
        broken |= damaged & view(pc.match_substring(paths.as_text(column), "\ufffd").fill_null(False))
    good, nested = ~broken, {}
    for name in [name for name in wanted if name not in numeric] if single is None else single:
        if name in found.nested:
            nested[name] = np.isin(np.flatnonzero(good), found.nested[name])
    # A table without columns keeps its length only if it loses them last.
    table = select(pa.table({"": pa.nulls(len(texts)), **found.columns}), good).drop_columns("")
    kept = records if good.all() else records.take(np.flatnonzero(good))
    reason = f"not a JSON object in UTF-8, or nested over {DEEPEST} deep"
    return Parsed(table, kept, records.take(np.flatnonzero(broken)), reason, None, nested)


def _objects(records: Records) -> tuple[pa.Array, Bools]:
    """The lines as strings, with null for those that can be no object; and which had bytes replaced."""
    damaged = np.zeros(len(records), bool)
    try:
        texts = records.texts.cast(pa.string())
    except pa.ArrowInvalid:
        # A page's title in another encoding need not cost the row.
        raws = records.texts.to_pylist()
        texts = pa.array([raw.decode(errors="replace") for raw in raws], pa.string())
        damaged = view(pc.not_equal(texts.cast(pa.binary()), records.texts))
    usable = _first_bytes(records) == ord("{")
    if not usable.all():
        texts = pc.utf8_ltrim(texts, " \t\r\ufeff")
        usable = view(pc.starts_with(texts, "{"))
    for row in _full_of_brackets(records):
        usable[row] &= not _too_deep(records.texts[row].as_py())
    return texts if usable.all() else pc.if_else(usable, texts, None), damaged


def _full_of_brackets(records: Records) -> Ints:
    edges = records.edges
    if np.diff(edges).max(initial=0) <= 2 * DEEPEST:
        return np.empty(0, np.int64)
    opening = np.packbits(np.frombuffer(records.data, np.uint8) | 0x20 == ord("{"))
    # Counted 64 bytes at a time, which may add a neighbour's.
    counts = np.bitwise_count(np.append(opening, np.zeros(8 - len(opening) % 8, np.uint8)).view(np.uint64))
    before = np.append(0, np.cumsum(counts, dtype=np.int64))
    return np.flatnonzero(before[edges[1:] // 64 + 1] - before[edges[:-1] // 64] > DEEPEST)


def _content(records: Records, header: Header | None = None) -> Records:
    """Without the header, anything above it and empty rows."""
    filler = " \t\r\n" + (header.delimiter + '"' if header else "")
    doubtful = np.flatnonzero(np.isin(_first_bytes(records), list(filler.encode())))
    keep = records.lines > header.line if header else np.ones(len(records), bool)
    keep[doubtful] &= ~view(pc.match_substring_regex(records.texts.take(doubtful), f"^[{filler}]*$"))
    return records if keep.all() else records.take(np.flatnonzero(keep))


def _first_bytes(records: Records) -> NDArray[np.uint8]:
    return (
        np.frombuffer(records.data, np.uint8)[records.edges[:-1]] if len(records) else np.empty(0, np.uint8)
    )


def _too_deep(raw: bytes) -> bool:
    if raw.count(b"[") + raw.count(b"{") <= DEEPEST:
        return False
    octets = np.frombuffer(re.sub(rb'"(?:[^"\\]++|\\.)*+"', b"", raw), np.uint8)
    steps = np.isin(octets, list(b"[{")).astype(int) - np.isin(octets, list(b"]}"))
    return bool(np.cumsum(steps).max(initial=0) > DEEPEST)


def _isolate(
    records: Records, parse: Callable[[Records], pa.Table], first: int = 0
) -> Iterator[tuple[Ints, pa.Table]]:
    """The stretches of records that parse to one row each."""
    rows = np.arange(len(records))
    try:
        if len(records) and len(table := parse(records)) == len(records):
            yield rows + first, table
            return
    except pa.ArrowInvalid:
        pass
    for part in np.array_split(rows, min(8, len(rows))) if len(rows) > 1 else ():
        yield from _isolate(records.take(part), parse, first + int(part[0]))


def _gather(records: Records, parts: Iterator[tuple[Ints, pa.Table]], empty: pa.Table, reason: str) -> Parsed:
    good, tables = np.zeros(len(records), bool), []
    for rows, table in parts:
        good[rows] = True
        tables.append(table)
    kept = records if good.all() else records.take(np.flatnonzero(good))
    return Parsed(pa.concat_tables(tables or [empty]), kept, records.take(np.flatnonzero(~good)), reason)
