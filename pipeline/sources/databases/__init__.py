"""Databases as a source: which driver reads an address, and which of its tables and queries are the log."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from urllib.parse import unquote_plus

from ....transforms.errors import UserError, listing
from ....transforms.plan import Plan
from ...job.source import Sample
from ...readers.rules import Overrides
from .. import refuse_keys, refuse_other_tables, scheme_of
from ..tables import Tables, sample_of
from .database import Database
from .relation import Relation

# The module that reads each kind of database. It has a function `database(address)`.
_MODULES = {
    "sqlite": "sqlite",
    "duckdb": "duckdb",
    "postgresql": "postgresql",
    "postgres": "postgresql",
    "clickhouse": "clickhouse",
    "clickhousedb": "clickhouse",
    "chdb": "clickhouse",
    "snowflake": "snowflake",
}
_OTHERWISE = "alchemy"


def source(inputs: Sequence[str], plan: Plan) -> "Databases":
    places = []
    for address in inputs:
        module = _MODULES.get(scheme_of(address).partition("+")[0], _OTHERWISE)
        address, table = without_table(address)
        places.append((import_module(f".{module}", __name__).database(address), table))
    return Databases.of(places, plan)


def without_table(address: str) -> tuple[str, str | None]:
    """The address as its driver takes it, and the value of its `?table=`."""
    base, _, query = address.partition("?")
    settings = query.split("&") if query else []
    tables = [unquote_plus(each.removeprefix("table=")) for each in settings if re.match("table=", each)]
    if tables[1:]:
        raise UserError("An address takes one ?table=NAME. List several under [[input.tables]] in the plan.")
    others = "&".join(each for each in settings if not re.match("table=", each))
    return f"{base}?{others}" if others else base, tables[0] if tables else None


@dataclass(kw_only=True)
class Databases(Tables):
    """`unnamed` is a database of which neither the address nor the plan names a table."""

    name: str
    unnamed: Database | None = None

    @classmethod
    def of(cls, places: Sequence[tuple[Database, str | None]], plan: Plan) -> "Databases":
        """Takes each database with the table that its address names, if it does."""
        refuse_keys(plan, "A database", "files")
        (database, table), *others = places
        if others and not all(table for _, table in places):
            raise UserError("Give one database, or add ?table=NAME to each address.")
        if table:
            refuse_other_tables(plan, [table for _, table in places])
        relations = [relation for place in places for relation in _relations(*place, plan)]
        unnamed = None if relations else database
        name = ", ".join(sorted(f"{each}?table={table}" if table else str(each) for each, table in places))
        files = [path for each, _ in places for path in each.paths()]
        return cls(relations, plan, files, name=name, unnamed=unnamed)

    def __str__(self) -> str:
        return self.name

    def check(self, *, live: bool) -> None:
        if self.unnamed:
            raise UserError(
                f"{self}: name the log, with ?table=NAME or under [[input.tables]] in the plan. "
                f"The tables are {listing(_tables_of(self.unnamed), 40)}."
            )
        super().check(live=live)

    def sample(self, rows: int, most: int = 20) -> list[Sample]:
        if not self.unnamed:
            return super().sample(rows, most)
        names = _tables_of(self.unnamed)
        if not 0 < len(names) <= most:
            raise UserError(f"{self}: name the log with ?table=NAME. The tables are {listing(names, 40)}.")
        tables = {name: Relation(self.unnamed, f"table {name!r}", table=name) for name in names}
        return [
            replace(sample_of(table, Overrides(), rows // len(names)), name=name, unlisted=True)
            for name, table in tables.items()
        ]


def _relations(database: Database, table: str | None, plan: Plan) -> list[Relation]:
    """The plan's entries of [[input.tables]], or those for `table`. A table may have several, or none."""
    rules, relations = plan.input.tables, []
    for number, rule in enumerate(rules, 1):
        if rule in rules[: number - 1]:
            raise UserError(f"{rule.label}: is there twice, so its rows would count twice. Keep one.")
        is_only_entry = rule.table and [each.table for each in rules].count(rule.table) == 1
        title = f"table {rule.table!r}" if is_only_entry else f"entry {number} of [[input.tables]]"
        if table in (None, rule.table):
            relations.append(Relation(database, title, table=rule.table, sql=rule.sql, rule=rule))
    return relations or ([Relation(database, f"table {table!r}", table=table)] if table else [])


def _tables_of(database: Database) -> list[str]:
    with database.reachable():
        return sorted(name for name in database.tables() if not name.startswith("peekproof_results"))
