"""An output folder, in memory."""

import os
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from ...transforms.tables.results import EARLY
from ..output import stored


@dataclass(frozen=True, repr=False, eq=False)
class Results:
    """What `analyze` and `read_results` give. It prints as the terminal's table, and shows as one in Jupyter.

    The tables are Arrow's, so `.to_pandas()` and `polars.from_arrow` convert them. docs/output.md
    describes their columns.

    Attributes:
        latest: The last row of each comparison.
        history: Every window's rows.
        summary: The tallies, the warnings and the plan, as in summary.json. Read its `warnings`.
        segments: The last row of each comparison in each level; empty for a plan without segments.
        early: The early look: each comparison's figures so far, pending visitors included, and whether
            they show `harm`. It is empty when nobody is pending.
    """

    latest: pa.Table
    history: pa.Table
    summary: dict[str, Any]
    segments: pa.Table
    early: pa.Table = field(default_factory=lambda: pa.Table.from_batches([], EARLY))

    def __repr__(self) -> str:
        from ..report.table import as_text

        return as_text(self.summary, self.latest, self.segments, self.early)

    def _repr_html_(self) -> str:
        from ..report.notebook import as_html

        return as_html(self.summary, self.latest, self.segments, self.early)


def read_results(folder: str | os.PathLike[str]) -> Results:
    """Reads the results of an earlier run, of this release or any before it.

    Args:
        folder: The run's output folder, on a disk or at a URL.

    Returns:
        The same object as `analyze` gives.

    Raises:
        UserError: If the folder holds no results, or those of a later release.
    """
    folder = os.fspath(folder)
    return Results(
        summary=stored.read_summary(folder),
        latest=stored.read_latest(folder),
        history=stored.read_results(folder),
        segments=stored.read_latest_segments(folder),
        early=stored.read_early(folder),
    )
