"""A table in any database that SQLAlchemy speaks to."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from typing import Any, Self

import pyarrow as pa
from apache_beam.utils.retry import with_exponential_backoff

from ...transforms.errors import UserError
from ...transforms.tables.kernels import pc
from ...transforms.tables.results import FORMAT_VERSION
from .rows import SEGMENTS_SUFFIX, Kind
from .sql_faults import cause, passes

_PASSWORD = "PEEKPROOF_SQL_PASSWORD"
_TABLE = "peekproof_results"
_PATIENCE = 600  # seconds for which a database may be away
_ROWS_AT_A_TIME = 5000
# The drivers that the extras bring, which are not those that SQLAlchemy would look for.
_DRIVERS = {"postgresql": "postgresql+psycopg", "mysql": "mysql+pymysql", "mariadb": "mariadb+pymysql"}


@dataclass(frozen=True)
class Database:
    """A table with one row for each identity."""

    url: Any = field(repr=False)
    table: str
    segments: bool = False

    @classmethod
    def parse(cls, address: str) -> Self:
        """The table that a SQLAlchemy URL names, with `?table=NAME` or by default."""
        try:
            from sqlalchemy import exc, make_url
        except ImportError:
            raise UserError("A database needs SQLAlchemy. Install it, or peekproof's `sql` extra.") from None
        try:
            url = make_url(address)
            if url.drivername == "postgresql" or not find_spec("MySQLdb"):
                url = url.set(drivername=_DRIVERS.get(url.drivername, url.drivername))
            url.get_dialect()
        except (exc.ArgumentError, ValueError):
            # The address is not repeated, as it may hold a password.
            raise UserError(
                "--sink: give kafka://HOST:PORT/TOPIC, bigquery://PROJECT/DATASET/TABLE, "
                "or a SQLAlchemy URL such as postgresql://USER@HOST/DATABASE."
            ) from None
        if url.get_backend_name() == "sqlite":
            if url.database in (None, "", ":memory:"):
                raise UserError("--sink: name the SQLite file, as in sqlite:///results.db.")
            url = url.set(database=os.path.abspath(url.database or ""))
        (*_, table) = url.normalized_query.get("table", [_TABLE])
        return cls(url.difference_update_query(["table"]), table)

    def __str__(self) -> str:
        address = self.url.set(query={}).render_as_string(hide_password=True)
        return address if self.table == _TABLE else f"{address}?table={self.table}"

    def for_segments(self) -> Self:
        return replace(self, table=self.table + SEGMENTS_SUFFIX, segments=True)

    def check(self) -> None:
        """Creates the table if it is absent, or migrates an earlier release's, or raises UserError."""
        from sqlalchemy import exc

        try:
            with self._engine() as engine:
                try:
                    engine.connect().close()
                except exc.DBAPIError as error:
                    password = f" and {_PASSWORD}" if self.url.username else ""
                    raise UserError(f"{self}: {cause(error)}. Check the address{password}.") from None
                self._prepare(engine)
        except ImportError as error:
            raise UserError(f"{self}: the driver {error.name} is missing. Install it.") from None
        except exc.IdentifierError as error:
            raise UserError(f"{self}: {error}. Name a shorter one with ?table=NAME.") from None
        except exc.DBAPIError as error:
            raise UserError(
                f"{self}: the table {self.table!r} cannot be made, migrated or written ({cause(error)}). "
                "Run once as its owner, grant SELECT, INSERT and DELETE on it, "
                "or name another with ?table=NAME."
            ) from None

    def write(self, batches: Iterable[pa.RecordBatch]) -> None:
        """Replaces each row by its identity, in transactions that are retried while the database is away."""
        kind = Kind.of(self.segments)
        self._replace((whole for batch in batches for whole in kind.whole(batch)), insert=True)

    def remove(self, batches: Iterable[pa.RecordBatch]) -> None:
        """Deletes the rows with these identities, retried in the same way."""
        self._replace(batches, insert=False)

    def _prepare(self, engine: Any) -> None:
        from sqlalchemy import false, inspect, select

        from .sql_migration import MIGRATED, migrate, needing_values
        from .sql_tables import define

        kind = Kind.of(self.segments)
        table = define(self.table, kind)
        table.create(engine, checkfirst=True)
        found = {column["name"] for column in inspect(engine).get_columns(table.name, table.schema)}
        for name in (column.name for column in table.c):
            if name not in found and name not in MIGRATED:
                raise UserError(
                    f"{self}: the table {self.table!r} lacks the column {name!r}. "
                    "Name a new table with ?table=NAME."
                )
        if theirs := needing_values(engine, table):
            raise UserError(
                f"{self}: the column {theirs[0]!r} needs a value in each new row, and peekproof has none. "
                "Give it a default, or allow nulls."
            )
        with engine.connect() as connection:
            version = table.c.format_version
            if newer := connection.scalar(select(version).where(version > FORMAT_VERSION).limit(1)):
                raise UserError(
                    f"{self}: the table {self.table!r} has format {newer}, "
                    f"and this release writes {FORMAT_VERSION}. Upgrade it."
                )
        migrate(engine, table, kind.identity)
        with engine.connect() as connection:
            # These change nothing, and fail if a permission is missing.
            connection.execute(table.delete().where(false()))
            connection.execute(table.insert().from_select(list(table.c), select(table).where(false())))

    def _replace(self, batches: Iterable[pa.RecordBatch], *, insert: bool) -> None:
        from sqlalchemy import exc

        from .sql_tables import KEY, define, keyed

        kind, backend = Kind.of(self.segments), self.url.get_backend_name()
        table = define(self.table, kind)

        @with_exponential_backoff(
            num_retries=_PATIENCE,
            initial_delay_secs=0.5,
            max_delay_secs=10,
            stop_after_secs=_PATIENCE,
            retry_filter=lambda error: isinstance(error, exc.DBAPIError) and passes(error, backend),
        )
        def transact(engine: Any, rows: list[dict[str, Any]]) -> None:
            # Not ON CONFLICT, which only some databases have.
            with engine.begin() as connection:
                connection.execute(table.delete().where(table.c[KEY].in_([row[KEY] for row in rows])))
                if insert:
                    connection.execute(table.insert(), rows)

        try:
            with self._engine() as engine:
                for batch in map(_without_nul, batches):
                    for start in range(0, len(batch), _ROWS_AT_A_TIME):
                        rows = batch.slice(start, _ROWS_AT_A_TIME).to_pylist()
                        transact(engine, keyed(rows, kind.identity))
        except exc.DBAPIError as error:
            cure = (
                "run the command again" if passes(error, backend) else "mend that and run the command again"
            )
            raise RuntimeError(f"{self} did not take the rows ({cause(error)}); {cure}") from None

    @contextmanager
    def _engine(self) -> Iterator[Any]:
        from sqlalchemy import create_engine

        password = self.url.password or (os.environ.get(_PASSWORD) if self.url.username else None)
        engine = create_engine(self.url.set(password=password), hide_parameters=True)
        try:
            yield engine
        finally:
            engine.dispose()


def _without_nul(batch: pa.RecordBatch) -> pa.RecordBatch:
    """PostgreSQL cannot hold that character, and one name must not stop every row."""
    columns = [
        pc.replace_substring(column.cast(pa.string()), "\0", "\ufffd")
        if column.type == pa.string() or pa.types.is_dictionary(column.type)
        else column
        for column in batch.columns
    ]
    return pa.record_batch(columns, names=batch.schema.names)
