"""Result rows and rejected rows, as the bytes of their files."""

import json
from collections.abc import Iterable
from contextlib import closing
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from ...transforms.check.events import NAME
from ...transforms.tables.columns import Names, concat, group
from ...transforms.tables.kernels import pc
from .stored import RESULT_ROWS, Kind


def _names(schema: pa.Schema) -> list[str]:
    return [field.name for field in schema if field.type == pa.string()]


def block_schema(kind: Kind) -> pa.Schema:
    """As stage 5 gives the rows: with each name as a code."""
    return pa.schema([field.with_type(NAME) if field.type == pa.string() else field for field in kind.schema])


class RowWriter:
    """Writes Parquet a block at a time, and keeps `latest`, each comparison's last row, up to date."""

    def __init__(self, file: IO[bytes], kind: Kind, latest: pa.Table) -> None:
        self.latest, self._kind, self._schema = latest, kind, block_schema(kind)
        # Without Arrow's schema, readers see plain strings where the blocks hold dictionaries.
        options: dict[str, Any] = {
            "use_dictionary": _names(kind.schema),
            "write_statistics": list(kind.identity),
        }
        self._writer = pq.ParquetWriter(file, self._schema, store_schema=False, **options)
        self._writer.add_key_value_metadata(kind.schema.metadata)

    def write(self, block: pa.Table) -> None:
        block = block.select(self._schema.names).cast(self._schema)
        self._writer.write_table(block)
        self.latest = _last_rows(concat([self.latest, _last_rows(block, self._kind)]), self._kind)

    def close(self) -> None:
        self._writer.close()


def write_results(blocks: Iterable[pa.Table], file: IO[bytes], latest: pa.Table) -> pa.Table:
    """Gives `latest` brought up to date."""
    with closing(RowWriter(file, RESULT_ROWS, latest)) as writer:
        for block in blocks:
            writer.write(block)
    return writer.latest


def write_rows(blocks: Iterable[pa.Table], file: IO[bytes], kind: Kind) -> None:
    with closing(RowWriter(file, kind, block_schema(kind).empty_table())) as writer:
        for block in blocks:
            writer.write(block)


def write_csv(rows: pa.Table, file: IO[bytes]) -> None:
    pyarrow.csv.write_csv(_inert(rows), file)


def write_rejected(tables: Iterable[pa.Table], file: IO[bytes]) -> None:
    for table in tables:
        file.write("".join(json.dumps(row) + "\n" for row in table.to_pylist()).encode())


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
