"""Sorts the sampled files or tables into kinds, each with the same columns and roles."""

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import pyarrow as pa

from .columns import Column, Roles, columns_of
from .outline import Outline
from .roles import Guess, places
from .times import unreadable
from .vendors import Vendor

MAPPED = ("timestamp", "visitor", "experiment", "variant", "event", "value")  # the roles that rules give


class Sampled(NamedTuple):
    """The first rows of a file, or of a database's table, with a column for each path.

    A table is `unlisted` if the address does not name it, so that the plan must.
    """

    file: str
    table: pa.Table
    headed: bool = True
    in_database: bool = False
    unlisted: bool = False


@dataclass(frozen=True)
class Kind:
    """The samples that have the same columns. The folders at `levels` give them an arm or experiment."""

    samples: list[Sampled]
    table: pa.Table
    roles: Roles
    levels: tuple[int, ...] = ()

    @property
    def files(self) -> list[str]:
        return [sample.file for sample in self.samples]


def kinds_of(outline: Outline, samples: list[Sampled], vendor: Vendor | None) -> list[Kind]:
    """Raises UserError for a kind that belongs to the log, and whose times cannot be read."""
    alike = defaultdict(list)
    for sample in samples:
        # The keys inside nested records vary from file to file of one kind.
        alike[frozenset(name.partition(".")[0] for name in sample.table.column_names)].append(sample)
    kinds = []
    for some in alike.values():
        table = joined([sample.table for sample in some])
        guess = guessed(outline, table, vendor)
        if guess.unread_time and guess.roles.keys() & {"visitor", "variant"}:
            raise unreadable(guess.unread_time, some[0].file)
        kinds.append(Kind(some, table, guess.roles))
    return kinds


def guessed(outline: Outline, table: pa.Table, vendor: Vendor | None) -> Guess:
    """The roles that one kind's own columns show."""
    columns = columns_of(table, time_format=outline.time_format)
    known = {role: places(vendor, role, columns) for role in MAPPED} if vendor else {}
    guess = Guess(columns, {role: found[0] for role, found in known.items() if found})
    if columns:
        guess.everything(anything=False)
    return guess


class Constant(Column):
    """A column that a rule's `set` gives to a file."""


def constant(role: str, text: str, table: pa.Table) -> Column:
    """A column with `text` in each row of `table`."""
    return Constant(role, pa.chunked_array([pa.repeat(text, len(table))]), ())


def joined(tables: list[pa.Table]) -> pa.Table:
    """All their rows, with null where a table lacks a column."""
    return pa.concat_tables(tables, promote_options="default")
