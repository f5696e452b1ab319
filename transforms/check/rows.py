"""Stage 1: from a table in the log's own columns to checked rows, and the reason for each one refused."""

import json
from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools, Ints
from ..plan import Plan
from ..tables.columns import Names, concat, numbers, replaced, select
from ..tables.instants import BEGINNING, iso
from ..tables.kernels import pc
from ..tables.tally import Tally
from . import flaws
from .event_rows import EventRows
from .events import AHEAD, REJECTED, Checked
from .filters import passing
from .flaws.lost_rows import UNPARSED
from .reader import Fault, Origin, Reader
from .refusals import refuse_ids_as_experiments
from .roles import Present, filter_column
from .span import AHEAD_REASON, clock_limit
from .summary_rows import read_summaries

__all__ = ["Origin", "check", "rejection", "rows_in_place"]

_MOST_EVENT_NAMES = 200
_MOST_QUOTED = 2000  # rows ahead of the clock; a whole log may be, and then none is rejected


def check(
    table: pa.Table,
    plan: Plan,
    present: Present,
    origin: Origin,
    *,
    assignments: bool = False,
    closed: int = BEGINNING,
    faults: Mapping[str, Bools] | None = None,
) -> Checked:
    """Every row of `table` comes out as a row, as rejected, or tallied as ignored.

    A row before `closed` is rejected as late. `faults` are the rows that the file's reader found
    wrong, by reason.
    """
    reader = Reader(table, plan, present, origin)
    reader.faults += [Fault(reason, rows) for reason, rows in (faults or {}).items()]
    tally = reader.tally
    tally["rows"]["read"] += len(table)
    tally["filled"].update({name: len(table) - table[name].null_count for name in table.column_names})
    _apply_where(reader, assignments)
    events = None if plan.summaries else EventRows(reader, assignments=assignments)
    rows = events.table if events else read_summaries(reader)
    time = numbers(rows, "time")
    is_ahead = time > clock_limit()
    if not assignments:
        tally.note_time(int((time[~is_ahead] if is_ahead.any() else time).max(initial=BEGINNING)))
    kinds = _kinds(reader, rows) if events else {}
    if events and present.visitor:
        refuse_ids_as_experiments(rows, kinds[flaws.EXPOSURES])
    if closed > BEGINNING and not assignments:
        if events:  # a link that comes late is lost like any other row
            reader.ignored &= ~(events.links & (time < closed) & ~_faulty(reader))
        reader.faults.append(Fault(f"late: windows up to {iso(closed)} are published", time < closed))

    rejected, usable = _reject(reader, kinds)
    tally["rows"]["ignored"] += int(np.count_nonzero(reader.ignored))
    kept = usable
    if events and events.links.any():
        kept = usable | events.links & ~_faulty(reader)
    if (ahead := kept & is_ahead).any():
        rows = rows.append_column(AHEAD, pa.array(ahead))
        rejected.append(_ahead(reader, ahead & usable, kinds))
    checked = select(rows, kept)
    if events:
        further = events.further_exposures(rows, usable)
        flaws.observe_batch(flaws.Batch(reader, rows, usable, kinds, further))
        checked = concat([checked, further]) if len(further) else checked
    return Checked(checked, pa.concat_tables(rejected), tally)


def rows_in_place(
    table: pa.Table, plan: Plan, present: Present, origin: Origin, *, assignments: bool
) -> pa.Table:
    """The events of a sample, each with its `row` in `table`. A row needs only a visitor or an alias."""
    reader = Reader(table, plan, present, origin)
    _apply_where(reader, assignments)
    events = EventRows(reader, assignments=assignments)
    visitor = numbers(events.table, "visitor")
    visitor = np.where(visitor != 0, visitor, numbers(events.table, "alias", 0).astype(np.uint64))
    rows = replaced(events.table, {"visitor": visitor, "row": np.arange(len(table))})
    kept = ~reader.ignored & (visitor != 0)
    return concat([select(rows, kept), events.further_exposures(rows, kept)])


def rejection(origin: Origin, rows: Ints, reason: str, texts: list[str], tally: Tally) -> pa.Table:
    """Tallies and describes lines that could not be parsed."""
    tally[UNPARSED][reason] += len(rows)
    return _rejection(origin, rows, reason, texts, tally)


