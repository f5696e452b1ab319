"""Which visitors are due to be counted, and which are still pending."""

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools, Ints
from ...stats.runs import sort_order
from ..metrics.measurement import Measurement, Wait
from ..metrics.variables import Measure, segment_column
from ..plan import Plan
from ..tables.columns import Names, Tables, concat, numbers, replaced, select
from ..tables.hashing import Hashes
from ..tables.instants import FOREVER, TIMELESS, window_end
from ..tables.layers import Layers

_NEVER = FOREVER - 1  # only a complete log reaches it


def waits(plan: Plan) -> dict[Wait, list[Measurement]]:
    """The measurements that are counted after each wait. Enrolment is counted at once."""
    found: dict[Wait, list[Measurement]] = {Wait(): []}
    for whole in plan.measurements.values():
        for measurement in (whole, *whole.periods.values()):
            found.setdefault(measurement.wait, []).append(measurement)
    return dict(sorted(found.items()))


def closing(plan: Plan, visitors: pa.Table, wait: Wait) -> Ints:
    """When each visitor is counted. A log without times is one look, whatever its metrics wait for."""
    time = numbers(visitors, "time")
    closes = time + wait.delay
    if wait.to_end:
        last = Names.of(visitors, "experiment").map(lambda name: plan.end_of(name) - 1, np.int64)
        closes = np.maximum(closes, last)
    return np.where(time == TIMELESS, time, closes)


def is_pending(plan: Plan, visitors: pa.Table, through: int) -> Bools:
    """Who is yet to be counted in some metric of their experiment."""
    experiment, pending = Names.of(visitors, "experiment"), np.zeros(len(visitors), bool)
    for wait in {measurement.wait for measurement in plan.measurements.values()}:
        metrics = {name for name, measurement in plan.measurements.items() if measurement.wait == wait}
        uses = experiment.map(lambda name, own=metrics: not own.isdisjoint(plan.metrics_of(name)), bool)
        pending |= uses & (closing(plan, visitors, wait) >= through)
    return pending


def due(plan: Plan, visitors: pa.Table, kept: Layers, since: int, through: int, latest: int) -> Tables:
    """For each wait, the visitors whom it brings to be counted in [since, through), with their `window`.

    Those who wait for an experiment without an `end` are counted at the log's `latest` time.
    """
    segments = map(segment_column, plan.carried_segments)
    always, tables = {"experiment", "variant", "time", "cluster", *segments}, {}
    for wait, measurements in waits(plan).items():
        listed = [it for each in measurements for it in each.measures if it.kind.lists_values]
        wanted = always.union(*(each.columns for each in measurements), ["visitor"] if listed else [])
        closes = closing(plan, visitors, wait)
        rows = (since <= closes) & (closes < through)
        own = select(visitors.select([name for name in visitors.column_names if name in wanted]), rows)
        closes = closes if rows.all() else closes[np.flatnonzero(rows)]
        if wait.to_end:
            at_latest = np.maximum(numbers(own, "time") + wait.delay, max(latest, since))
            closes = np.where(closes == _NEVER, at_latest, closes)
        lists = {measure.values_column: _values(measure, own, kept) for measure in listed}
        tables[table_name(wait)] = replaced(own, {"window": window_end(closes, plan.window_length), **lists})
    return tables


def table_name(wait: Wait) -> str:
    return f"due:{wait}"


def _values(measure: Measure, visitors: pa.Table, kept: Layers) -> pa.Array:
    """The list of the values that each visitor has for the measure."""
    having = np.flatnonzero(numbers(visitors, measure.column, 0))
    keys: Hashes = measure.keys(visitors.select(["visitor", "experiment"]).take(having))
    order = sort_order(keys)
    rows = concat([pa.table({"key": keys[:0]}), *kept.all_of(keys[order])])
    owner = having[order[np.searchsorted(keys[order], numbers(rows, "key"))]]
    offsets = np.append(0, np.cumsum(np.bincount(owner, minlength=len(visitors))))
    return pa.LargeListArray.from_arrays(offsets, numbers(rows, "value")[sort_order(owner)])
