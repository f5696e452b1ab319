"""Stage 1 for a table: reads a part whole or not at all, and keeps open windows out of the saved state."""

import pickle
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools, Ints
from ...transforms.check.events import Checked
from ...transforms.check.roles import Present
from ...transforms.check.rows import Origin, check
from ...transforms.check.span import Span
from ...transforms.steps.layout import Layout
from ...transforms.steps.marks import Cutoff
from ...transforms.steps.messages import Keyed, Message
from ...transforms.steps.parcels import Parcel, unwrap, wrap
from ...transforms.steps.routing import address, message_of
from ...transforms.tables.columns import concat, select
from ...transforms.tables.instants import DAY
from ...transforms.tables.tally import Tally
from ..job.parallel import stop_if_abandoned
from ..job.progress import note_rows
from .table import Part, Period, Selection, Table

T = TypeVar("T")

UNTIMED = "untimed"  # stands among the days of a table's counts for the rows without a time
_BATCH_ROWS = 1 << 18
_BATCH_BYTES = 1 << 25
_PATIENCE = 600  # seconds for which a table may be out of reach
_IN_MEMORY = 1 << 26  # bytes of a part's messages, on a worker without a spill folder


def counts_of(table: Table) -> str:
    """The group of the tally that counts the table's closed rows by day."""
    return f"table:{table}"


class Task(NamedTuple):
    """The rows of `period` in one `part`, or in the whole table.

    Rows without a time are read too, but for the first `untimed_known`.
    Without a visitor column, `serial` and a row's position stand for its visitor.
    """

    table: Table
    selection: Selection
    period: Period
    part: Part | None = None
    untimed_known: float = 0
    serial: int = 0


class Findings(NamedTuple):
    """What the launcher found in the closed days. It is sent even if empty, so that the job has a mark."""

    late: int = 0
    warnings: Sequence[str] = ()


class Batch(NamedTuple):
    rows: pa.Table  # under the plan's names
    positions: Ints

    def checked(self, task: Task, present: Present, chosen: Bools) -> Checked:
        origin = Origin(str(task.table), self.positions[chosen], "fetched row", serial=task.serial)
        plan = task.selection.overrides.plan(task.selection.plan)
        return check(select(self.rows, chosen), plan, present, origin)


def batches(task: Task) -> Iterator[Batch]:
    """All that the table gives for the task, in batches that are large enough to check quickly."""
    table, selection, position = task.table, task.selection, 1
    fetched = (
        table.read(task.part, selection.columns, selection)
        if task.part
        else table.scan(selection, task.period)
    )
    for batch in _regrouped(fetched):
        yield Batch(selection.renamed(batch), np.arange(position, position + len(batch)))
        position += len(batch)


def _regrouped(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    held: list[pa.Table] = []
    rows = size = 0
    for table in filter(len, tables):
        rows, size = rows + len(table), size + table.nbytes
        if held and (table.schema != held[0].schema or rows > _BATCH_ROWS or size > _BATCH_BYTES):
            yield concat(held)
            held, rows, size = [], len(table), table.nbytes
        held.append(table)
    if held:
        yield concat(held)


def retried(attempt: Callable[[], T]) -> T:
    """Calls `attempt` again, from its start, for as long as it raises ConnectionError and may yet succeed."""
    deadline, failures = None, 0
    while True:
        try:
            return attempt()
        except ConnectionError as error:
            failures += 1
            deadline = deadline or time.monotonic() + _PATIENCE
            if time.monotonic() > deadline:
                raise RuntimeError(f"{error}; run the command again") from None
            time.sleep(min(0.25 * 2**failures, 5))


@dataclass(frozen=True)
class TableReader:
    """In a scheduled run, rows from `cutoff.closed` on are provisional: the next run reads them again."""

    present: Present
    cutoff: Cutoff
    layout: Layout

    def read(self, work: Task | Findings) -> Iterable[Keyed]:
        """A task gives no message until it has all its rows, so a second attempt repeats none."""
        if isinstance(work, Findings):
            message = Message(self.layout.first_step, self.cutoff.unsettled())
            message.tally["rows"].update(read=work.late, late=work.late)
            message.provisional_tally["warnings"].update(work.warnings)
            return self._addressed(message)
        hold = list if self.layout.spill else _held_on_disk
        return retried(lambda: hold(self._messages(work)))

    def _messages(self, task: Task) -> Iterator[Keyed]:
        last, rows, untimed = Message(self.layout.first_step, self.cutoff.unsettled()), 0, 0
        closed = self.cutoff.closed
        stop_if_abandoned(self.layout)
        for batch in batches(task):
            stop_if_abandoned(self.layout)
            final = np.ones(len(batch.rows), bool)
            provisional = ~final
            if closed is not None or task.period != Period():
                times, unreadable = task.selection.times(batch.rows)
                within = ~unreadable & (times >= task.period.start) & (times < task.period.end)
                new = unreadable & (untimed + np.cumsum(unreadable) > task.untimed_known)
                untimed += int(np.count_nonzero(unreadable))
                if closed is not None:
                    provisional = within & (times >= closed)
                    _count_days(last.tally, task.table, times[within & ~provisional], new)
                final = within & ~provisional | new
            for chosen in (final, provisional):
                if not chosen.any():
                    continue
                checked = batch.checked(task, self.present, chosen)
                message = message_of(checked, task.selection.plan, self.layout, last.step)
                rows += int(np.count_nonzero(chosen))
                last.span += message.span
                (last.tally if chosen is final else last.provisional_tally).add(message.tally)
                message = replace(message, span=Span(), tally=Tally())
                yield from self._addressed(message if chosen is final else self._provisional(message))
        if self.layout.spill:
            note_rows(self.layout.spill, rows)
        yield from self._addressed(last)

    def _provisional(self, message: Message) -> Message:
        def renamed(parcel: Parcel) -> Parcel:
            return wrap({"provisional": unwrap(parcel)["rejected"]}, self.layout.spill)

        return replace(
            message,
            parcels=[parcel._replace(provisional=True) for parcel in message.parcels],
            rejected=list(map(renamed, message.rejected)),
            ahead=list(map(renamed, message.ahead)),
        )

    def _addressed(self, message: Message) -> list[Keyed]:
        return address(message, self.layout.keys(self.layout.shards))


def _count_days(tally: Tally, table: Table, times: Ints, untimed: Bools) -> None:
    days, rows = np.unique(times // DAY, return_counts=True)
    tally[counts_of(table)].update(dict(zip(map(str, days.tolist()), rows.tolist(), strict=True)))
    tally[counts_of(table)][UNTIMED] += int(np.count_nonzero(untimed))


def _held_on_disk(messages: Iterable[Keyed]) -> Iterator[Keyed]:
    """Takes all of the messages at once, and gives them back one by one."""
    file, count = tempfile.SpooledTemporaryFile(_IN_MEMORY), 0  # noqa: SIM115
    for message in messages:
        pickle.dump(message, file)
        count += 1

    def given_back() -> Iterator[Keyed]:
        with file:
            file.seek(0)
            yield from (pickle.load(file) for _ in range(count))

    return given_back()
