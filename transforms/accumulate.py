"""Stage 3: each arm's running totals, by experiment, variant and metric."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ..stats.runs import Runs, sort_order
from .attribute.counting import Counting, summaries
from .attribute.due import table_name, waits
from .check import flaws
from .folding import Folded, without_ended
from .plan import Plan
from .plan.experiments import changes
from .tables.cohorts import BUCKETS, LEVEL_BUCKETS, level_column, level_moments, level_tables
from .tables.columns import Names, Tables, concat, group, moments_of, numbers, pack, select, table_of

_PASSED_ON = ("early", BUCKETS, LEVEL_BUCKETS)  # they are merged where an experiment's arms meet
_SLICE = 1 << 18  # visitors


def accumulate(plan: Plan, state: Tables, batch: Tables, through: int) -> Folded:
    """Gives an arm's totals at each window in which it changed. The state is the latest `totals`.

    Where a split changes, the window's `own_` moments go with them. Levels are only merged by window.
    Visitors whom stage 2 has sent as they are, since that took less room, are summarised here.
    """
    if sparse := summaries(_in_slices(plan, batch)):
        if "moments" in batch:  # they are about to gain a column for each co-moment, so they should be few
            batch = batch | {"moments": _merge_shards(plan, batch["moments"])}
        batch = batch | {name: concat([batch.get(name), table]) for name, table in sparse.items()}
    passed = flaws.signs(batch) | {name: batch[name] for name in _PASSED_ON if name in batch}
    passed |= {name: _merge_levels(plan, table) for name, table in level_tables(batch).items()}
    if "moments" not in batch and not state:
        return Folded({}, [passed] if passed else [])
    rows = concat([state.get("totals"), batch.get("moments")])
    names = {name: Names.of(rows, name) for name in ("experiment", "variant", "metric")}
    window = numbers(rows, "window")
    series = pack(*(column.codes for column in names.values()))
    cell = pack(series, window // plan.window_length)
    order = sort_order(cell)
    cells = Runs.of(cell[order])
    examples = order[cells.starts]
    runs = Runs.of(series[examples])

    moments = moments_of(rows)[order].merged(cells)
    totals = moments if plan.input.cumulative else moments.running(runs)
    columns = {name: column[examples] for name, column in names.items()} | {"window": window[examples]}
    kept = shown = totals.columns()
    if plan.summaries:
        own = cells.reduce(np.add, numbers(rows, "unknown")[order])
        unknown = own if plan.input.cumulative else runs.accumulate(np.add, own)
        # A look with an empty variance is skipped; later ones take the variance of the other rows.
        m2 = np.where(unknown > 0, totals.m2 * (totals.n - 1) / (totals.n - 1 - unknown), totals.m2)
        kept, shown = kept | {"unknown": unknown}, shown | {"m2": np.where(own > 0, np.nan, m2)}
    if plan.split or any(changes(plan.split_of(name)) for name in plan.experiments):
        alone = moments.columns() | {"m2": np.where(np.isnan(shown["m2"]), np.nan, moments.m2)}
        shown = shown | {f"own_{name}": column for name, column in alone.items()}

    fresh = examples >= (len(state["totals"]) if state else 0)
    latest = table_of(columns | kept).take(runs.lasts)
    output = select(table_of(columns | shown), fresh)
    return Folded({"totals": without_ended(plan, latest, through)}, [{"totals": output, **passed}])


def _in_slices(plan: Plan, batch: Tables) -> Iterator[Counting]:
    """The batch's visitors, a slice at a time, since their co-moments take much room to work out."""
    for wait in waits(plan):
        if (visitors := batch.get(table_name(wait))) is not None:
            for start in range(0, max(len(visitors), 1), _SLICE):
                yield Counting(plan, visitors.slice(start, _SLICE), wait)


def _merge_shards(plan: Plan, rows: pa.Table) -> pa.Table:
    """One row of moments for each arm, metric and window."""
    names = {name: Names.of(rows, name) for name in ("experiment", "variant", "metric")}
    window = numbers(rows, "window")
    cell, examples = group(*(column.codes for column in names.values()), window // plan.window_length)
    columns = {name: column[examples] for name, column in names.items()} | {"window": window[examples]}
    return table_of(columns | moments_of(rows).pooled(group=cell, groups=len(examples)).columns())


def _merge_levels(plan: Plan, rows: pa.Table) -> pa.Table:
    """One row for each arm, level and window, from one for each shard."""
    names = {name: Names.of(rows, name) for name in ("experiment", "variant", "segment", "level")}
    window = numbers(rows, "window")
    # A level belongs to few segments, so numbering the pairs first keeps the cells dense.
    level, _ = group(names["segment"].codes, names["level"].codes)
    arm, _ = group(names["experiment"].codes, names["variant"].codes)
    cell, examples = group(arm, window // plan.window_length, level)
    columns = {name: column[examples] for name, column in names.items()} | {"window": window[examples]}
    for metric, moments in level_moments(rows).items():
        for field, column in moments.pooled(group=cell, groups=len(examples)).columns().items():
            if level_column(metric, field) in rows.column_names:
                columns[level_column(metric, field)] = column
    return table_of(columns)
