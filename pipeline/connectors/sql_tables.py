"""The SQL sink's table: its columns, its key, and the migration of an older table."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from datetime import UTC
from typing import Any

import pyarrow as pa
import sqlalchemy as sql

from ...transforms.tables.results import ADDED, FORMAT_VERSION, RESULTS
from .rows import Kind

Row = dict[str, Any]

# A digest, because an index holds neither long names nor a null window, and MySQL's holds no text.
KEY = "row_key"
MIGRATED = (*ADDED, KEY)  # the columns that an older table may lack

_MYSQL = ("mysql", "mariadb")
_ROWS_IN_A_TRANSACTION = 50_000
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
    options: Row = {f"{dialect}_collate": "utf8mb4_bin" for dialect in _MYSQL}
    return sql.Table(
        name,
        sql.MetaData(),
        *(sql.Column(column.name, _TYPES[column.type]) for column in kind.schema),
        sql.Column("format_version", sql.Integer),
        sql.Column(KEY, sql.String(64), primary_key=True),
        schema=schema or None,
        **options,
    )


def keyed(rows: Iterable[Row], identity: tuple[str, ...]) -> list[Row]:
    """The last row of each identity, with its key and the format's version."""
    found = {}
    for row in rows:
        end, *names = (row[name] for name in identity)
        if end is not None:
            # SQLite and MySQL give back times without their zone.
            end = int((end if end.tzinfo else end.replace(tzinfo=UTC)).timestamp())
        key = hashlib.sha256(json.dumps([end, *names]).encode()).hexdigest()
        found[key] = row | {KEY: key, "format_version": FORMAT_VERSION}
    return list(found.values())


def migrate(engine: sql.Engine, table: sql.Table, identity: tuple[str, ...]) -> None:
    """Brings an older table up to date in place, so that its views and grants stay.

    MySQL cannot undo a change to a table's shape. So each step can be done again, and the key, which
    marks the table as done, comes last.
    """
    found, place = sql.inspect(engine), (table.name, table.schema)
    dialect, names = engine.dialect.name, engine.dialect.identifier_preparer
    columns = {column["name"]: column for column in found.get_columns(*place)}

    def alter(*changes: str) -> None:
        with engine.begin() as connection:
            for change in changes:
                connection.exec_driver_sql(f"ALTER TABLE {names.format_table(table)} {change}", ())

    alter(
        *(
            f"ADD {name} {table.c[name].type.compile(engine.dialect)}"
            for name in MIGRATED
            if name not in columns
        )
    )
    indexes = [index["column_names"] for index in found.get_indexes(*place) if index["unique"]]
    if [KEY] in [found.get_pk_constraint(*place)["constrained_columns"], *indexes]:
        return
    if dialect == "postgresql":
        alter("REPLICA IDENTITY FULL")  # without it or a key, a published table refuses to delete
    # Columns that the user has added keep their values.
    theirs = [name for name, column in columns.items() if name not in table.c and "computed" not in column]
    _fill(engine, sql.table(table.name, *_columns(table, theirs), schema=table.schema), identity)
    if dialect == "sqlite":
        # It can neither add a primary key nor drop a constraint, and has no limit on an index.
        sql.Index(f"{table.name}_{KEY}", table.c[KEY], unique=True).create(engine)
        return
    drop = "DROP INDEX" if dialect in _MYSQL else "DROP CONSTRAINT"
    changes = [
        f"{drop} {names.quote(unique['name'] or '')}"
        for unique in found.get_unique_constraints(*place)
        if set(unique["column_names"]) == set(identity)
    ]
    if dialect in _MYSQL:
        changes.append("CONVERT TO CHARACTER SET utf8mb4 COLLATE utf8mb4_bin")
    if dialect == "postgresql":
        changes.append("REPLICA IDENTITY DEFAULT")
    alter(*changes, f"ADD PRIMARY KEY ({KEY})")


def _columns(table: sql.Table, others: list[str]) -> list[Any]:
    return [*(sql.column(column.name, column.type) for column in table.c), *map(sql.column, others)]


def _fill(engine: sql.Engine, table: sql.TableClause, identity: tuple[str, ...]) -> None:
    """Writes each row again with its key. An UPDATE would scan MariaDB's whole table for each row."""
    unkeyed = table.c[KEY].is_(None)
    for span in _spans(engine, table):
        with engine.begin() as connection:
            rows = connection.execute(sql.select(table).where(unkeyed, span).with_for_update()).mappings()
            if rows := keyed(({**row, **ADDED} for row in rows), identity):
                connection.execute(sql.delete(table).where(unkeyed, span))
                connection.execute(sql.insert(table), rows)


def _spans(engine: sql.Engine, table: sql.TableClause) -> Iterator[Any]:
    """Conditions that each take in a transaction's worth of further rows."""
    end = table.c.window_end
    query = sql.select(end, sql.func.count()).where(table.c[KEY].is_(None), end.is_not(None))
    with engine.connect() as connection:
        windows = connection.execute(query.group_by(end).order_by(end)).all()
    taken = 0
    for window, rows in windows:
        taken += rows
        if taken >= _ROWS_IN_A_TRANSACTION:
            yield end <= window
            taken = 0
    yield sql.true()
