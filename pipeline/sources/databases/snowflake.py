"""Snowflake, through its own connector, which downloads a result's chunks in parallel."""

# The connector comes with the `snowflake` extra, which is not where the types are checked.
# pyright: reportMissingImports=false

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import pyarrow as pa

from .database import ROWS_AT_A_TIME, STANDARD, Database, missing, password, tables_from_rows

_SYNTAX = STANDARD._replace(zoned="'{} +00:00'::TIMESTAMP_TZ", local="'{}'::TIMESTAMP_NTZ", upper_case=True)


def database(address: str) -> Database:
    """Takes snowflake://USER@ACCOUNT/DATABASE/SCHEMA, with any of the connector's settings after a `?`."""
    try:
        import snowflake.connector  # noqa: F401
    except ImportError:
        raise missing("snowflake-connector-python", "snowflake") from None
    url = urlsplit(address)
    account = url.netloc.rpartition("@")[2]
    given = {"account": account, "user": url.username, "password": url.password}
    given |= zip(["database", "schema"], url.path.strip("/").split("/"), strict=False)
    settings: dict[str, Any] = {key: unquote(value) for key, value in given.items() if value}
    settings |= {key: {"true": True, "false": False}.get(it.lower(), it) for key, it in parse_qsl(url.query)}
    return Snowflake(f"snowflake://{account}{url.path}", _SYNTAX, settings)


@dataclass(frozen=True)
class Snowflake(Database):
    settings: dict[str, Any] = field(repr=False)

    def tables(self) -> list[str]:
        sql = "SELECT table_name FROM information_schema.tables WHERE table_schema = CURRENT_SCHEMA()"
        return [name for (name,) in self.rows(sql)]

    def _fetch(self, sql: str) -> Iterator[pa.Table]:
        import snowflake.connector

        # Otherwise a whole number with a scale, such as an id, would arrive as a float.
        settings = {"arrow_number_to_decimal": True} | self.settings | {"password": self._secret()}
        with snowflake.connector.connect(**settings) as connection:
            cursor: Any = connection.cursor()
            cursor.execute(sql)
            names = [column[0] for column in cursor.description]
            # Before version 5 the connector has Arrow only with pandas, which the command does not load.
            has_arrow = getattr(sys.modules.get("snowflake.connector.options"), "installed_pandas", True)
            if has_arrow and hasattr(cursor, "fetch_arrow_batches"):
                yield from tables_from_rows(names, [])
                yield from cursor.fetch_arrow_batches()
            else:
                yield from tables_from_rows(names, iter(partial(cursor.fetchmany, ROWS_AT_A_TIME), []))

    def _secret(self) -> str | None:
        return password(self.settings.get("password"))

    def _passes(self, error: Exception) -> bool:
        from snowflake.connector.errors import OperationalError

        return isinstance(error, OSError | OperationalError)
