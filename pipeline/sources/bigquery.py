"""BigQuery as a source. Beam's own connector reads a whole table, and queries read everything else."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import numpy as np
from apache_beam import io
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pvalue import PBegin

from ...transforms.check.events import Checked
from ...transforms.check.paths import resolve
from ...transforms.check.records import table_of_records
from ...transforms.check.roles import UNSEEN, numeric, wanted
from ...transforms.check.rows import Origin, check
from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ...transforms.steps.ingest import Ingest
from ...transforms.steps.layout import Layout
from ...transforms.steps.marks import Cutoff
from ..connectors.bigquery import BigQueryTable
from ..connectors.google import require
from ..job.destination import Destination
from ..job.examining import Examination
from ..job.parallel import transform
from ..job.source import Backlog, Sample, Source
from ..state.checkpoint import Saved
from . import databases, refuse_keys
from .databases import Databases
from .databases.bigquery import SYNTAX, BigQuery

_ROWS_AT_A_TIME = 50_000


def source(inputs: Sequence[str], plan: Plan) -> Source:
    """Takes bigquery://PROJECT/DATASET/TABLE, or the same without the table, or without both."""
    if inputs[1:]:
        raise UserError(
            "A bigquery:// address must be the only input. List its tables under [[input.tables]]."
        )
    refuse_keys(plan, "BigQuery", "assignments", "files")
    require("bigquery")
    address, named = databases.without_table(inputs[0]) if "?table=" in inputs[0] else (inputs[0], None)
    if found := re.fullmatch(r"bigquery://([^/?]+)(?:/([^/?]+))?/?", address):
        return Databases.of([(BigQuery(address.rstrip("/"), SYNTAX, found[1], found[2]), named)], plan)
    table = BigQueryTable.parse(address)
    project, _, path = table.name.rpartition(":")
    dataset, _, name = path.partition(".")
    queried = Databases.of(
        [(BigQuery(f"bigquery://{project}/{dataset}", SYNTAX, project, dataset), name)], plan
    )
    if table.columns or table.where:
        columns = dict.fromkeys(path.partition(".")[0].strip() for path in (table.columns or "").split(","))
        listed = ", ".join(map(SYNTAX.name, columns)) if table.columns else "*"
        sql = f"SELECT {listed} FROM {SYNTAX.name(name)} WHERE {table.where or 'TRUE'}"
        narrowed = [replace(each, table=None, sql=sql) for each in queried.tables]  # pyright: ignore[reportArgumentType]
        queried = replace(queried, tables=narrowed, name=address)
    return queried if plan.input.tables else WholeTable(table, queried)


@dataclass
class WholeTable(Source):
    """Without saved state it is read by the Storage API, on all workers and without a query."""

    table: BigQueryTable
    queried: Databases
    can_backfill = can_resume = True

    def __str__(self) -> str:
        return str(self.queried)

    def sample(self, rows: int, most: int = 20) -> list[Sample]:
        return self.queried.sample(rows, most)

    @contextmanager
    def backlog(
        self, destination: Destination, saved: Saved | None, cutoff: Cutoff, *, in_process: bool
    ) -> Iterator[Backlog]:
        if saved:
            self.queried.check(live=False)
            with self.queried.backlog(destination, saved, cutoff, in_process=in_process) as backlog:
                yield backlog
            return

        @contextmanager
        def read(layout: Layout) -> Iterator[beam.PTransform]:
            # A sample of some rows and columns would be a query, which is billed for all of them.
            is_narrowed = self.table.columns or self.table.where
            examination = None if is_narrowed else Examination(self.sample, self.queried.plan, layout)
            yield read_whole(self.table, self.queried.plan, layout, cutoff, examination)

        yield Backlog(read, UNSEEN)


def read_whole(
    table: BigQueryTable, plan: Plan, layout: Layout, cutoff: Cutoff, examination: Examination | None = None
) -> beam.PTransform:
    """Stage 1 of a backfill. Applying it raises UserError if the table is absent or a view."""

    def check_rows(rows: list[dict[str, Any]]) -> Checked:
        found = resolve(table_of_records(rows), wanted(plan), numeric(plan), plan.input.decimal)
        return check(found, plan, UNSEEN, Origin(table.name, np.arange(1, len(rows) + 1), "batched row"))

    @beam.ptransform_fn
    def read_table(begin: PBegin) -> Any:
        _check_readable(table, begin.pipeline.options)
        rows: Any = begin | io.ReadFromBigQuery(
            table=table.name,
            method="DIRECT_READ",
            use_native_datetime=True,
            selected_fields=table.columns and table.columns.split(","),
            row_restriction=table.where,
        )
        batches = rows | beam.BatchElements(_ROWS_AT_A_TIME, _ROWS_AT_A_TIME)
        # An empty table too must reach the last stage, which says what is wrong.
        batches = (batches, begin | "No rows" >> beam.Create([[]])) | beam.Flatten()
        messages = batches | Ingest(check_rows, plan, layout, cutoff, live=False)
        signs = begin | "Sample" >> transform(list, [examination] if examination else [], layout)
        return (messages, signs) | "With signs" >> beam.Flatten()

    return read_table()  # pyright: ignore[reportCallIssue]


def _check_readable(table: BigQueryTable, options: PipelineOptions) -> None:
    """A launcher without credentials passes the table on, since the workers may have their own."""
    known = options.get_all_options()
    if known.get("dry_run") or known.get("no_auth") or not (client := table.client(known.get("project"))):
        return
    if not (found := table.look_up(client)):
        raise UserError(f"{table.name}: there is no such table. Check the address.")
    if found.table_type in ("VIEW", "MATERIALIZED_VIEW"):
        raise UserError(
            f"{table.name}: is a view, and BigQuery's Storage API cannot read one. "
            "Name it under [[input.tables]] in the plan, so that a query reads it."
        )
