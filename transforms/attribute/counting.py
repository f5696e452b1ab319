"""From visitors and their values to moments for each arm, metric and window."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ...stats.arrays import Floats, Ints
from ...stats.moments import Moments
from ..folding import ENROLLED
from ..plan import Plan
from ..tables import instants
from ..tables.cohorts import level_column, phase_metric
from ..tables.columns import Names, Tables, concat, group, numbers, select, table_of
from .levels import levels_of
from .phases import phases_of


class _Values(NamedTuple):
    """A metric's variables for the visitors picked by `rows`. Without any they are only counted."""

    rows: Ints | slice
    variables: Sequence[Floats] = ()

    def moments(self, cell: Ints, cells: int) -> Moments:
        return Moments.of_variables(self.variables, group=cell[self.rows], groups=cells)


class _Due:
    """The visitors who are counted `delay` after their exposure, in a window of [since, through)."""

    def __init__(self, plan: Plan, visitors: pa.Table, delay: int, since: int, through: int) -> None:
        closes = _closes(numbers(visitors, "time"), delay)
        self.plan, self.visitors = plan, select(visitors, (since <= closes) & (closes < through))
        self.experiment = Names.of(self.visitors, "experiment")
        variant, time = Names.of(self.visitors, "variant"), numbers(self.visitors, "time")
        window = _closes(time, delay) // plan.window_length
        self.cell, examples = group(self.experiment.codes, variant.codes, window)
        self.cells = {
            "experiment": self.experiment[examples],
            "variant": variant[examples],
            "window": (window[examples] + 1) * plan.window_length,
        }
        self.metrics = {name: self._measure(name) for name in plan.metrics if plan.delay(name) == delay}
        if delay == 0:
            self.metrics[ENROLLED] = _Values(slice(None))
            for phase, rows in phases_of(plan, self.experiment, time):
                self.metrics[phase_metric(ENROLLED, phase)] = _Values(rows)

    def _measure(self, metric: str) -> _Values:
        measurement = self.plan.measurements[metric]
        variables = measurement.variables(self.visitors)
        known = self.experiment.map(lambda name: metric in self.plan.metrics_of(name), bool)
        known &= ~np.isnan(sum(variables))
        if (start := self.plan.start_of(metric)) > instants.BEGINNING:
            known &= numbers(self.visitors, "time") >= start
        rows = slice(None) if known.all() else np.flatnonzero(known)
        return _Values(rows, [variable[rows] for variable in variables])

    def by_metric(self) -> Iterator[pa.Table]:
        cells = len(self.cells["window"])
        for name, metric in self.metrics.items():
            moments = metric.moments(self.cell, cells)
            table = table_of({**self.cells, "metric": Names.repeat(name, cells), **moments.columns()})
            yield select(table, moments.n > 0)

    def by_level(self, segment: str) -> pa.Table:
        """The metrics lie side by side, since there may be nearly as many rows as visitors."""
        level = levels_of(self.plan, self.visitors, segment)
        cell, examples = group(self.cell, level.codes)
        columns = {name: column[self.cell[examples]] for name, column in self.cells.items()}
        columns |= {"segment": Names.repeat(segment, len(examples)), "level": level[examples]}
        for name, metric in self.metrics.items():
            moments = metric.moments(cell, len(examples))
            wanted = moments.columns() if metric.variables else {"n": moments.n}
            columns |= {level_column(name, field): column for field, column in wanted.items()}
        return select(table_of(columns), ~level[examples].equals(""))


def counted(plan: Plan, visitors: pa.Table, since: int, through: int) -> Tables:
    """Stage 2's output for the visitors whose windows close in [since, through).

    That is `moments`, and with segments a table of the levels' moments for each delay.
    """
    moments, levels = [], {}
    for delay in sorted({0, *map(plan.delay, plan.metrics)}):
        due = _Due(plan, visitors, delay, since, through)
        moments.extend(due.by_metric())
        if plan.segment_columns:
            levels[f"levels:{delay}"] = concat(map(due.by_level, plan.segment_columns))
    return {"moments": concat(moments), **levels}


def _closes(time: Ints, delay: int) -> Ints:
    """When each visitor is counted. A log without times is one look, whatever its metrics wait for."""
    return np.where(time == instants.TIMELESS, time, time + delay)
