"""DuckDB: a file of its own, or none, for queries over other files."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import duckdb
import pyarrow as pa

from .database import ROWS_AT_A_TIME, STANDARD, Database, file_of, tables_from_reader

_MEMORY = ":memory:"


def database(address: str) -> Database:
    in_memory = address.partition("?")[0].partition("://")[2] in ("", "/", f"/{_MEMORY}", _MEMORY)
    path = _MEMORY if in_memory else file_of(address, "duckdb:///events.duckdb")
    return DuckDB(f"duckdb:///{path}", STANDARD, path, os.getcwd())


@dataclass(frozen=True)
class DuckDB(Database):
    path: str
    folder: str  # in which a query's relative paths begin, on any worker

    def paths(self) -> Sequence[str]:
        return [] if self.path == _MEMORY else [self.path]

    def tables(self) -> list[str]:
        return [name for (name,) in self.rows("SELECT name FROM (SHOW TABLES)")]

    def _fetch(self, sql: str) -> Iterator[pa.Table]:
        with (
            tempfile.TemporaryDirectory(prefix="peekproof-") as scratch,
            duckdb.connect(self.path, read_only=self.path != _MEMORY) as connection,
        ):
            connection.execute("SET enable_progress_bar = false")
            connection.execute("SET TimeZone = 'UTC'")  # and not that of whichever worker runs the query
            connection.execute("SET file_search_path = ?", [self.folder])
            if self.path == _MEMORY:
                connection.execute("SET temp_directory = ?", [scratch])
            query: Any = connection.sql(sql)
            stream = getattr(query, "to_arrow_reader", None) or query.fetch_arrow_reader  # before DuckDB 1.5
            yield from tables_from_reader(stream(ROWS_AT_A_TIME))
