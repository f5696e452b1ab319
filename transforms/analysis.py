"""The whole analysis as one PTransform, for pipelines of your own."""

import secrets
from collections.abc import Iterator
from datetime import datetime
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.pvalue import PCollection
from apache_beam.transforms.window import GlobalWindows

from .check.events import Checked
from .check.paths import resolve
from .check.records import table_of_records
from .check.roles import Present, numeric, wanted
from .check.rows import Origin, check
from .errors import UserError
from .graph import graph
from .plan import Plan
from .steps.batching import Batched
from .steps.collecting import Collector
from .steps.ingest import Ingest
from .steps.layout import Layout
from .steps.marks import Cutoff
from .steps.stateful import stateful

_RECORDS_AT_A_TIME = 5000


class _Pair(NamedTuple):
    results: PCollection
    rejected: PCollection


class Analysis(_Pair):
    """What `Analyze` gives: collections of Arrow tables. It unpacks as `results, rejected`.

    Attributes:
        results: Rows with the schema `RESULTS`. A table holds whole windows, unless one is over 7 MB.
        rejected: Rows with the schema `REJECTED`: the source, position, reason and text of each unusable row.
        segments: Rows with the schema `SEGMENTS`, if the plan has segments.
        early: Rows with the schema `EARLY`. On a stream there is a new look, with a later `as_of`, for each
            minute of event time.
    """

    segments: PCollection
    early: PCollection


class Analyze(beam.PTransform):
    """The whole analysis, from rows in the log's own columns to an `Analysis`.

    The input holds Arrow tables or record batches, or single rows as dicts, `beam.Row`s or named
    tuples, which it batches itself. It may be bounded or not. On a stream, a window closes once both the
    watermark and the latest event have passed its end by the plan's `lateness`.

    Args:
        plan: What to measure. It can have no `assignments` and no `[[input.files]]`, as no file is read.
        complete: When the input ends, count every visitor, since no more events will come.
        until: When the input ends, count the visitors whose conversion window has closed by then.
            The default is the log's latest time.
        shards: How many groups visitors are hashed into. It changes no result.
        present: Which of the timestamp, visitor and experiment columns the log has.

    Raises:
        UserError: If the plan needs files. The running job raises it for a column that no row of a
            bounded input has, and for two currencies in a column; `max_rejected` is not enforced.

    Example:
        >>> analysis = rows | Analyze(load_plan("plan.toml"), complete=True)  # doctest: +SKIP
        >>> analysis.results | WriteToParquetBatched("results/part", RESULTS)  # doctest: +SKIP
    """

    def __init__(
        self,
        plan: Plan,
        *,
        complete: bool = False,
        until: datetime | None = None,
        shards: int = 16,
        present: Present = Present(),
    ) -> None:
        super().__init__()
        if plan.input.assignments:
            raise UserError("Analyze reads no files. Join the assignments to the events before it.")
        if plan.input.files:
            raise UserError("Analyze reads no files. Remove [[input.files]], and shape the rows before it.")
        if plan.input.tables:
            raise UserError("Analyze reads no tables. Remove [[input.tables]], and read the rows before it.")
        self.plan, self.layout, self.present = plan, Layout(shards), present
        self.cutoff = Cutoff(complete, None if until is None else plan.instant(until))

    def expand(self, input_or_inputs: PCollection) -> Any:  # Beam warns of any hint but a PCollection
        plan, layout, present, live = self.plan, self.layout, self.present, not input_or_inputs.is_bounded

        def read(batch: pa.Table | pa.RecordBatch | list[Any]) -> Checked:
            table = table_of_records(batch) if isinstance(batch, list) else pa.table(batch)
            serial = secrets.randbits(64)
            origin = Origin(f"batch {serial:x}", np.arange(1, len(table) + 1), serial=serial)
            return check(
                resolve(table, wanted(plan), numeric(plan), plan.input.decimal), plan, present, origin
            )

        def kind(name: str) -> Any:
            return collected | name.title() >> beam.FlatMap(_of_kind, name)

        collect = stateful("collect", Collector(plan), senders=layout.later_shards, first_step=1)
        collected = graph(
            _batches(input_or_inputs, live),
            read=Ingest(read, plan, layout, self.cutoff, live=live),
            write="Collect" >> collect,
            plan=plan,
            layout=layout,
        )
        analysis = Analysis(kind("results"), kind("rejected"))
        analysis.segments = kind("segments")
        analysis.early = kind("early")
        return analysis


def _batches(elements: Any, live: bool) -> Any:
    elements = elements | "Global" >> beam.WindowInto(GlobalWindows())
    tables = elements | "Tables" >> beam.Filter(lambda each: isinstance(each, pa.Table | pa.RecordBatch))
    records = elements | "Rows" >> beam.Filter(lambda each: not isinstance(each, pa.Table | pa.RecordBatch))
    batched = Batched() if live else beam.BatchElements(_RECORDS_AT_A_TIME, _RECORDS_AT_A_TIME)
    return (records | "Batch" >> batched, tables) | "Batches" >> beam.Flatten()


def _of_kind(pair: tuple[str, pa.Table], kind: str) -> Iterator[pa.Table]:
    if pair[0] == kind:
        yield pair[1]
