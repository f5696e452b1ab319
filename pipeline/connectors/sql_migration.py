"""Brings the SQL sink's table of an earlier release up to date, in place.

Rows are updated and never written again, so the user's own columns, keys, views and grants stay as they are.
MySQL cannot undo a change to a table's shape. So each step can be done twice, and the key, which marks
the table as done, comes last.
"""

import sqlalchemy as sql

from ...transforms.tables.results import ADDED, FORMAT_VERSION
from .sql_tables import KEY, MYSQL, key_of

MIGRATED = (*ADDED, KEY)  # the columns that an older table may lack

_ROWS_IN_A_TRANSACTION = 50_000
_LOOKUP = "peekproof_migration"  # an index that MySQL has for the time being


def needing_values(engine: sql.Engine, table: sql.Table) -> list[str]:
    """The user's own columns that would refuse a row without a value for them."""
    filled_by = ("nullable", "default", "identity", "computed", "autoincrement", "primary_key")
    columns = sql.inspect(engine).get_columns(table.name, table.schema)
    return [it["name"] for it in columns if it["name"] not in table.c and not any(map(it.get, filled_by))]


def migrate(engine: sql.Engine, table: sql.Table, identity: tuple[str, ...]) -> None:
    """Adds the columns that the table lacks, and gives one of format 1 its key."""
    migration = _Migration(engine, table, identity)
    migration.add_columns()
    if not migration.is_keyed:
        migration.prepare()
        migration.fill_keys()
        migration.finish()


class _Migration:
    def __init__(self, engine: sql.Engine, table: sql.Table, identity: tuple[str, ...]) -> None:
        self._engine = engine
        self._table = table
        self._identity = identity
        self._dialect = "mysql" if engine.dialect.name in MYSQL else engine.dialect.name
        found = sql.inspect(engine)
        place = (table.name, table.schema)
        self._columns = {column["name"]: column for column in found.get_columns(*place)}
        self._primary_key = found.get_pk_constraint(*place)["constrained_columns"]
        self._indexes = found.get_indexes(*place)
        self._constraints = found.get_unique_constraints(*place)

    @property
    def is_keyed(self) -> bool:
        return [KEY] in [self._primary_key, *(it["column_names"] for it in self._indexes if it["unique"])]

    def add_columns(self) -> None:
        for name in (name for name in MIGRATED if name not in self._columns):
            self._alter(f"ADD {name} {self._table.c[name].type.compile(self._engine.dialect)}")

    def prepare(self) -> None:
        if self._dialect == "postgresql" and not self._primary_key:
            self._alter("REPLICA IDENTITY FULL")  # without it or a key, a published table refuses an update
        if self._dialect == "mysql" and _LOOKUP not in (index["name"] for index in self._indexes):
            # Its unique constraint on text is a hash that finds nothing, so each update would scan the table.
            names = ", ".join(f"{name}(48)" for name in self._identity[1:])
            self._alter(f"ADD INDEX {_LOOKUP} (window_end, {names})")

    def fill_keys(self) -> None:
        stamps = self._own_timestamps()
        columns = [*(sql.column(it.name, it.type) for it in self._table.c), *map(sql.column, stamps)]
        table = sql.table(self._table.name, *columns, schema=self._table.schema)
        end, *names = (table.c[name] for name in self._identity)
        values = {KEY: sql.bindparam("key"), "format_version": FORMAT_VERSION, **ADDED}
        update = sql.update(table).values(values | {name: table.c[name] for name in stamps})
        update = update.where(*(name == sql.bindparam(f"its_{name.name}") for name in names))
        unkeyed = sql.select(end, *names).where(table.c[KEY].is_(None)).limit(_ROWS_IN_A_TRANSACTION)
        same_end = end == sql.bindparam("its_window_end")
        for chosen, matching in [(end.is_(None), end.is_(None)), (end.is_not(None), same_end)]:
            while self._fill_some(unkeyed.where(chosen), update.where(matching)):
                pass

    def _own_timestamps(self) -> list[str]:
        """The user's columns that MySQL may stamp at an update, unless they are set to themselves."""
        own = [it for name, it in self._columns.items() if name not in self._table.c and "computed" not in it]
        return [it["name"] for it in own if self._dialect == "mysql" and isinstance(it["type"], sql.DateTime)]

    def _fill_some(self, unkeyed: sql.Select, update: sql.Update) -> bool:
        """Gives whether any row was changed."""
        with self._engine.begin() as connection:
            rows = [
                {"key": key_of(dict(row), self._identity)}
                | {f"its_{name}": cell for name, cell in row.items()}
                for row in connection.execute(unkeyed).mappings()
            ]
            return bool(rows) and connection.execute(update, rows).rowcount != 0

    def finish(self) -> None:
        """Puts the key in place of the unique constraint. It is the primary key unless the user has one."""
        if self._dialect == "sqlite":
            # It can neither add a primary key nor drop a constraint, and has no limit on an index.
            sql.Index(f"{self._table.name}_{KEY}", self._table.c[KEY], unique=True).create(self._engine)
            return
        quote = self._engine.dialect.identifier_preparer.quote
        drop = "DROP INDEX" if self._dialect == "mysql" else "DROP CONSTRAINT"
        changes = [
            f"{drop} {quote(unique['name'] or '')}"
            for unique in self._constraints
            if set(unique["column_names"]) == set(self._identity)
        ]
        if self._dialect == "mysql":
            changes.append(f"DROP INDEX {_LOOKUP}")
            changes += [
                f"MODIFY {quote(column.name)} TEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin"
                for column in self._table.c
                if isinstance(column.type, sql.Text)
            ]
        if self._dialect == "postgresql":
            changes.append("REPLICA IDENTITY DEFAULT")
        self._alter(", ".join([*changes, f"ADD {'UNIQUE' if self._primary_key else 'PRIMARY KEY'} ({KEY})"]))

    def _alter(self, change: str) -> None:
        name = self._engine.dialect.identifier_preparer.format_table(self._table)
        with self._engine.begin() as connection:
            connection.exec_driver_sql(f"ALTER TABLE {name} {change}", ())
