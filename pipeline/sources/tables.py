"""One or more tables as a source, whether a database or a lake holds them. They are read by time."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from ...transforms.check import paths
from ...transforms.check.paths_shown import paths_of
from ...transforms.check.roles import Present, check_columns, required
from ...transforms.check.spelling import steps
from ...transforms.errors import UserError, listing, suggestion
from ...transforms.plan import Plan
from ...transforms.steps.layout import Layout
from ...transforms.steps.marks import Cutoff
from ...transforms.tables.columns import whole
from ...transforms.tables.instants import BEGINNING, iso
from ..job.destination import Destination
from ..job.examining import Examination
from ..job.parallel import read_in_parallel
from ..job.request import threads
from ..job.source import Backlog, Sample, Source
from ..readers.rules import Overrides, overrides_of
from ..state.checkpoint import AFRESH, Saved, read_saved
from . import refuse_keys, refuse_repeats
from .periods import needed_period
from .schedule import Census, closed_span, closing, days_read, refuse_expired, refuse_late
from .table import Period, Selection, Table
from .table_reading import Findings, TableReader, Task, retried

if TYPE_CHECKING:
    import apache_beam as beam

_ROW_BYTES = 32  # of a file, to choose as many shards as for files
_CLUSTER_WORKERS = 64
_LISTED_ROWS = 5000  # of a sample, whose paths are listed


@dataclass
class Tables(Source):
    """`places` are the files and folders that hold the tables, if any do."""

    tables: Sequence[Table]
    plan: Plan
    places: Sequence[str] = ()
    _selections: list[Selection] = field(default_factory=list)
    can_backfill = can_resume = True

    def __str__(self) -> str:
        return ", ".join(sorted(map(str, self.tables)))

    def paths(self) -> Sequence[str]:
        return self.places

    def check(self, *, live: bool) -> None:
        refuse_keys(self.plan, "A table", "assignments")
        refuse_repeats(list(map(str, self.tables)))
        self._selections = list(map(self._selection, self.tables))
        self._present()

    def sample(self, rows: int, most: int = 20) -> list[Sample]:
        tables = self.tables[:most]
        return [sample_of(table, self._overrides(table), rows // len(tables)) for table in tables]

    @contextmanager
    def backlog(
        self, destination: Destination, saved: Saved | None, cutoff: Cutoff, *, in_process: bool
    ) -> Iterator[Backlog]:
        if destination.position and destination.state and (replaced := read_saved(destination.state)):
            for table, selection in zip(self.tables, self._selections, strict=True):
                refuse_expired(table, selection, replaced)
        workers = threads() if in_process else _CLUSTER_WORKERS
        with ExitStack() as stack:
            pinned = replace(self, tables=[stack.enter_context(table.pinned()) for table in self.tables])
            present = self._present()
            period = needed_period(self.plan, self._provided(), cutoff)
            if not saved or saved.is_empty:
                pinned._check_paths(period)
            if saved and present.timestamp:
                yield pinned._resumed(saved, present, cutoff, period, workers)
            else:
                yield pinned._backlog(pinned._tasks(period, workers), Findings(), present, cutoff)

    def _resumed(
        self, saved: Saved, present: Present, cutoff: Cutoff, period: Period, workers: int
    ) -> Backlog:
        """Reads from the last closed window on, and counts the closed days for rows that came late."""
        position = saved.position
        self._check_unchanged(position, present, period)
        start = position.get("start", period.start)
        censuses = [
            Census.of(*pair, saved, start) for pair in zip(self.tables, self._selections, strict=True)
        ]
        opened = sum(census.rows for census in censuses)
        closed_before = days_read(saved, self.tables).total()
        refuse_late(censuses, self.plan, max(opened + closed_before - position.get("rows", 0), 0))
        earlier = closed_span(saved, self.tables)
        cutoff = closing(censuses, present, cutoff, earlier)

        period = period._replace(start=max(start, saved.closed))
        tasks = self._tasks(period, workers)
        if not saved.is_empty:
            tasks = [task._replace(untimed_known=math.inf) for task in tasks]
            tasks += [_untimed(census) for census in censuses if census.untimed > census.untimed_known]
        warnings = [warning for census in censuses for warning in census.warnings()]
        findings = Findings(sum(census.late for census in censuses), warnings)

        versions = [table.version for table in self.tables]
        is_new = not all(versions) or versions != position.get("versions")
        position = position | {
            "start": start,
            "present": vars(present),
            "versions": versions,
            "rows": opened + closed_before,
            "noted": {str(census.table): census.all_noted() for census in censuses},
        }
        backlog = self._backlog(tasks, findings, present, cutoff, first_serial=saved.step << 20)
        return replace(backlog, resumed=replace(saved, position=position, span=vars(earlier)), is_new=is_new)

    def _check_unchanged(self, position: dict[str, Any], present: Present, period: Period) -> None:
        if position.get("present", vars(present)) != vars(present):
            raise UserError(
                f"{self}: has gained or lost its visitor or experiment column since the last run. "
                f"Put it back as it was, {AFRESH}."
            )
        if period.start < (start := position.get("start", BEGINNING)):
            raise UserError(
                f"The plan now needs rows from before {iso(start)}, which earlier runs did not read. "
                f"Put it back, {AFRESH}."
            )

    def _tasks(self, period: Period, workers: int) -> list[Task]:
        return [
            Task(table, selection, period, part)
            for table, selection in zip(self.tables, self._selections, strict=True)
            for part in retried(lambda table=table, it=selection: table.parts(it, period, workers))
        ]

    def _backlog(
        self, tasks: list[Task], findings: Findings, present: Present, cutoff: Cutoff, first_serial: int = 0
    ) -> Backlog:
        tasks = [task._replace(serial=serial) for serial, task in enumerate(tasks, first_serial)]

        def read(layout: Layout) -> AbstractContextManager["beam.PTransform"]:
            work = [*tasks, findings, Examination(self.sample, self.plan, layout)]
            return read_in_parallel(TableReader(present, cutoff, layout).read, work, layout)

        rows = sum(task.part.rows for task in tasks if task.part)
        return Backlog(read, present, parts=len(tasks), size=rows * _ROW_BYTES)

    def _overrides(self, table: Table) -> Overrides:
        return overrides_of(table.rule, self.plan) if table.rule else Overrides()

    def _selection(self, table: Table) -> Selection:
        found = table.columns()
        for own in table.rule.columns.values() if table.rule else ():
            if not steps(found, own):
                raise UserError(
                    f"{table}: there is no column {own!r}.{suggestion(own, found)} "
                    f"Under `columns`, name one of {listing(found, 40)}."
                )
        return Selection(self.plan, found, self._overrides(table))

    def _check_paths(self, period: Period) -> None:
        """Raises UserError for a path that the plan needs, such as `properties.price`, if no row has it."""
        unseen = required(self.plan)
        for selection in self._selections:
            for name in selection.provided():
                if name in selection.overrides.constants or selection.whole_columns([name]):
                    unseen.pop(name, None)
        for table, selection in zip(self.tables, self._selections, strict=True):
            if sought := unseen.keys() & selection.provided():
                for name in retried(partial(_paths_found, table, selection, period, sought)):
                    del unseen[name]
        for name, key in unseen.items():
            shown = [path for sample in self.sample(_LISTED_ROWS) for path in sample.table.column_names]
            raise UserError(
                f"{self}: no row has {name!r}.{suggestion(name, shown)} "
                f"Set {key} to one of {listing(shown, 40)}."
            )

    def _provided(self) -> list[str]:
        return [name for selection in self._selections for name in selection.provided()]

    def _present(self) -> Present:
        """Raises UserError unless the tables have the plan's columns between them."""
        unused = [name for each in self._selections for name in each.found if name not in each.columns]
        return check_columns(self.plan, list(dict.fromkeys(self._provided() + unused)), str(self))


def _paths_found(table: Table, selection: Selection, period: Period, sought: set[str]) -> set[str]:
    """Those of the paths that some row has. It reads only until it has met them all."""
    found: set[str] = set()
    for batch in table.scan(selection, period):
        found |= sought & {*selection.renamed(batch).column_names}
        if found == sought:
            break
    return found


def _untimed(census: Census) -> Task:
    """The new rows without a time. They cannot be told apart, so the last ones are taken as new."""
    nothing = Period(census.counted.start, census.counted.start)
    return Task(census.table, census.selection, nothing, untimed_known=census.untimed_known)


def sample_of(table: Table, overrides: Overrides, rows: int) -> Sample:
    """The table's first rows, with a column of strings for each column and path."""
    head = table.head(max(rows, 1))
    found = paths.resolve(head, paths_of(head, _LISTED_ROWS))
    texts = {name: paths.as_text(whole(found[name])) for name in found.column_names}
    return Sample(str(table), pa.table(texts), overrides, entry=table.entry)
