"""A BigQuery table, which can be the log of a backfill or a sink."""

# The clients come with the `gcp` extra, which is not where the types are checked.
# pyright: reportMissingImports=false

from dataclasses import dataclass
from typing import Any, Self

import apache_beam as beam
import numpy as np
import pyarrow.parquet as pq
from apache_beam import io
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.pvalue import PBegin, PCollection

from ...transforms.check.events import Checked
from ...transforms.check.paths import resolve
from ...transforms.check.records import table_of_records
from ...transforms.check.roles import UNSEEN, numeric, wanted
from ...transforms.check.rows import Origin, check
from ...transforms.errors import UserError
from ...transforms.moved import formerly
from ...transforms.plan import Plan
from ...transforms.steps.ingest import Ingest
from ...transforms.steps.layout import Layout
from ...transforms.steps.marks import Cutoff
from .. import storage
from .google import parse_address, require

TIMEOUT = 30.0  # seconds


@dataclass(frozen=True)
class BigQueryTable:
    """`name` is PROJECT:DATASET.TABLE. `columns` and `where` narrow what is read."""

    name: str
    columns: str | None = None
    where: str | None = None

    @classmethod
    def parse(cls, url: str) -> Self:
        parts, settings = parse_address(url, "bigquery://PROJECT/DATASET/TABLE", ["columns", "where"])
        return cls("{}:{}.{}".format(*parts), **settings)

    @property
    def id(self) -> str:
        """Its name as Google's client writes it."""
        return ".".join(self.name.rsplit(":", 1))

    def client(self, project: str | None = None) -> Any:
        """A client that bills `project`, or else the table's. None if there are no credentials here."""
        from google.auth.exceptions import DefaultCredentialsError
        from google.cloud.bigquery import Client

        try:
            return Client(project=project or self.name.rpartition(":")[0])
        except DefaultCredentialsError:
            return None

    def look_up(self, client: Any) -> Any:
        """BigQuery's description of the table, or None if there is no such table."""
        from google.api_core.exceptions import GoogleAPIError, NotFound

        try:
            return client.get_table(self.id, timeout=TIMEOUT)
        except NotFound:
            return None
        except GoogleAPIError as error:
            raise UserError(f"{self.name}: {error}. Check the address, and the launcher's access.") from None


class Table(BigQueryTable):
    def check(self) -> None:
        require("bigquery")

    @formerly(horizon="cutoff")
    def read(self, plan: Plan, layout: Layout, cutoff: Cutoff) -> beam.PTransform:
        """Stage 1 of a backfill. Applying it raises UserError if the table is absent or a view."""

        def check_rows(rows: list[dict[str, Any]]) -> Checked:
            table = resolve(table_of_records(rows), wanted(plan), numeric(plan), plan.input.decimal)
            return check(table, plan, UNSEEN, Origin(self.name, np.arange(1, len(rows) + 1), "batched row"))

        @beam.ptransform_fn
        def read_table(begin: PBegin) -> Any:
            self._check_readable(begin.pipeline.options)
            rows: Any = begin | io.ReadFromBigQuery(
                table=self.name,
                method="DIRECT_READ",
                use_native_datetime=True,
                selected_fields=self.columns and self.columns.split(","),
                row_restriction=self.where,
            )
            batches = rows | beam.BatchElements(50_000, 50_000)
            # An empty table too must reach the last stage, which says what is wrong.
            batches = (batches, begin | "No rows" >> beam.Create([[]])) | beam.Flatten()
            return batches | Ingest(check_rows, plan, layout, cutoff, live=False)

        return read_table()  # pyright: ignore[reportCallIssue]

    def append(self, paths: PCollection, *, live: bool) -> None:
        """Appends the rows of each Parquet file."""
        from .bigquery_sink import BigQuerySink

        sink = BigQuerySink(BigQueryTable(self.name), live)

        def write(path: str) -> None:
            with storage.open_file(path) as file:
                sink.write(pq.ParquetFile(file).iter_batches())

        _ = paths | f"Append to {self.name}" >> beam.Map(write)

    def _check_readable(self, options: PipelineOptions) -> None:
        if not (client := self._client(options)):
            return
        if not (found := self.look_up(client)):
            raise UserError(f"{self.name}: there is no such table. Check the address.")
        if found.table_type in ("VIEW", "MATERIALIZED_VIEW"):
            raise UserError(
                f"{self.name}: is a view, and BigQuery's Storage API cannot read one. "
                "Copy it to a table with CREATE TABLE ... AS SELECT, or export it to Parquet."
            )

    def _client(self, options: PipelineOptions) -> Any:
        known = options.get_all_options()
        return None if known.get("dry_run") or known.get("no_auth") else self.client(known.get("project"))
