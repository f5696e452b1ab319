"""Parquet: only the wanted columns, and names as dictionaries."""

from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa
import pyarrow.parquet as pq

from .files import File

PART_ROWS = 1 << 19


def describe(file: File) -> tuple[list[str], list[tuple[int, int, int]]]:
    """The columns, and spans of row groups as first group, number of groups and first row."""
    with file.open() as stream:
        parquet = pq.ParquetFile(stream)
    metadata, spans = parquet.metadata, []
    first = row = rows = 0
    for group in range(metadata.num_row_groups):
        rows += metadata.row_group(group).num_rows
        if rows >= PART_ROWS // 2 or group == metadata.num_row_groups - 1:
            spans.append((first, group + 1 - first, row + 1))
            first, row, rows = group + 1, row + rows, 0
    return list(_paths(parquet.schema_arrow)), spans


def _paths(fields: Iterable[pa.Field], prefix: str = "") -> Iterator[str]:
    for field in fields:
        nested = pa.types.is_struct(field.type)
        yield from _paths(field.type, f"{prefix}{field.name}.") if nested else [prefix + field.name]


def read(
    file: File, span: tuple[int, int, int], columns: Sequence[str], names: Sequence[str]
) -> Iterator[pa.Table]:
    with file.open() as stream:
        # One read of a small file is quicker than one for each column.
        source = pa.BufferReader(stream.read()) if file.size < 1 << 20 else stream
        parquet = pq.ParquetFile(
            source, read_dictionary=[name for name in names if name in columns], pre_buffer=False
        )
        groups = range(span[0], span[0] + span[1])
        for batch in parquet.iter_batches(PART_ROWS, groups, columns, use_threads=False) if groups else ():
            yield flat(pa.Table.from_batches([batch]))


def flat(table: pa.Table) -> pa.Table:
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table
