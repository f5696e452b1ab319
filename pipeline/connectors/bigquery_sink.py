"""A BigQuery table as a sink. Rows are only ever appended, so the last of each identity counts."""

# The client comes with the `gcp` extra, which is not where the types are checked.
# pyright: reportMissingImports=false

import io
import json
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import islice
from typing import Any, Self

import pyarrow as pa

from ...transforms.errors import UserError
from ...transforms.tables.results import FORMAT_VERSION
from ..output.formats import plain_rows
from .bigquery import TIMEOUT, BigQueryTable
from .google import require
from .rows import SEGMENTS_SUFFIX, Kind

Row = dict[str, Any]

_TYPES = {pa.string(): "STRING", pa.float64(): "FLOAT", pa.int64(): "INTEGER", pa.bool_(): "BOOLEAN"}
_OWN_COLUMNS = {"published_at": "TIMESTAMP", "format_version": "INTEGER", "removed": "BOOLEAN"}
_LOADED_AT_A_TIME = 100_000  # rows
_STREAMED_AT_A_TIME = 500
_WAITS = (2, 5, 15, 30, 60, 120)  # seconds; streaming takes minutes to see a new table or column


@dataclass(frozen=True)
class BigQuerySink:
    """A backfill loads its rows, which is free. A `live` run streams them, since loads are rationed."""

    table: BigQueryTable
    live: bool = False
    segments: bool = False

    @classmethod
    def parse(cls, url: str, *, live: bool = False) -> Self:
        return cls(BigQueryTable.parse(url), live)

    def __str__(self) -> str:
        return self.table.name

    def for_segments(self) -> Self:
        return replace(self, table=BigQueryTable(self.table.name + SEGMENTS_SUFFIX), segments=True)

    def check(self) -> None:
        """Creates the table or widens it. A launcher without credentials leaves that to the workers."""
        require("bigquery")
        if client := self.table.client():
            self._prepare(client)

    def write(self, batches: Iterable[pa.RecordBatch]) -> None:
        kind = Kind.of(self.segments)
        self._append((whole for batch in batches for whole in kind.whole(batch)), removed=False)

    def remove(self, batches: Iterable[pa.RecordBatch]) -> None:
        """Appends a row for each identity, with `removed` set."""
        self._append(batches, removed=True)

    def _schema(self) -> list[Any]:
        from google.cloud.bigquery import SchemaField

        columns = {field.name: _TYPES.get(field.type, "TIMESTAMP") for field in Kind.of(self.segments).schema}
        return [SchemaField(name, kind) for name, kind in (columns | _OWN_COLUMNS).items()]

    def _prepare(self, client: Any) -> Any:
        """Gives the table as BigQuery describes it, once it has every column."""
        from google.api_core.exceptions import GoogleAPIError
        from google.cloud.bigquery import Table

        found = self.table.look_up(client)
        present = {field.name for field in found.schema} if found else set()
        if present and not {"window_end", "published_at"} <= present:
            raise UserError(f"{self}: holds something other than results. Name a new table.")
        missing = [field for field in self._schema() if field.name not in present]
        try:
            if not found:
                return client.create_table(Table(self.table.id, missing), exists_ok=True, timeout=TIMEOUT)
            if missing:
                found.schema = [*found.schema, *missing]
                return client.update_table(found, ["schema"], timeout=TIMEOUT)
        except GoogleAPIError as error:
            listed = ", ".join(f"{field.name} {field.field_type}" for field in missing)
            cure = f"Add the columns {listed}" if found else "Check that its dataset exists, and your access"
            raise UserError(
                f"{self}: cannot be {'widened' if found else 'made'} ({error}). {cure}."
            ) from None
        return found

    def _append(self, batches: Iterable[pa.RecordBatch], *, removed: bool) -> None:
        from google.api_core.exceptions import GoogleAPIError

        if not (client := self.table.client()):
            raise UserError(f"{self}: there are no Google credentials. Set GOOGLE_APPLICATION_CREDENTIALS.")
        table = self._prepare(client)
        rows = _rows(batches, removed=removed)
        send = _stream if self.live else _load
        try:
            while some := list(islice(rows, _STREAMED_AT_A_TIME if self.live else _LOADED_AT_A_TIME)):
                send(client, table, some)
        except (GoogleAPIError, ValueError) as error:
            raise RuntimeError(f"{self} did not take the rows ({error}); run the command again") from None


def _rows(batches: Iterable[pa.RecordBatch], *, removed: bool) -> Iterator[Row]:
    own = {
        "published_at": datetime.now(UTC).isoformat(),
        "format_version": FORMAT_VERSION,
        "removed": removed,
    }
    return (row | own for batch in batches for row in plain_rows(batch))


def _load(client: Any, table: Any, rows: list[Row]) -> None:
    from google.cloud.bigquery import LoadJobConfig

    lines = "".join(json.dumps(row) + "\n" for row in rows).encode()
    config = LoadJobConfig(source_format="NEWLINE_DELIMITED_JSON", write_disposition="WRITE_APPEND")
    job = client.load_table_from_file(
        io.BytesIO(lines), table, size=len(lines), location=table.location, job_config=config
    )
    job.result()


def _stream(client: Any, table: Any, rows: list[Row]) -> None:
    """Raises ValueError if BigQuery keeps refusing a row, which its client only reports."""
    from google.api_core.exceptions import NotFound

    for wait in (*_WAITS, None):
        try:
            faults = client.insert_rows_json(table, rows, timeout=TIMEOUT)
        except NotFound as error:
            faults = [error]
        if not faults:
            return
        if wait is None:
            raise ValueError(faults[0])
        time.sleep(wait)
