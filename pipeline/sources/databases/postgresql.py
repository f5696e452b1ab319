"""PostgreSQL through ADBC, which turns its binary COPY into Arrow's tables. All parts read one snapshot."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from typing import Any, Self
from urllib.parse import quote, urlencode

import pyarrow as pa

from . import alchemy
from .database import STANDARD, Database, password, tables_from_reader

_BEGIN = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"
_DEFAULTS = {"application_name": "peekproof", "connect_timeout": "30", "keepalives_idle": "60"}
_BATCH_BYTES = 1 << 24
_SAMPLED_BYTES = 1 << 23
# SQLSTATE: connections; a conflict with recovery; too many clients; a shutdown or a start.
_PASSING = ("08", "40", "53300", "57P01", "57P02", "57P03")
# A connection that fails or drops has no SQLSTATE, only libpq's words.
_LOST = re.compile(
    "closed the connection|terminating connection|no connection to the server|could not (receive|send) data"
    "|Connection (refused|reset|timed out)|timeout expired|SSL (SYSCALL|connection has been|error)"
    "|the database system is|too many clients|No route to host|Network is unreachable|translate host"
    "|conflict with recovery|lost synchronization"
)


def database(address: str) -> Database:
    """Without ADBC, or with another driver named, the rows come one by one through SQLAlchemy."""
    address = re.sub("^postgres:", "postgresql:", address)
    url = alchemy.url_of(address)
    if url.drivername not in ("postgresql", "postgresql+psycopg") or not find_spec("adbc_driver_postgresql"):
        return alchemy.database(address)
    return PostgreSQL(alchemy.shown(url), STANDARD, url)


@dataclass(frozen=True)
class PostgreSQL(Database):
    url: Any = field(repr=False)
    snapshot: str | None = None

    def tables(self) -> list[str]:
        sql = (
            "SELECT relname::text FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace "
            "WHERE relkind IN ('r', 'p', 'v', 'm', 'f') AND NOT relispartition "
            "AND nspname = ANY(current_schemas(false))"
        )
        return [name for (name,) in self.rows(sql)]

    def is_divisible(self, table: str) -> bool:
        ((kind,),) = self.rows(f"SELECT relkind::text FROM pg_class WHERE oid = {self._id(table)}")
        return kind in ("r", "p", "m")

    def thinned(self, table: str) -> tuple[str, float] | None:
        ((size,),) = self.rows(
            f"SELECT sum(pg_relation_size(oid))::int8 FROM pg_class WHERE oid = {self._id(table)} "
            f"OR oid IN (SELECT relid FROM pg_partition_tree({self._id(table)}))"
        )
        if size < 4 * _SAMPLED_BYTES:
            return None
        share = _SAMPLED_BYTES / size
        return f"{self.syntax.table(table)} TABLESAMPLE SYSTEM ({100 * share:f}) REPEATABLE (0)", share

    def expression(self, column: str, kind: Any, *, is_amount: bool) -> str:
        """ADBC gives an unknown type, such as uuid, as raw bytes, and fails on an infinite time."""
        arrow = kind.type
        if self.holds_numbers(kind):
            return f"{column}::float8" if is_amount else f"regexp_replace({column}::text, '[.]0*$', '')"
        if pa.types.is_timestamp(arrow) or pa.types.is_date(arrow):
            return f"CASE WHEN isfinite({column}) THEN {column} END"
        if pa.types.is_nested(arrow):
            return f"to_jsonb({column})::text"
        if _type_name(kind) == "money":
            return f"{column}::numeric::float8"
        is_plain = pa.types.is_integer(arrow) or pa.types.is_floating(arrow) or pa.types.is_boolean(arrow)
        return column if is_plain else f"{column}::text"

    def holds_numbers(self, kind: Any) -> bool:
        return _type_name(kind) == "numeric"

    @contextmanager
    def pinned(self) -> Iterator[Self]:
        """The snapshot lasts for as long as this connection does."""
        from adbc_driver_manager import Error

        snapshot, stack = None, ExitStack()
        with suppress(Error):  # not every server that speaks this protocol has snapshots
            cursor = stack.enter_context(self._cursor())
            cursor.execute("SELECT pg_export_snapshot()")
            ((snapshot,),) = cursor.fetchall()
        try:
            yield replace(self, snapshot=snapshot)
        finally:
            with suppress(Error):
                stack.close()

    def _fetch(self, sql: str) -> Iterator[pa.Table]:
        with self._cursor() as cursor:
            cursor.adbc_statement.set_options(**{"adbc.postgresql.batch_size_hint_bytes": str(_BATCH_BYTES)})
            cursor.execute(sql)
            yield from tables_from_reader(cursor.fetch_record_batch())

    @contextmanager
    def _cursor(self) -> Iterator[Any]:
        from adbc_driver_postgresql import dbapi

        url = self.url
        settings = {"host": url.host, "port": url.port, "user": url.username, "dbname": url.database}
        settings = _DEFAULTS | settings | {"password": self._secret()} | dict(url.query)
        query = urlencode({key: value for key, value in settings.items() if value}, quote_via=quote)
        with (
            dbapi.connect(f"postgresql://?{query}", autocommit=True) as connection,
            connection.cursor() as cursor,
        ):
            cursor.executescript(_BEGIN)
            if self.snapshot:
                try:
                    cursor.executescript(f"SET TRANSACTION SNAPSHOT '{self.snapshot}'")
                except dbapi.Error:
                    # It went with the launcher or a restart. The parts are times, so none repeats a row.
                    cursor.executescript("ROLLBACK")
                    cursor.executescript(_BEGIN)
            yield cursor

    def _id(self, table: str) -> str:
        name = self.syntax.table(table).replace("\\", "\\\\").replace("'", "''")
        return f"E'{name}'::regclass"

    def _secret(self) -> str | None:
        return password(self.url.password or self.url.query.get("password"))

    def _passes(self, error: Exception) -> bool:
        if state := getattr(error, "sqlstate", None):
            return state.startswith(_PASSING)
        return bool(_LOST.search(str(error)))

    def _message(self, error: Exception) -> str:
        return re.sub(r"^.*?\b(ERROR|FATAL): |^\w+: (\[libpq\] )?", "", super()._message(error))


def _type_name(kind: pa.Field) -> str:
    return (kind.metadata or {}).get(b"ADBC:postgresql:typname", b"").decode()
