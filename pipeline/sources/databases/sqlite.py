"""SQLite, through Python's own module. A column's cells may be of any type."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import pyarrow as pa

from .database import ROWS_AT_A_TIME, Database, Syntax, file_of, tables_from_rows

_WAIT = 30.0  # seconds for a writer's lock


def database(address: str) -> Database:
    path = file_of(address, "sqlite:///events.db")
    # A name in double quotes that is no column would be taken for a text.
    return SQLite(f"sqlite:///{path}", Syntax("``"), path)


@dataclass(frozen=True)
class SQLite(Database):
    path: str

    def paths(self) -> Sequence[str]:
        return [self.path]

    def tables(self) -> list[str]:
        sql = "SELECT name FROM sqlite_master WHERE type IN ('table', 'view') AND name NOT GLOB 'sqlite_*'"
        return [name for (name,) in self.rows(sql)]

    def _fetch(self, sql: str) -> Iterator[pa.Table]:
        address = f"{Path(self.path).as_uri()}?mode=ro"
        with closing(sqlite3.connect(address, _WAIT, uri=True, check_same_thread=False)) as connection:
            cursor = connection.execute(sql)
            names = [column[0] for column in cursor.description]
            yield from tables_from_rows(names, iter(partial(cursor.fetchmany, ROWS_AT_A_TIME), []))

    def _passes(self, error: Exception) -> bool:
        return getattr(error, "sqlite_errorname", "").startswith(("SQLITE_BUSY", "SQLITE_LOCKED"))
