"""A BigQuery table that is both a source and a sink, by way of transforms."""

from collections.abc import Iterable

import apache_beam as beam
import pyarrow as pa
import pyarrow.parquet as pq
from apache_beam.pvalue import PCollection

from ....pipeline import storage
from ....pipeline.connectors.bigquery import BigQueryTable
from ....pipeline.connectors.bigquery_sink import BigQuerySink
from ....pipeline.connectors.google import require
from ....pipeline.sources.bigquery import read_whole
from ....transforms.plan import Plan
from ....transforms.steps.layout import Layout
from ....transforms.steps.marks import Cutoff
from ...keywords import formerly


class Table(BigQueryTable):
    def check(self) -> None:
        require("bigquery")

    @formerly(horizon="cutoff")
    def read(self, plan: Plan, layout: Layout, cutoff: Cutoff) -> beam.PTransform:
        return read_whole(self, plan, layout, cutoff)

    def append(self, paths: PCollection, *, live: bool) -> None:
        """Appends the rows of each Parquet file."""
        sink = BigQuerySink(BigQueryTable(self.name), live)
        _ = paths | f"Append to {self.name}" >> beam.Map(lambda path: sink.write(_batches(path)))


def _batches(path: str) -> Iterable[pa.RecordBatch]:
    with storage.open_file(path) as file:
        yield from pq.ParquetFile(file).iter_batches()
