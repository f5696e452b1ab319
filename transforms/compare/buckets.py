"""The estimates of the metrics whose summary is by bucket, for an experiment or for one of its levels."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...stats.arrays import Ints
from ..metrics.buckets import Arrivals
from ..metrics.measurement import Measurement
from ..plan import Plan
from ..tables.columns import Names, Tables, concat, group, numbers, select, table_of
from ..tables.instants import BEGINNING


def joined(name: str, state: Tables, batch: Tables) -> pa.Table | None:
    """The saved and the fresh rows of a table of buckets; None if neither has it."""
    parts = [tables[name] for tables in (state, batch) if name in tables]
    return concat(parts) if parts else None


def of_metric(rows: pa.Table | None, metric: str) -> pa.Table:
    """The metric's rows of a table of buckets."""
    if rows is None:
        none = np.zeros(0, np.int64)
        names = dict.fromkeys(("experiment", "variant", "segment", "level"), Names(none, []))
        return table_of({**names, "window": none, "bucket": none})
    return select(rows, Names.of(rows, "metric").equals(metric))


def arrivals(measurement: Measurement, rows: pa.Table, arms: Sequence[str], windows: Ints) -> Arrivals:
    """One experiment's `rows` by arm and window. Those from before the first window count in it."""
    assert measurement.buckets
    place = {arm: at for at, arm in enumerate(arms)}
    arm = Names.of(rows, "variant").map(lambda name: place.get(name, -1), np.int64)
    window = np.searchsorted(windows, numbers(rows, "window"))
    return Arrivals(arm, window, numbers(rows, "bucket"), measurement.buckets.columns(measurement, rows))


def merged(plan: Plan, rows: pa.Table) -> pa.Table:
    """The state to keep of `rows`: one for each bucket of each series, over all windows."""
    tables = []
    for metric, measurement in plan.measurements.items():
        if measurement.buckets:
            own = of_metric(rows, metric)
            keys = [
                key
                for key in ("experiment", "variant", "metric", "segment", "level")
                if key in own.column_names
            ]
            names, bucket = {key: Names.of(own, key) for key in keys}, numbers(own, "bucket")
            row, examples = group(*(column.codes for column in names.values()), bucket)
            columns = measurement.buckets.merge(
                measurement.buckets.columns(measurement, own), row, len(examples)
            )
            place = {"window": np.full(len(examples), BEGINNING), "bucket": bucket[examples]}
            tables.append(
                table_of({key: column[examples] for key, column in names.items()} | place | columns)
            )
    return concat(tables)
