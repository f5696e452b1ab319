"""The last stage of `Analyze`: from messages to plain tables, none too large for a runner."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...stats.runs import Runs
from ..check.refusals import refuse_currencies
from ..check.roles import check_columns
from ..plan import Plan
from ..tables.results import EARLY, RESULTS, SEGMENTS
from .marks import Mark
from .messages import LARGEST, Message
from .parcels import frame, unwrap

_SCHEMAS = {"results": RESULTS, "segments": SEGMENTS, "early": EARLY}


@dataclass(frozen=True)
class Collector:
    """Gives pairs of a kind of rows and a table of them."""

    plan: Plan

    def catch_up(self, step: int) -> tuple[int, list[tuple[str, pa.Table]]]:
        return step, []

    def close(
        self, key: int, state: bytes | None, step: Message, mark: Mark
    ) -> tuple[bytes, Iterator[tuple[str, pa.Table]]]:
        if mark.is_last and not state and step.tally["filled"]:
            check_columns(self.plan, step.tally["filled"], "The input")
        refuse_currencies(step.tally)
        opened = map(unwrap, [*(each.parcel for each in step.parcels), *step.rejected])
        return frame({}, []), (
            (kind, piece)
            for tables in opened
            for kind, table in tables.items()
            for piece in _pieces(
                table.select(_SCHEMAS[kind].names).cast(_SCHEMAS[kind]) if kind in _SCHEMAS else table
            )
        )


def _pieces(table: pa.Table) -> Iterator[pa.Table]:
    """Halves, cut between windows where there are several."""
    if table.nbytes <= LARGEST // 2 or len(table) == 1:
        yield table
        return
    cut = len(table) // 2
    if "window_end" in table.column_names:
        starts = Runs.of(table["window_end"].cast(pa.int64()).fill_null(0).to_numpy()).starts
        cut = int(starts[len(starts) // 2]) or cut
    for rows in np.split(np.arange(len(table)), [cut]):
        yield from _pieces(table.take(rows))
