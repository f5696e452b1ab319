"""BigQuery's queries, through Google's client, which streams a large result as Arrow's tables."""

# The clients come with the `gcp` extra, which is not where the types are checked.
# pyright: reportMissingImports=false

import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from .database import Database, Syntax, tables_from_rows

SYNTAX = Syntax("``", zoned="TIMESTAMP '{}+00:00'", local="DATETIME '{}'", date="DATE '{}'", backslash=True)
_TIMES = {"TIMESTAMP": pa.timestamp("us", "UTC"), "DATETIME": pa.timestamp("us"), "DATE": pa.date32()}


@dataclass(frozen=True)
class BigQuery(Database):
    """Queries run in `project`. A table's name may leave out `dataset`."""

    project: str
    dataset: str | None = None

    def tables(self) -> list[str]:
        if not self.dataset:
            return []
        with self.translating():
            return [table.table_id for table in self._client().list_tables(self.dataset)]

    def columns(self, relation: str) -> list[tuple[str, Any]]:
        """From a dry run, which is free. Knowing the type of the time saves a query for a sample of it."""
        with self.translating():
            job = self._client().query(f"SELECT * FROM {relation}", self._settings(dry_run=True))
        return [(it.name, pa.field(it.name, _TIMES.get(it.field_type, pa.null()))) for it in job.schema]

    def preview(self, table: str, rows: int) -> pa.Table | None:
        """Listing a stored table's rows is free, where a query with a LIMIT is billed for all of them."""
        steps = self.syntax.steps(table)
        with self.translating():
            client = self._client()
            found = client.get_table(".".join(steps if steps[1:] else [self.dataset or "", *steps]))
            if found.table_type != "TABLE":
                return None
            return client.list_rows(found, max_results=rows).to_arrow(create_bqstorage_client=False)

    def _fetch(self, sql: str) -> Iterator[pa.Table]:
        from google.cloud.bigquery_storage import BigQueryReadClient

        result = self._client().query_and_wait(sql, job_config=self._settings())
        yield from tables_from_rows([field.name for field in result.schema], [])
        storage = None if os.environ.get("BIGQUERY_EMULATOR_HOST") else BigQueryReadClient()
        yield from map(pa.table, result.to_arrow_iterable(storage))

    def _settings(self, **more: Any) -> Any:
        from google.cloud.bigquery import DatasetReference, QueryJobConfig

        dataset = DatasetReference(self.project, self.dataset) if self.dataset else None
        return QueryJobConfig(default_dataset=dataset, **more)

    def _client(self) -> Any:
        from google.cloud.bigquery import Client

        return Client(project=self.project)

    def _passes(self, error: Exception) -> bool:
        from google.api_core.exceptions import RetryError, ServerError, TooManyRequests

        return isinstance(error, OSError | RetryError | ServerError | TooManyRequests)