def _rejection(origin: Origin, rows: Ints, reason: str, texts: list[str], tally: Tally) -> pa.Table:
    if reason.startswith("late:"):
        tally["rows"]["late"] += len(rows)
    else:
        tally["rows"]["rejected"] += len(rows)
        tally["reasons"][reason] += len(rows)
        tally.sample(f"row:{reason}")[texts[0][:80]] += 1
    return _described(origin, rows, reason, pa.array(texts, pa.string()))


def _kinds(reader: Reader, rows: pa.Table) -> dict[str, Bools]:
    """Tallies the exposures and events, and gives the rows of the exposures and of each measured event."""
    event, measured = Names.of(rows, "event"), reader.plan.measured_events
    counts = (event[~reader.ignored] if reader.ignored.any() else event).counts()
    for rank, (name, count) in enumerate(sorted(counts.items(), key=lambda item: -item[1])):
        if name and (rank < _MOST_EVENT_NAMES or name in measured):
            reader.tally["events"][name] += count
    exposed = ~Names.of(rows, "variant").equals("")
    reader.tally["rows"]["exposures"] += int(np.count_nonzero(exposed))
    return {flaws.EXPOSURES: exposed} | {
        name: event.equals(name) for name in measured if name in event.vocabulary
    }


def _faulty(reader: Reader) -> Bools:
    return np.any([fault.rows for fault in reader.faults], axis=0)


def _apply_where(reader: Reader, assignments: bool) -> None:
    conditions = reader.plan.input.where or {}
    if assignments:  # they are judged only by the columns that they have
        had = reader.table.column_names
        conditions = {name: it for name, it in conditions.items() if filter_column(reader.plan, name) in had}
    if conditions:
        reader.ignored |= ~passing(reader, conditions, np.ones(reader.size, bool))


def _reject(reader: Reader, kinds: Mapping[str, Bools]) -> tuple[list[pa.Table], Bools]:
    """Each faulty row under its first fault, and which rows are left."""
    rejected, usable, tally = [REJECTED.empty_table()], ~reader.ignored, reader.tally
    for fault in reader.faults:
        if not len(bad := np.flatnonzero(fault.rows & usable)):
            continue
        usable[bad] = False
        rejected.append(_rejection(reader.origin, bad, fault.reason, _texts(reader, bad), tally))
        if fault.column:
            tally.sample(f"cell:{fault.reason}").update(reader.cells(fault.column, bad[:1]))
        if not fault.reason.startswith("late:"):
            tally["rejected"].update({kind: int(np.count_nonzero(rows[bad])) for kind, rows in kinds.items()})
    return rejected, usable


def _ahead(reader: Reader, ahead: Bools, kinds: Mapping[str, Bools]) -> pa.Table:
    rows, name, tally = np.flatnonzero(ahead), reader.roles["timestamp"], reader.tally
    tally["ahead"]["rows"] += len(rows)
    tally["ahead kinds"].update({kind: int(np.count_nonzero(each[rows])) for kind, each in kinds.items()})
    tally.sample(f"cell:{AHEAD_REASON}").update(reader.cells(name, rows[:1]))
    few = len(rows) <= _MOST_QUOTED
    texts = pa.array(_texts(reader, rows), pa.string()) if few else reader.column(name).take(rows)
    return _described(reader.origin, rows, AHEAD_REASON, texts.cast(pa.string()))


def _described(origin: Origin, rows: Ints, reason: str, texts: pa.Array) -> pa.Table:
    places = pc.binary_join_element_wise(origin.unit, pa.array(origin.positions[rows]).cast(pa.string()), " ")
    columns = [pa.repeat(origin.source, len(rows)), places, pa.repeat(reason, len(rows)), texts]
    return pa.table(columns, schema=REJECTED)


def _texts(reader: Reader, rows: Ints) -> list[str]:
    if reader.origin.text:
        return reader.origin.text(rows)
    table = reader.table.take(rows)
    # Python's datetime cannot hold every time that Arrow can.
    columns = [
        column.cast(pa.string()) if pa.types.is_temporal(column.type) else column for column in table.columns
    ]
    plain = pa.table(columns, names=table.column_names).to_pylist()
    return [json.dumps(row, default=str, ensure_ascii=False) for row in plain]
