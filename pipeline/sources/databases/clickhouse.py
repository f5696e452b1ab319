"""ClickHouse over HTTP, or embedded as chDB, through its own client, which streams Arrow."""

# The client comes with the `clickhouse` extra, which is not where the types are checked.
# pyright: reportMissingImports=false

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any
from urllib.parse import unquote, urlsplit

import pyarrow as pa

from .database import Database, Syntax, missing, password

_SYNTAX = Syntax("``", zoned="toDateTime64('{}', 6, 'UTC')", date="toDate32('{}')", backslash=True)
# Arrow would get a bare number or raw bytes for the other types, such as Date and Enum8.
_CONVERSIONS = {
    r"Date(32)?$": "toDate32({})",
    r"DateTime": "toDateTime64({}, 6, 'UTC')",
    r"U?Int(8|16|32|64)$|Float|Decimal|Bool|String|Map|Tuple|Array": "{}",
    r"JSON": "toJSONString({})",
    r"": "toString({})",
}


def database(address: str) -> Database:
    if not find_spec("clickhouse_connect"):
        raise missing("clickhouse-connect", "clickhouse")
    scheme, _, rest = address.partition("?")[0].partition("://")
    return ClickHouse(f"{scheme}://{rest.rpartition('@')[2]}", _SYNTAX, address)


@dataclass(frozen=True)
class ClickHouse(Database):
    address: str = field(repr=False)

    def tables(self) -> list[str]:
        return [
            name for (name,) in self.rows("SELECT name FROM system.tables WHERE database = currentDatabase()")
        ]

    def columns(self, relation: str) -> list[tuple[str, Any]]:
        return [(name, kind) for name, kind, *_ in self.rows(f"DESCRIBE (SELECT * FROM {relation})")]

    def expression(self, column: str, kind: Any, *, is_amount: bool) -> str:
        bare = re.sub(r"^(?:LowCardinality\()?(?:Nullable\()?(.*?)\)*$", r"\1", kind)
        return next(form for pattern, form in _CONVERSIONS.items() if re.match(pattern, bare)).format(column)

    def _fetch(self, sql: str) -> Iterator[pa.Table]:
        import clickhouse_connect

        login: dict[str, Any] = {"password": self._secret() or ""} if urlsplit(self.address).username else {}
        with (
            closing(clickhouse_connect.get_client(dsn=self.address, **login)) as client,
            client.query_arrow_stream(sql, use_strings=True) as batches,
        ):
            yield from map(pa.table, batches)

    def _secret(self) -> str | None:
        return password(unquote(urlsplit(self.address).password or ""))

    def _passes(self, error: Exception) -> bool:
        """The server's own refusals have a code. Any other fault is the network's."""
        return not re.search(r"(?i)\bcode:? \d+", str(error))
