"""A table's data file, in Parquet or ORC, as groups of rows that can be read apart."""

from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ...readers import orc, parquet


class ParquetGroups:
    """`sizes` has the number of rows in each group."""

    def __init__(self, source: Any) -> None:
        self._source = source
        file = pq.ParquetFile(source)
        self._footer = file.metadata
        self.schema = file.schema_arrow
        self.sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]

    def batches(
        self, groups: Sequence[int], columns: Sequence[str], repeating: Sequence[str], rows: int
    ) -> Iterator[pa.RecordBatch]:
        """The `columns` in order, `rows` at a time. Those that are `repeating` may come as dictionaries."""
        if groups:
            file = parquet.opened(self._source, repeating, self._footer)
            yield from file.iter_batches(rows, groups, columns, use_threads=False)


class OrcGroups:
    """As `ParquetGroups`, where a group is a stripe."""

    def __init__(self, source: Any) -> None:
        from pyarrow.orc import ORCFile

        self._file = ORCFile(source)
        self.schema = self._file.schema
        self.sizes = [stripe.rows for stripe in orc.stripes_of(self._file)]

    def batches(
        self, groups: Sequence[int], columns: Sequence[str], repeating: Sequence[str], rows: int
    ) -> Iterator[pa.RecordBatch]:
        for group in groups:
            yield from pa.table(self._file.read_stripe(group, columns)).to_batches(rows)


GROUPS = {"PARQUET": ParquetGroups, "ORC": OrcGroups}
