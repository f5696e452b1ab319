"""Parquet: only the wanted columns, and names as dictionaries."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ...transforms.check.arrow_types import in_zone
from ..storage.side import room_in
from .decoding import chunks
from .files import File

PART_ROWS = 1 << 19


def describe(file: File) -> tuple[list[str], list[tuple[int, int, int]]]:
    """The columns, and spans of row groups as first group, number of groups and first row."""
    with seekable(file) as stream:
        parquet = pq.ParquetFile(stream)
    sizes = [parquet.metadata.row_group(group).num_rows for group in range(parquet.num_row_groups)]
    return paths_of_schema(parquet.schema_arrow), spans_of(sizes, whole=file.compressed)


def spans_of(sizes: Sequence[int], *, whole: bool) -> list[tuple[int, int, int]]:
    """Runs of the groups that have these numbers of rows, each worth a worker's time; one if `whole`."""
    spans = []
    first = rows_before = rows = 0
    for group, size in enumerate(sizes):
        rows += size
        if (rows >= PART_ROWS // 2 and not whole) or group == len(sizes) - 1:
            spans.append((first, group + 1 - first, rows_before + 1))
            first = group + 1
            rows_before += rows
            rows = 0
    return spans


def paths_of_schema(fields: Iterable[pa.Field]) -> list[str]:
    """The columns that `flat` gives."""
    paths = []
    for field in fields:
        if pa.types.is_struct(field.type):
            paths += [f"{field.name}.{path}" for path in paths_of_schema(field.type)]
        else:
            paths.append(field.name)
    return paths


def read(
    file: File,
    span: tuple[int, int, int],
    columns: Sequence[str],
    names: Sequence[str],
    rows: int | None = None,
) -> Iterator[pa.Table]:
    """The `columns` of a span, `rows` at a time, with those among `names` as dictionaries."""
    first, count, _ = span
    with seekable(file) as stream:
        # One read of a small file is quicker than one for each column.
        source = pa.BufferReader(stream.read()) if file.size < 1 << 20 else stream
        parquet = opened(source, [name for name in names if name in columns])
        groups = range(first, first + count)
        for batch in parquet.iter_batches(rows or PART_ROWS, groups, columns, False) if groups else ():
            yield with_instants(flat(pa.Table.from_batches([batch])), parquet)


def opened(source: Any, names: Sequence[str], footer: pq.FileMetaData | None = None) -> pq.ParquetFile:
    """The file, set to give the columns `names` as dictionaries."""
    # In nanoseconds, an INT96 time beyond the year 2262 would wrap around.
    open_with = partial(
        pq.ParquetFile, source, metadata=footer, pre_buffer=False, coerce_int96_timestamp_unit="us"
    )
    try:
        return open_with(read_dictionary=names)
    except KeyError:  # one of them is a list or a map
        return open_with()


def with_instants(table: pa.Table, parquet: pq.ParquetFile) -> pa.Table:
    """The flat `table` with its INT96 times in UTC. They are instants, but Arrow gives them no zone."""
    for at, field in enumerate(table.schema):
        if "timestamp[us]" not in str(field.type):
            continue
        leaves = (leaf for leaf in parquet.schema if f"{leaf.path}.".startswith(f"{field.name}."))
        if any(leaf.physical_type == "INT96" for leaf in leaves):
            table = table.set_column(at, field.name, in_zone(table.column(at), "UTC"))
    return table


@contextmanager
def seekable(file: File) -> Iterator[Any]:
    """The file's unpacked bytes, from a temporary copy if it is compressed."""
    if not file.compressed:
        with file.open() as stream:
            yield stream
        return
    with file.named_errors(), room_in(tempfile.gettempdir()), tempfile.TemporaryFile() as copy:
        copy.writelines(chunks(file, "parquet", None, 1 << 22))
        copy.seek(0)
        yield copy


def flat(table: pa.Table) -> pa.Table:
    """`table` with each field of a struct as a column, under its dotted path."""
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table
