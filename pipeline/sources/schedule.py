"""A scheduled run over tables: what has changed in the closed days, and which windows close now."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...transforms.check.roles import Present
from ...transforms.check.span import STRAY_GAP, Span, Stretch, clock_limit
from ...transforms.errors import UserError
from ...transforms.plan import Plan
from ...transforms.steps.marks import Cutoff, span_of
from ...transforms.steps.pace import front, witnesses
from ...transforms.tables.instants import BEGINNING, DAY, FOREVER, iso, window_start
from ..state.checkpoint import Saved
from .periods import histogram
from .table import Period, Selection, Table
from .table_reading import UNTIMED, Task, batches, counts_of, retried

_DAYS = 7  # closed days that are counted again
_NEWEST_ROWS = 1 << 16  # that are looked at to find where a table ends


@dataclass(frozen=True)
class Census:
    """What a table holds now, against what earlier runs read of it."""

    table: Table
    selection: Selection
    counted: Period  # the closed times that were counted again
    changes: dict[int, int]  # by day: the rows that it has gained there, or lost
    open: list[Stretch]
    untimed: int
    untimed_known: int
    noted: dict[str, int]  # by day: the late rows that earlier runs found

    @classmethod
    def of(cls, table: Table, selection: Selection, saved: Saved, start: int) -> "Census":
        """Counts the table from `start`, or from its last closed days if those begin later."""
        known = Counter(saved.tally.get(counts_of(table), {}))
        known.update(noted := saved.position.get("noted", {}).get(str(table), {}))
        closed = max(start, saved.closed)
        first = max(start, window_start(closed, DAY) - _DAYS * DAY)
        if selection.has_fixed_time and (read := days_read(saved, [table])):
            first = min(first, min(read) * DAY)  # its new rows are as old as all the others
        days = range(first // DAY, (closed - 1) // DAY + 1) if first < closed else range(0)
        edges = [*(max(day * DAY, first) for day in days), closed, max(closed + 1, clock_limit()), FOREVER]
        stretches, untimed = retried(lambda: table.count(selection, edges))
        now = {each.first // DAY: each.rows for each in stretches if each.first < closed}
        changes = {day: now.get(day, 0) - known[str(day)] for day in days}
        opened = [each for each in stretches if each.first >= closed]
        return cls(table, selection, Period(first, closed), changes, opened, untimed, known[UNTIMED], noted)

    @property
    def late(self) -> int:
        return sum(change for change in self.changes.values() if change > 0)

    @property
    def rows(self) -> int:
        """Those of the open windows."""
        return sum(each.rows for each in self.open)

    def all_noted(self) -> dict[str, int]:
        """What the next run must add to the rows that were read, so as to count a late one only once."""
        noted = Counter(self.noted)
        noted.update({str(day): change for day, change in self.changes.items() if change > 0})
        noted[UNTIMED] += min(self.untimed - self.untimed_known, 0)
        return {day: rows for day, rows in noted.items() if rows}

    def warnings(self) -> Iterator[str]:
        if gone := {day: -change for day, change in self.changes.items() if change < 0}:
            yield (
                f"{self.table}: has {sum(gone.values()):,} fewer rows on {_dates(list(gone))} than were "
                "read. Those windows are closed, so the rows still count. Add --rebuild to drop them."
            )

    def span(self, present: Present, earlier_rows: int) -> Span:
        """Where the open rows lie. Only the newest are read, enough to tell the table's end from strays."""
        limit, enough = clock_limit(), _NEWEST_ROWS
        if any(each.last - each.first > STRAY_GAP for each in self.open):
            enough = max(enough, (self.rows + earlier_rows) // 50)  # more than can be strays
        ahead = sum(each.rows for each in self.open if each.first > limit)
        if ahead <= self.rows - ahead + earlier_rows:  # otherwise the log is made up, and they count
            enough += ahead
        stretches = self.open
        if self.rows > 2 * enough:
            stretches = retried(lambda: histogram(self._count, self.open, enough))
        while True:
            newest = np.cumsum([each.rows for each in reversed(stretches)])
            older = stretches[: max(len(stretches) - 1 - int(np.searchsorted(newest, enough)), 0)]
            period = Period(older[-1].last + 1 if older else self.counted.end)
            span = retried(lambda period=period: self._read_span(present, period))
            if span.reached > BEGINNING or not older:
                past = [each for each in older if each.first <= limit]
                return span + Span(past, older[len(past) :])
            enough *= 8  # the plan has no use for the newest rows

    def _count(self, edges: Sequence[int]) -> list[Stretch]:
        return self.table.count(self.selection, edges).stretches

    def _read_span(self, present: Present, period: Period) -> Span:
        plan, span = self.selection.plan, Span()
        task = Task(self.table, self.selection, period)
        for batch in batches(task):
            times, unreadable = self.selection.times(batch.rows)
            checked = batch.checked(task, present, ~unreadable & (times >= period.start))
            span += replace(
                span_of(checked, plan), reached=front(*witnesses(checked.rows), plan.window_length)
            )
        return span


def refuse_late(censuses: Sequence[Census], plan: Plan, new_rows: int) -> None:
    """Raises UserError if more than `max_rejected` of the rows that are new lie in closed windows."""
    late, limit = sum(census.late for census in censuses), plan.input.max_rejected
    if late <= limit * (new_rows + late):
        return
    worst = max(censuses, key=lambda census: census.late)
    days = _dates([day for day, change in worst.changes.items() if change > 0])
    raise UserError(
        f"{late:,} of {new_rows + late:,} new rows are late: their windows were closed by an earlier run. "
        f"Most are in {worst.table}, on {days}. Nothing was saved. To count them, add --rebuild, and raise "
        "`lateness` in the plan so that windows stay open longer. To drop them, raise `max_rejected` under "
        f"[input] from {limit:g}."
    )


def refuse_expired(table: Table, selection: Selection, replaced: Saved) -> None:
    """Raises UserError if a rebuild would lose the oldest days, as when the table keeps only recent ones."""
    days, rows = days_read(replaced, [table]), 0
    for day in sorted(days):
        rows += days[day]
        if rows > days.total() // 100:  # a few strays may well have been deleted
            if not table.count(selection, [BEGINNING, (day + 1) * DAY]).stretches:
                raise UserError(
                    f"The results cannot be rebuilt, because {table} no longer has its rows up to "
                    f"{_dates([day])}. Restore them, or give an empty --state and --output."
                )
            return


def days_read(saved: Saved, tables: Sequence[Table]) -> Counter[int]:
    """How many rows of the closed windows each day had."""
    days: Counter[int] = Counter()
    for table in tables:
        counts = saved.tally.get(counts_of(table), {})
        days.update({int(day): rows for day, rows in counts.items() if day != UNTIMED})
    return days


def closed_span(saved: Saved, tables: Sequence[Table]) -> Span:
    """Where the rows of the closed windows lie. The saved span also has those that are read again."""
    days = days_read(saved, tables)

    def cut(stretches: list[Stretch]) -> list[Stretch]:
        kept = [(first, min(last, saved.closed - 1)) for first, last, _ in stretches if first < saved.closed]
        return [
            Stretch(
                first, last, sum(rows for day, rows in days.items() if first // DAY <= day <= last // DAY)
            )
            for first, last in kept
        ]

    span = Span(**saved.span)
    return Span(cut(span.past), cut(span.ahead))


def closing(censuses: Sequence[Census], present: Present, cutoff: Cutoff, earlier: Span) -> Cutoff:
    """The cutoff with the windows that this run closes, which the readers must know before they start."""
    earlier_rows = sum(each.rows for each in earlier.past + earlier.ahead)
    span = sum((census.span(present, earlier_rows) for census in censuses), Span())
    cutoff = replace(cutoff, earlier=vars(earlier))
    return replace(cutoff, closed=cutoff.settle(span, censuses[0].selection.plan).closed)


def _dates(days: Sequence[int]) -> str:
    first, last = (str(iso(day * DAY))[:10] for day in (min(days), max(days)))
    return first if first == last else f"days from {first} to {last}"
