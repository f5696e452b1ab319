"""A database's table, view or query, read by time."""

from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pyarrow as pa

from ....transforms.check import cells, paths, roles
from ....transforms.check.span import Stretch
from ....transforms.errors import UserError
from ....transforms.plan.files import Rule
from ....transforms.tables.columns import whole
from ....transforms.tables.instants import BEGINNING, SECOND, iso
from ..periods import histogram
from ..table import Counts, Part, Period, Selection, Table, counted
from .clock import Clock
from .database import Database, Refusal

PART_ROWS = 1 << 19  # a smaller part is not worth a scan of its own
_CLOCK_SAMPLE = 100
_ODD = -1  # stands among the intervals for the rows whose cell is not regular


@dataclass
class Relation(Table):
    """A part's place is its condition in SQL. Only a table that is stored is read in several parts.

    A query or a view is run once for all its rows, since it may give other rows the next time.
    """

    database: Database
    title: str
    table: str | None = None
    sql: str | None = None
    rule: Rule | None = None
    _kinds: dict[str, Any] = field(default_factory=dict)
    _clocks: dict[str, Clock | None] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.title} in {self.database}"

    @property
    def entry(self) -> str | None:
        return self.table

    @contextmanager
    def pinned(self) -> Iterator[Self]:
        if not self._is_divisible:
            yield self
            return
        with self.database.pinned() as database:
            yield replace(self, database=database)

    def columns(self) -> list[str]:
        with self.database.reachable(self):
            found = self.database.columns(self._relation)
        self._kinds = dict(found)
        return [name for name, _ in found]

    def head(self, rows: int) -> pa.Table:
        names = self.columns()
        with self.database.reachable(self):
            previewed = self.database.preview(self.table, rows) if self.table else None
            return self._first(rows, list(dict.fromkeys(names))) if previewed is None else previewed

    def parts(self, selection: Selection, period: Period, workers: int) -> list[Part]:
        clock = self._clock(selection) if self._is_divisible else None
        if not clock:
            condition = self._within(selection, period)
            (table,) = filter(len, self._fetch(self._select("COUNT(*)", condition)))
            return [Part(condition, int(table[0][0].as_py()))]
        start, end = clock.widened(period)
        # A share of the table shows where its rows lie, but may miss a short period.
        relation, share = self._thinned() if period.start == BEGINNING else (self._relation, 1)
        survey = partial(self._survey, clock, relation)
        stretches, odd = survey([start, end])
        seen = sum(each.rows for each in stretches)
        rows, count = round((seen + odd) / share), min(workers, int(seen / share) // PART_ROWS)
        if count < 2:
            return [Part(self._within(selection, period), rows)]
        stretches = histogram(lambda edges: survey(edges).stretches, stretches, max(seen // (8 * count), 1))
        totals = np.cumsum([each.rows for each in stretches])
        cuts = np.searchsorted(totals, np.arange(1, count) * totals[-1] / count)
        edges = sorted({start, end, *(stretches[at].first for at in cuts)})
        conditions = [clock.between(*pair) for pair in pairwise(edges)]
        conditions[0] = f"{conditions[0]} OR {clock.odd}"
        return [Part(condition, rows // len(conditions)) for condition in conditions]

    def read(
        self, part: Part, columns: Sequence[str], selection: Selection | None = None
    ) -> Iterator[pa.Table]:
        amounts = selection.whole_columns(roles.numeric(selection.plan)) if selection else ()
        for table in self._fetch(self._select(self._listed(columns, amounts), part.place)):
            yield table.rename_columns(list(columns))

    def scan(self, selection: Selection, period: Period) -> Iterator[pa.Table]:
        return self.read(Part(self._within(selection, period), 0), selection.columns, selection)

    def count(self, selection: Selection, edges: Sequence[int]) -> Counts:
        clock = self._clock(selection)
        if not clock or clock.is_text:
            return super().count(selection, edges)
        stretches, odd = self._survey(clock, self._relation, edges)
        if not odd:
            return Counts(stretches, 0)
        selection = replace(selection, only_time=True)
        others = counted(self.read(Part(clock.odd, odd), selection.columns, selection), selection, edges)
        joined: dict[int, Stretch] = {}
        for each in [*stretches, *others.stretches]:
            interval = int(np.searchsorted(edges, each.first, side="right"))
            first, last, rows = joined.get(interval, each._replace(rows=0))
            joined[interval] = Stretch(min(first, each.first), max(last, each.last), rows + each.rows)
        return Counts(sorted(joined.values()), others.untimed)

    def _survey(self, clock: Clock, relation: str, edges: Sequence[int]) -> Counts:
        """Has the database count the regular cells between the edges. The odd ones are given as untimed."""
        interval = f"CASE WHEN {clock.odd} THEN {_ODD} ELSE {_bisection(clock.before(edges[1:-1]))} END"
        cell = f"CASE WHEN {clock.odd} THEN NULL ELSE {clock.column} END"
        condition = f"{clock.between(edges[0], edges[-1])} OR {clock.odd}"
        placed = f"{interval} AS peekproof_place, {cell} AS peekproof_cell"
        inner = f"SELECT {placed} FROM {relation} WHERE {condition}"
        figures = "MIN(peekproof_cell) AS low, MAX(peekproof_cell) AS high, COUNT(*) AS n"
        sql = f"SELECT peekproof_place, {figures} FROM ({inner}) cells GROUP BY peekproof_place"
        stretches, odd = [], 0
        for table in filter(len, self._fetch(sql)):
            first, last = (cells.time(whole(table[at]), clock.settings) for at in (1, 2))
            for row, (place, rows) in enumerate(zip(table[0].to_pylist(), table[3].to_pylist(), strict=True)):
                if place == _ODD:
                    odd = int(rows)
                    continue
                start, end = edges[int(place)], edges[int(place) + 1]
                low, high = int(first[0][row]), int(last[0][row])
                if clock.is_typed and not start - SECOND <= low <= high < end + SECOND:
                    raise UserError(
                        f"{self}: the database compares its times otherwise than they are read, as at "
                        f"{iso(low)}. Give `sql` that selects them as seconds since 1970."
                    )
                stretches.append(Stretch(max(low, start), min(high, end - 1), int(rows)))
        return Counts(sorted(stretches), odd)

    def _thinned(self) -> tuple[str, float]:
        with self._worded(), suppress(Refusal):  # a server that only speaks the protocol may have no samples
            if thinned := self.database.thinned(self.table or ""):
                return thinned
        return self._relation, 1

    def _within(self, selection: Selection, period: Period) -> str | None:
        """The condition for the rows of the period, and those that only stage 1 can place."""
        clock = None if period == Period() else self._clock(selection)
        return f"{clock.between(*clock.widened(period))} OR {clock.odd}" if clock else None

    def _clock(self, selection: Selection) -> Clock | None:
        if not (name := selection.time):
            return None
        if name not in self._clocks:
            syntax, sample = self.database.syntax, self._sample_of_times(name)
            self._clocks[name] = Clock.of(syntax.name(name), sample, syntax, selection.plan.input)
        return self._clocks[name]

    def _sample_of_times(self, name: str) -> pa.Array:
        """Some cells of the time column, unless its type says all."""
        kind = self._kinds[name]
        if isinstance(kind, pa.Field) and pa.types.is_temporal(kind.type):
            return pa.array([], kind.type)
        with self._worded():
            filled = f"{self.database.syntax.name(name)} IS NOT NULL"
            sample = whole(self._first(_CLOCK_SAMPLE, [name], filled)[name]).drop_null()
        return sample.cast(pa.float64()) if self.database.holds_numbers(kind) else sample

    def _first(self, rows: int, columns: Sequence[str], condition: str | None = None) -> pa.Table:
        sql, tables = self._select(self._listed(columns), condition), []
        with closing(
            self.database.fetch(f"{sql} LIMIT {rows}" if self.database.syntax.has_limit else sql)
        ) as fetched:
            for table in fetched:
                tables.append(table.rename_columns(list(columns)))
                if sum(map(len, tables)) >= rows:
                    break
        return _stacked(tables).slice(0, rows)

    def _listed(self, columns: Sequence[str], amounts: Sequence[str] = ()) -> str:
        """The select list. Its aliases are new names, since in some databases an alias hides a column."""
        database = self.database
        expressions = [
            database.expression(database.syntax.name(name), self._kinds[name], is_amount=name in amounts)
            for name in columns
        ]
        return ", ".join(f"{each} AS peekproof_{at}" for at, each in enumerate(expressions))

    def _select(self, what: str, condition: str | None) -> str:
        return f"SELECT {what} FROM {self._relation}" + (f" WHERE {condition}" if condition else "")

    @property
    def _relation(self) -> str:
        if self.table:
            return self.database.syntax.table(self.table)
        # On lines of its own, as it may end in a comment.
        return f"(\n{(self.sql or '').strip().rstrip('; ')}\n) peekproof_query"

    @cached_property
    def _is_divisible(self) -> bool:
        with self._worded():
            return bool(self.table) and self.database.is_divisible(self.table)

    def _fetch(self, sql: str) -> Iterator[pa.Table]:
        with self._worded():
            yield from self.database.fetch(sql)

    @contextmanager
    def _worded(self) -> Iterator[None]:
        try:
            yield
        except Refusal as error:
            raise UserError(f"{self}: {error}. Mend that, and run the command again.") from None
        except ConnectionError as error:
            raise ConnectionError(f"{self}: {error}") from None


def _bisection(conditions: Sequence[str], first: int = 0) -> str:
    """SQL for the number of the first true condition, of some that stay true from there on."""
    if not conditions:
        return str(first)
    half = len(conditions) // 2
    earlier, later = (
        _bisection(conditions[:half], first),
        _bisection(conditions[half + 1 :], first + half + 1),
    )
    return f"CASE WHEN {conditions[half]} THEN {earlier} ELSE {later} END"


def _stacked(tables: Sequence[pa.Table]) -> pa.Table:
    """One table. Where a driver has given a column several types, it becomes text."""
    filled = [table for table in tables if len(table)] or tables[:1]
    try:
        return pa.concat_tables(filled, promote_options="permissive")
    except pa.ArrowException:
        return pa.concat_tables(
            pa.table([paths.as_text(whole(column)) for column in table.columns], names=table.column_names)
            for table in filled
        )
