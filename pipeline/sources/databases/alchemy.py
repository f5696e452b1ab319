"""Any database that SQLAlchemy can connect to. Rows arrive as Arrow's where the driver offers that."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from itertools import repeat, takewhile
from typing import Any, NamedTuple

import pyarrow as pa

from ....transforms.errors import UserError
from ....transforms.tables.kernels import pc
from ...connectors.sql_faults import passes
from .database import (
    PASSWORD,
    ROWS_AT_A_TIME,
    STANDARD,
    Database,
    Syntax,
    missing,
    password,
    tables_from_rows,
)

_READ_ONLY = ("SET TRANSACTION READ ONLY",)


class Backend(NamedTuple):
    """What is known of one kind of database. Each connection begins with the statements in `setup`."""

    syntax: Syntax
    extra: str
    driver: str | None = None  # that the extra brings, if SQLAlchemy would look for another
    setup: tuple[str, ...] = ()


# In UTC, MySQL's TIMESTAMP is an instant. The server must wait while a batch is checked.
_MYSQL = Backend(
    STANDARD._replace(quotes="``", zoned=STANDARD.local),
    "mysql",
    "pymysql",
    ("SET time_zone = '+00:00', net_write_timeout = 3600", "START TRANSACTION READ ONLY"),
)
_BACKENDS = {
    "mysql": _MYSQL,
    "mariadb": _MYSQL,
    "postgresql": Backend(STANDARD, "sql", "psycopg", _READ_ONLY),
    "redshift": Backend(STANDARD._replace(zoned="TIMESTAMPTZ '{}+00:00'"), "redshift"),
    "databricks": Backend(
        STANDARD._replace(quotes="``", zoned="TIMESTAMP '{}Z'", local="TIMESTAMP_NTZ '{}'"), "databricks"
    ),
    "trino": Backend(STANDARD._replace(zoned="TIMESTAMP '{} +00:00'"), "trino"),
}
_MYSQL_TIMESTAMP, _MYSQL_FIXED = 7, 254


def database(address: str) -> Database:
    url = url_of(address)
    from sqlalchemy import exc

    backend = _BACKENDS.get(url.get_backend_name())
    if backend and backend.driver and "+" not in url.drivername and find_spec(backend.driver):
        url = url.set(drivername=f"{url.drivername}+{backend.driver}")
    try:
        dialect = url.get_dialect()
        dialect.import_dbapi()
    except (exc.NoSuchModuleError, ImportError) as error:
        if backend:
            raise missing(getattr(error, "name", None) or "its SQLAlchemy dialect", backend.extra) from None
        raise _unknown(url.drivername) from None
    if backend:
        return Alchemy(shown(url), backend.syntax, url, backend.setup)
    quoting = dialect().identifier_preparer
    upper_case = getattr(dialect, "requires_name_normalize", False)
    syntax = Syntax(quoting.initial_quote + quoting.final_quote, upper_case=upper_case, has_limit=False)
    return Alchemy(shown(url), syntax, url)


def url_of(address: str) -> Any:
    """The address as SQLAlchemy's URL."""
    scheme = address.partition("://")[0]
    if not find_spec("sqlalchemy"):
        backend = _BACKENDS.get(scheme.partition("+")[0])
        raise missing("SQLAlchemy", backend.extra) if backend else _unknown(scheme)
    from sqlalchemy import exc, make_url

    try:
        url = make_url(address)
    except (exc.ArgumentError, ValueError):
        url = None
    # The address is not repeated, as it may hold a password.
    if url is None or "@" in f"{url.host}{url.database}":
        raise UserError(
            f"Write the address as {scheme}://USER@HOST:PORT/DATABASE, with the password in {PASSWORD}."
        )
    return url


def shown(url: Any) -> str:
    """The address without what may be secret, or may change while the data stay the same."""
    bare = url.create(url.get_backend_name(), host=url.host, port=url.port, database=url.database)
    return bare.render_as_string()


