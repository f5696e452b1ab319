"""Result rows and rejected rows, as the bytes of their files."""

import io
import json
from collections.abc import Iterable
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from ...stats.arrays import Ints
from ...transforms.check.events import NAME
from ...transforms.tables.columns import Names, concat, group
from ...transforms.tables.kernels import pc
from .stored import Kind, read_whole


def _names(schema: pa.Schema) -> list[str]:
    return [field.name for field in schema if field.type == pa.string()]


def block_schema(kind: Kind) -> pa.Schema:
    """As stage 5 gives the rows: with each name as a code."""
    return pa.schema([field.with_type(NAME) if field.type == pa.string() else field for field in kind.schema])


def row_writer(file: IO[bytes], kind: Kind) -> pq.ParquetWriter:
    """A writer of tables that have the `block_schema`."""
    # Without Arrow's schema, readers see plain strings where the blocks hold dictionaries.
    writer = pq.ParquetWriter(
        file,
        block_schema(kind),
        store_schema=False,
        use_dictionary=_names(kind.schema),  # pyright: ignore[reportArgumentType]
        write_statistics=list(kind.identity),  # pyright: ignore[reportArgumentType]
        write_page_checksum=True,
    )
    writer.add_key_value_metadata(kind.schema.metadata)
    return writer


def as_block(rows: pa.Table, kind: Kind) -> pa.Table:
    return rows.select(kind.schema.names).cast(block_schema(kind))


def as_parquet(rows: pa.Table, kind: Kind) -> bytes:
    buffer = io.BytesIO()
    with row_writer(buffer, kind) as writer:
        writer.write_table(as_block(rows, kind))
    return buffer.getvalue()


def from_parquet(data: bytes, kind: Kind) -> pa.Table:
    """The rows of a file of today's format, with the `block_schema`."""
    file = pq.ParquetFile(pa.BufferReader(data), read_dictionary=_names(kind.schema))
    return as_block(read_whole(file, threads=False), kind).unify_dictionaries().combine_chunks()


def windows_of(rows: pa.Table) -> Ints:
    """Each row's `window_end` as an instant. That of a log without times is 0."""
    return rows["window_end"].cast(pa.int64()).fill_null(0).to_numpy()


def with_latest(latest: pa.Table, block: pa.Table, kind: Kind) -> pa.Table:
    """`latest`, each comparison's last row, brought up to date with a further block."""
    return _last_rows(concat([latest, _last_rows(block, kind)]), kind)


def write_csv(rows: pa.Table, file: IO[bytes]) -> None:
    pyarrow.csv.write_csv(_inert(rows), file)


def write_rejected(tables: Iterable[pa.Table], file: IO[bytes]) -> int:
    """Gives the number of bytes written."""
    texts = ("".join(json.dumps(row) + "\n" for row in table.to_pylist()) for table in tables)
    return sum(file.write(text.encode()) for text in texts)


def plain_rows(batch: pa.RecordBatch) -> list[dict[str, Any]]:
    """Result rows as JSON can hold them."""
    ends = pc.strftime(batch["window_end"].cast(pa.timestamp("s", "UTC")), "%Y-%m-%dT%H:%M:%SZ")
    return batch.set_column(batch.column_names.index("window_end"), "window_end", ends).to_pylist()


def _last_rows(rows: pa.Table, kind: Kind) -> pa.Table:
    """A family's rows come in order of window."""
    comparison, examples = group(*(Names.of(rows, name).codes for name in kind.identity[1:]))
    np.maximum.at(examples, comparison, np.arange(len(rows)))
    return rows.take(examples)


def _inert(rows: pa.Table) -> pa.Table:
    """Names that a spreadsheet would run as formulas get a leading apostrophe; escape codes go."""
    for name in _names(rows.schema):
        text = pc.replace_substring_regex(rows[name], r"^([=+\-@\t\r])", r"'\1")
        text = pc.replace_substring_regex(text, r"[\x00-\x08\x0b-\x1f\x7f-\x{9f}]", "\ufffd")
        rows = rows.set_column(rows.column_names.index(name), name, text)
    return rows
