"""The SQL sink's table: its columns and its key."""

import hashlib
import json
from collections.abc import Iterable
from datetime import UTC
from typing import Any

import pyarrow as pa
import sqlalchemy as sql

from ...transforms.tables.results import FORMAT_VERSION, RESULTS
from .rows import Kind

Row = dict[str, Any]

# A digest, because an index holds neither long names nor a null window, and MySQL's holds no text.
KEY = "row_key"

MYSQL = ("mysql", "mariadb")
_TYPES = {
    pa.string(): sql.Text,
    pa.float64(): sql.Double,
    pa.int64(): sql.BigInteger,
    pa.bool_(): sql.Boolean,
    RESULTS.field("window_end").type: sql.DateTime(timezone=True),
}


def define(name: str, kind: Kind) -> sql.Table:
    """The table `NAME` or `SCHEMA.NAME`, for rows of this kind."""
    schema, _, name = name.rpartition(".")
    # MySQL's defaults may hold only Latin names, and take "a" for "A".
    options: Row = {f"{dialect}_collate": "utf8mb4_bin" for dialect in MYSQL}
    return sql.Table(
        name,
        sql.MetaData(),
        *(sql.Column(column.name, _TYPES[column.type]) for column in kind.schema),
        sql.Column("format_version", sql.Integer),
        sql.Column(KEY, sql.String(64), primary_key=True),
        schema=schema or None,
        **options,
    )


def key_of(row: Row, identity: tuple[str, ...]) -> str:
    end, *names = (row[name] for name in identity)
    if end is not None:
        # SQLite and MySQL give back times without their zone.
        end = int((end if end.tzinfo else end.replace(tzinfo=UTC)).timestamp())
    return hashlib.sha256(json.dumps([end, *names]).encode()).hexdigest()


def keyed(rows: Iterable[Row], identity: tuple[str, ...]) -> list[Row]:
    """The last row of each identity, with its key and the format's version."""
    found = {key_of(row, identity): row for row in rows}
    return [row | {KEY: key, "format_version": FORMAT_VERSION} for key, row in found.items()]
