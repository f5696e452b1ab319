"""A sample of the log with all its columns, for the doubts that need those which the plan does not name."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from ...plan import Plan
from ...tables.columns import concat
from ...tables.hashing import Hashes, hash_text
from .. import cells
from ..roles import Present

SAMPLED = "sampled"  # the tally of what samples have had
NO_SAMPLE = "it needs a sample of files or tables"


@dataclass(frozen=True)
class SampledFile:
    """`rows` are as stage 1 gives them, with `row`, the place of each in `cells`, which are all text."""

    name: str
    cells: pa.Table
    rows: pa.Table
    unnamed: Sequence[str]  # the columns that have no role, and that no metric reads


@dataclass(frozen=True)
class Sampled:
    plan: Plan
    present: Present
    files: Sequence[SampledFile]

    @cached_property
    def rows(self) -> pa.Table:
        """Those of all files, with the number of each one's `file`."""
        return concat(
            file.rows.append_column("file", pa.array(np.full(len(file.rows), number)))
            for number, file in enumerate(self.files)
        )

    @cached_property
    def unnamed(self) -> list[str]:
        return list(dict.fromkeys(name for file in self.files for name in file.unnamed))

    def hashes(self, column: str) -> Hashes:
        """The hash of the column's cell in each of `rows`; 0 where it is empty or absent."""
        return np.concatenate([self._hashes(file, column) for file in self.files])

    def _hashes(self, file: SampledFile, column: str) -> Hashes:
        if column not in file.cells.column_names:
            return np.zeros(len(file.rows), np.uint64)
        text = cells.text(file.cells[column].combine_chunks(), self.plan.input)
        return hash_text(text)[file.rows["row"].to_numpy()]
