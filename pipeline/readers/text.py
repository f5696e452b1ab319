"""CSV and JSON Lines. Arrow parses a block at once; only a block that it refuses is taken apart."""

import codecs
import csv
import io
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.json

from ...stats.arrays import Ints
from ...transforms.errors import UserError
from .files import File
from .lines import Records, blocks

_SAMPLE = 1000  # lines from which a JSON block's types are guessed


@dataclass(frozen=True)
class Parsed:
    """`table` has a row for each of `good`. `bad` are broken records, with the one `reason`."""

    table: pa.Table
    good: Records
    bad: Records
    reason: str


@dataclass(frozen=True)
class Header:
    names: tuple[str, ...]
    delimiter: str


def read_header(file: File) -> Header:
    with file.open() as stream:
        line = stream.read(1 << 20).removeprefix(codecs.BOM_UTF8).partition(b"\n")[0].removesuffix(b"\r")
    if b"\0" in line or b"\r" in line:
        raise UserError(f"{file.path}: this is not UTF-8 text with line feeds. Save it as CSV UTF-8.")
    text = line.decode(errors="replace")
    delimiter = max(",;\t", key=text.count)
    try:
        names = next(csv.reader(io.StringIO(text), delimiter=delimiter), [])
    except csv.Error as error:
        raise UserError(f"{file.path}, line 1: not a header ({error}). Put the column names there.") from None
    return Header(tuple(name.strip() for name in names), delimiter)


def parse_csv(records: Records, header: Header, wanted: Sequence[str]) -> Parsed:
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

    records = _content(records, header=True)
    empty = pa.table({name: pa.array([], pa.string()) for name in columns})
    return _gather(
        records, _isolate(records, parse), empty, "the wrong number of cells, an open quote, or not UTF-8"
    )


def _closed(record: str, delimiter: str) -> bool:
    if record.count('"') % 2 == 0:
        return True
    try:
        return bool(list(csv.reader(io.StringIO(record), delimiter=delimiter, strict=True)))
    except csv.Error:
        return False


def json_keys(file: File, sought: Sequence[str], needed: Sequence[str]) -> list[str]:
    """The keys of the file's first lines, and those of `sought` that its first block has.

    Later blocks are read only while one of `needed` is still missing.
    """
    keys: dict[str, None] = {}
    for records in blocks(file, None):
        records = _content(records, header=False)
        keys |= {key: None for row in _sample(records) for key in row}
        data = records.data.to_pybytes() if len(records) else b""
        hoped = [name for name in sought if name not in keys and name.rpartition(".")[2].encode() in data]
        if hoped:
            table = parse_json(records, hoped, ()).table
            keys |= {name: None for name in hoped if table[name].null_count < len(table)}
        if keys.keys() >= set(needed):
            break
    return list(keys)


def parse_json(records: Records, wanted: Sequence[str], numeric: Sequence[str]) -> Parsed:
    records = _content(records, header=False)
    schema = _guess(_sample(records), wanted, numeric)

    def parse(some: Records) -> pa.Table:
        read = pyarrow.json.ReadOptions(use_threads=False, block_size=len(some.data) + 1)
        dialect = pyarrow.json.ParseOptions(explicit_schema=schema, unexpected_field_behavior="ignore")
        table = pyarrow.json.read_json(pa.BufferReader(some.data), read, dialect)
        table.validate(full=True)
        return table

    try:
        table = parse(records) if len(records) and not any("." in name for name in wanted) else None
    except pa.ArrowInvalid:
        table = None
    if table is not None and len(table) == len(records):
        return Parsed(table, records, records.take(np.empty(0, np.int64)), "")

    # Arrow takes one type for each key, so lines of mixed types need Python's parser.
    rows = [_load(raw) for raw in records.texts.to_pylist()]
    good = np.flatnonzero([row is not None for row in rows])
    cells = {
        name: pa.array([_cell(row, name) for row in rows if row is not None], pa.string()) for name in wanted
    }
    return _gather(records, iter([(good, pa.table(cells))]), pa.table(cells).slice(0, 0), "not a JSON object")


def _sample(records: Records) -> list[dict[str, Any]]:
    rows = (_load(raw, numbers=None) for raw in records.texts[:_SAMPLE].to_pylist())
    return [row for row in rows if row is not None]


def _guess(sample: list[dict[str, Any]], wanted: Sequence[str], numeric: Sequence[str]) -> pa.Schema:
    def kind(name: str) -> pa.DataType:
        first = next((row[name] for row in sample if row.get(name) is not None), None)
        if isinstance(first, bool):
            return pa.bool_()
        if name in numeric and not isinstance(first, str):
            return pa.float64()
        return pa.int64() if isinstance(first, int) else pa.string()

    return pa.schema([(name, kind(name)) for name in wanted])


def _load(raw: bytes, numbers: Callable[[str], str] | None = str) -> dict[str, Any] | None:
    try:
        row = json.loads(raw, parse_int=numbers, parse_constant=str)
    except (ValueError, RecursionError):
        return None
    return row if isinstance(row, dict) else None


def _cell(row: Any, name: str) -> str | None:
    for key in [name] if name in row else name.split("."):
        row = row.get(key) if isinstance(row, dict) else None
    if isinstance(row, str):
        return row.encode(errors="backslashreplace").decode()
    if isinstance(row, float) and row.is_integer() and abs(row) <= 2**53:
        return str(int(row))
    return None if row is None else json.dumps(row)


def _content(records: Records, *, header: bool) -> Records:
    """Without the header and blank lines, which are no rows."""
    short = np.flatnonzero(np.diff(records.edges) <= 2)
    keep = records.lines > 1 if header else np.ones(len(records), bool)
    keep[short] &= np.array([bool(text.strip()) for text in records.strings(short)], bool)
    return records if keep.all() else records.take(np.flatnonzero(keep))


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