def _unknown(scheme: str) -> UserError:
    return UserError(
        f"{scheme}://: no such file system or database is installed. For s3:// install peekproof's `aws` "
        "extra, for gs:// its `gcp` extra, and for a database its SQLAlchemy dialect."
    )


@dataclass(frozen=True)
class Alchemy(Database):
    url: Any = field(repr=False)
    setup: tuple[str, ...] = ()

    def tables(self) -> list[str]:
        with self._inspector() as inspector:
            return [*inspector.get_table_names(), *inspector.get_view_names()]

    def is_divisible(self, table: str) -> bool:
        *schema, name = self.syntax.steps(table)
        with self._inspector() as inspector:
            try:
                within = ".".join(schema) or None
                stored = set(inspector.get_table_names(within)) - set(inspector.get_view_names(within))
            except Exception:  # a dialect may not list another schema, nor a user be allowed to
                return False
        return name in stored or (self.syntax.upper_case and name.lower() in stored)

    def _fetch(self, sql: str) -> Iterator[pa.Table]:
        with self._connection() as connection:
            result = connection.execution_options(stream_results=True, no_parameters=True).exec_driver_sql(
                sql
            )
            cursor = result.cursor
            description = cursor.description
            names = [column[0] for column in description]
            if hasattr(cursor, "fetchmany_arrow"):  # Databricks
                yield from tables_from_rows(names, [])
                yield from takewhile(len, map(cursor.fetchmany_arrow, repeat(ROWS_AT_A_TIME)))
            elif self.setup == _MYSQL.setup:
                with _dropped_if_unfinished(connection, cursor):
                    tables = tables_from_rows(names, result.partitions(ROWS_AT_A_TIME))
                    yield from map(partial(_as_mysql_means, description), tables)
            else:
                yield from tables_from_rows(names, result.partitions(ROWS_AT_A_TIME))

    @contextmanager
    def _connection(self) -> Iterator[Any]:
        """Nothing is ever committed on it."""
        from sqlalchemy import NullPool, create_engine

        engine = create_engine(self.url.set(password=self._secret()), poolclass=NullPool)
        with engine.connect() as connection:
            for statement in self.setup:
                connection.exec_driver_sql(statement)
            yield connection

    @contextmanager
    def _inspector(self) -> Iterator[Any]:
        from sqlalchemy import inspect

        with self.translating(), self._connection() as connection:
            yield inspect(connection)

    def _secret(self) -> str | None:
        return password(self.url.password) if self.url.username else None

    def _message(self, error: Exception) -> str:
        return super()._message(getattr(error, "orig", None) or error)

    def _passes(self, error: Exception) -> bool:
        if hasattr(error, "connection_invalidated"):
            return passes(error, self.url.get_backend_name())
        # SQLAlchemy has not seen a fault in a stream of Arrow's.
        return isinstance(error, OSError) or type(error).__name__ in ("OperationalError", "RequestError")


@contextmanager
def _dropped_if_unfinished(connection: Any, cursor: Any) -> Iterator[None]:
    """PyMySQL would read an abandoned result to its end, or print a traceback if the server has gone."""
    stream = getattr(cursor, "_result", None)
    try:
        yield
    except BaseException:
        if stream is not None and hasattr(stream, "unbuffered_active"):
            stream.unbuffered_active = False
        connection.invalidate()
        raise


def _as_mysql_means(description: Any, table: pa.Table) -> pa.Table:
    """Gives a TIMESTAMP its zone, and makes BINARY(16) a UUID. A zero date has made its column text."""
    for at, (name, code, _, size, *_) in enumerate(description):
        column = table[at]
        if code == _MYSQL_TIMESTAMP and pa.types.is_timestamp(column.type):
            column = column.cast(pa.timestamp("us", "UTC"))
        elif code == _MYSQL_TIMESTAMP and pa.types.is_string(column.type):
            column = pc.binary_join_element_wise(column, "Z", "")
        elif (code, size) == (_MYSQL_FIXED, 16) and pa.types.is_binary(column.type):
            column = column.cast(pa.binary(16))
        table = table.set_column(at, name, column)
    return table
