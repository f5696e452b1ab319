"""What a table must offer to be read by time. tables.py makes a source of one or more."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools, Ints
from ...transforms.check import cells, paths, roles
from ...transforms.check.span import Stretch
from ...transforms.check.spelling import steps
from ...transforms.plan import Plan
from ...transforms.plan.files import Rule
from ...transforms.tables.columns import whole
from ...transforms.tables.instants import BEGINNING, FOREVER
from ..readers.rules import Overrides


class Period(NamedTuple):
    """The times from `start` and before `end`, in microseconds since 1970."""

    start: int = BEGINNING
    end: int = FOREVER


class Part(NamedTuple):
    """One worker's share of a table. `place` is whatever its table needs to find it, and must pickle."""

    place: Any
    rows: int  # roughly


class Counts(NamedTuple):
    """The rows between some edges, without the intervals that have none, and the rows without a time."""

    stretches: list[Stretch]
    untimed: int


@dataclass(frozen=True)
class Selection:
    """The columns that a plan reads of one table, and how they come by the plan's names."""

    plan: Plan
    found: Sequence[str]  # all of the table's columns
    overrides: Overrides = field(default_factory=Overrides)
    only_time: bool = False

    @property
    def columns(self) -> list[str]:
        """The table's own names for the columns to fetch. There is at least one."""
        keys = (step.key for own in self._own.values() for step in steps(self.found, own))
        return list(dict.fromkeys(keys)) or list(self.found[:1])

    @property
    def time(self) -> str | None:
        """The column that is the timestamp; None if there is none, or it lies inside another."""
        return next(iter(self.whole_columns([self._timestamp])), None)

    @property
    def has_fixed_time(self) -> bool:
        """Whether the table's rule sets one time for all its rows."""
        return self._timestamp in self.overrides.constants

    def whole_columns(self, names: Iterable[str]) -> list[str]:
        """The table's columns that these of the plan's names stand for, such as `roles.repeating(plan)`."""
        own = (self._own[name] for name in names if name in self._own)
        return [step.key for name in own for step in steps(self.found, name) if step.rest is None]

    def provided(self) -> list[str]:
        """The plan's names for the columns that the table has, or that its rule sets."""
        had = [name for name, own in self._own.items() if steps(self.found, own)]
        return [*had, *self.overrides.constants]

    def renamed(self, batch: pa.Table) -> pa.Table:
        """The batch under the plan's names, with the rule's constants."""
        own = self._own
        numeric = [own[name] for name in roles.numeric(self.plan) if name in own]
        found = paths.resolve(batch, list(dict.fromkeys(own.values())), numeric, self.plan.input.decimal)
        columns = {name: found[own[name]] for name in own if own[name] in found.column_names}
        columns |= {name: pa.repeat(value, len(batch)) for name, value in self.overrides.constants.items()}
        return pa.table(columns or {"": pa.nulls(len(batch))})

    def times(self, renamed: pa.Table) -> tuple[Ints, Bools]:
        """Each row's time as stage 1 reads it, and which rows have none."""
        if self._timestamp not in renamed.column_names or pa.types.is_nested(renamed[self._timestamp].type):
            return np.full(len(renamed), BEGINNING), np.ones(len(renamed), bool)
        return cells.time(whole(renamed[self._timestamp]), self.plan.input)

    @property
    def _timestamp(self) -> str:
        return roles.roles(self.overrides.plan(self.plan))["timestamp"]

    @property
    def _own(self) -> dict[str, str]:
        own = self.overrides.own_names(roles.wanted(self.plan))
        return {name: it for name, it in own.items() if name == self._timestamp or not self.only_time}


class Table(ABC):
    """Rows that may be added, changed or deleted between runs. It travels to the workers, so it must pickle.

    Its `str` names it in messages and in saved state: the same in every run, and without a secret. A
    method raises UserError for what the user must mend, and ConnectionError for what may pass.
    """

    rule: Rule | None = None  # the plan's entry for it

    @property
    def entry(self) -> str | None:
        """Its name under [[input.tables]], if a database holds it."""
        return None

    @property
    def version(self) -> str | None:
        """A text that changes whenever the rows do, if the table has one."""
        return None

    def pinned(self) -> AbstractContextManager[Self]:
        """The table as it is now, for all of one run, as far as it can hold still."""
        return nullcontext(self)

    @abstractmethod
    def columns(self) -> list[str]:
        """The names of its outermost columns."""

    @abstractmethod
    def parts(self, selection: Selection, period: Period, workers: int) -> list[Part]:
        """Parts that hold each row of `period`, and each row without a readable time, exactly once.

        They may hold other rows too, which the caller drops. `workers` can read at the same time.
        """

    @abstractmethod
    def read(
        self, part: Part, columns: Sequence[str], selection: Selection | None = None
    ) -> Iterator[pa.Table]:
        """These columns of the part, in batches of bounded size. `selection` tells what they are for."""

    @abstractmethod
    def head(self, rows: int) -> pa.Table:
        """Up to `rows` rows, with all columns."""

    def scan(self, selection: Selection, period: Period) -> Iterator[pa.Table]:
        """All the parts of `period`, one after another."""
        for part in self.parts(selection, period, 1):
            yield from self.read(part, selection.columns, selection)

    def count(self, selection: Selection, edges: Sequence[int]) -> Counts:
        """Counts the rows from each of the rising `edges` to the next, as stage 1 reads their times."""
        selection = replace(selection, only_time=True)
        return counted(self.scan(selection, Period(edges[0], edges[-1])), selection, edges)


def counted(batches: Iterable[pa.Table], selection: Selection, edges: Sequence[int]) -> Counts:
    """Counts rows that have been fetched, as `Table.count` does."""
    size, untimed = len(edges) + 1, 0
    first, last, rows = np.full(size, FOREVER), np.full(size, BEGINNING), np.zeros(size, np.int64)
    for batch in batches:
        times, unreadable = selection.times(selection.renamed(batch))
        untimed += int(np.count_nonzero(unreadable))
        times = times[~unreadable]
        interval = np.searchsorted(edges, times, side="right")
        np.minimum.at(first, interval, times)
        np.maximum.at(last, interval, times)
        rows += np.bincount(interval, minlength=size)
    stretches = map(Stretch, first[1:-1].tolist(), last[1:-1].tolist(), rows[1:-1].tolist())
    return Counts([each for each in stretches if each.rows], untimed)
