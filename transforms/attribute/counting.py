"""From visitors and their values to summaries for each arm, metric and window."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from ...stats.arrays import Floats, Ints
from ...stats.moments import Moments
from ..folding import ENROLLED
from ..metrics.measurement import Measurement, Wait
from ..plan import Plan
from ..plan.measurements import AGE
from ..tables import instants
from ..tables.cohorts import BUCKETS, LEVEL_BUCKETS, level_column, phase_metric
from ..tables.columns import Names, Tables, concat, group, numbers, select, table_of
from .due import table_name, waits
from .levels import levels_of
from .phases import phases_of


class Values(NamedTuple):
    """A metric's variables for the visitors picked by `rows`. Without a measurement they are only counted."""

    rows: Ints | slice
    measurement: Measurement | None = None
    variables: Sequence[Floats] = ()


class Cohort(NamedTuple):
    """A division of visitors: the `cell` of each, and the columns that name the cells."""

    cell: Ints
    names: dict[str, Names | Ints]

    @property
    def size(self) -> int:
        window = self.names["window"]
        assert not isinstance(window, Names)
        return len(window)


class Merging(Protocol):
    def __call__(
        self, visitors: pa.Table, cohort: Cohort, metrics: Mapping[str, Values]
    ) -> dict[str, Moments]:
        """Each metric's moments by cell."""
        ...


def by_cell(visitors: pa.Table, cohort: Cohort, metrics: Mapping[str, Values]) -> dict[str, Moments]:
    """Each metric's moments by cell, for visitors who were randomised one by one."""
    merged, adjusted = {}, {}
    for name, values in metrics.items():
        if isinstance(values.rows, slice) and len(values.variables) > 2:
            adjusted[name] = values.variables
        else:
            merged[name] = Moments.of_variables(
                values.variables, group=cohort.cell[values.rows], groups=cohort.size
            )
    if adjusted:  # they mostly have the same covariates, which are merged once for all
        distinct = {id(variable): variable for variables in adjusted.values() for variable in variables}
        joint = Moments.of_variables(list(distinct.values()), group=cohort.cell, groups=cohort.size)
        places = {key: at for at, key in enumerate(distinct)}
        merged |= {name: joint.pick([places[id(it)] for it in own]) for name, own in adjusted.items()}
    return merged


def counted_rows(plan: Plan, metric: str, visitors: pa.Table, parts: Sequence[Floats]) -> Ints | slice:
    """The visitors whom the metric counts, given their `parts`."""
    counts = Names.of(visitors, "experiment").map(lambda name: metric in plan.metrics_of(name), bool)
    for part in parts:
        counts &= ~np.isnan(part)
    if (start := plan.measurements[metric].start) > instants.BEGINNING:
        counts &= numbers(visitors, "time") >= start
    return slice(None) if counts.all() else np.flatnonzero(counts)


class Counting:
    """Summarises the visitors who are due after one wait."""

    def __init__(self, plan: Plan, visitors: pa.Table, wait: Wait, merging: Merging = by_cell) -> None:
        self.plan, self.visitors, self.wait, self._merging = plan, visitors, wait, merging
        experiment, variant = Names.of(visitors, "experiment"), Names.of(visitors, "variant")
        window = numbers(visitors, "window")
        cell, examples = group(experiment.codes, variant.codes, window // plan.window_length)
        names = {"experiment": experiment[examples], "variant": variant[examples], "window": window[examples]}
        self.arms = Cohort(cell, names)
        self.metrics = self._metrics()

    def _metrics(self) -> dict[str, Values]:
        """The values of each metric that has this wait, and with no wait those of enrolment."""
        plan, visitors = self.plan, self.visitors
        metrics = {
            name: self._values(name, it) for name, it in plan.measurements.items() if it.wait == self.wait
        }
        if self.wait == Wait():
            metrics[ENROLLED] = Values(slice(None))
            for phase, rows in phases_of(plan, Names.of(visitors, "experiment"), numbers(visitors, "time")):
                metrics[phase_metric(ENROLLED, phase)] = Values(rows)
        return metrics

    @property
    def is_sparse(self) -> bool:
        """Whether so few visitors share a cell that they take less room than its many co-moments."""
        sizes = [it.size for it in waits(self.plan)[self.wait] if it.size > 2]
        return (
            len(self.visitors) * self.visitors.num_columns
            < self.arms.size * sum(size**2 for size in sizes) / 2
        )

    def _values(self, metric: str, measurement: Measurement) -> Values:
        parts = [part.of(self.visitors) for part in measurement.parts]
        if measurement.cuped:
            covariates = [covariate.of(self.visitors) for covariate in measurement.covariates.values()]
        else:
            covariates = self._shared_covariates if measurement.covariates else []
        rows, variables = counted_rows(self.plan, metric, self.visitors, parts), parts + covariates
        return Values(
            rows, measurement, variables if isinstance(rows, slice) else [it[rows] for it in variables]
        )

    @cached_property
    def _shared_covariates(self) -> list[Floats]:
        return [covariate.of(self.visitors) for covariate in self.plan.covariates.values()]

    def tables(self) -> Iterator[tuple[str, pa.Table]]:
        """Each table of its output, with its name."""
        for name, moments in self._merging(self.visitors, self.arms, self.metrics).items():
            columns = {**self.arms.names, "metric": Names.repeat(name, self.arms.size), **moments.columns()}
            yield "moments", select(table_of(columns), moments.n > 0)
        yield from ((BUCKETS, table) for table in self._buckets(self.arms, self.metrics))
        for cohort, metrics in (*self._segments(), *self._ages()):
            yield f"levels:{self.wait}", self._by_level(cohort, metrics)
            yield from ((LEVEL_BUCKETS, _in_a_level(table)) for table in self._buckets(cohort, metrics))

    def _segments(self) -> Iterator[tuple[Cohort, Mapping[str, Values]]]:
        for segment in self.plan.carried_segments if self.metrics else ():
            level = levels_of(self.plan, self.visitors, segment)
            cell, examples = group(self.arms.cell, level.codes)
            names = {name: column[self.arms.cell[examples]] for name, column in self.arms.names.items()}
            names |= {"segment": Names.repeat(segment, len(examples)), "level": level[examples]}
            yield Cohort(cell, names), self.metrics

    def _ages(self) -> Iterator[tuple[Cohort, Mapping[str, Values]]]:
        """The periods of `by_age`. Every visitor is in each, so each has the experiment's own enrolment."""
        plan, levels = self.plan, dict[str, dict[str, Values]]()
        for name, measurement in plan.measurements.items():
            for level, period in measurement.periods.items():
                if period.wait == self.wait:
                    levels.setdefault(level, {})[name] = self._values(name, period)
                if ENROLLED in self.metrics:
                    levels.setdefault(level, {}).update(self._enrolment())
        experiment = self.arms.names["experiment"]
        assert isinstance(experiment, Names)
        for level, metrics in levels.items():

            def level_in(name: str, level: str = level) -> str:
                has_it = any(level in plan.measurements[metric].periods for metric in plan.metrics_of(name))
                return level if has_it else ""

            names = {"segment": Names.repeat(AGE, self.arms.size), "level": experiment.rename(level_in)}
            yield Cohort(self.arms.cell, self.arms.names | names), metrics

    def _enrolment(self) -> dict[str, Values]:
        return {name: values for name, values in self.metrics.items() if not values.measurement}

    def _by_level(self, cohort: Cohort, metrics: Mapping[str, Values]) -> pa.Table:
        """The metrics lie side by side, since there may be nearly as many rows as visitors."""
        columns: dict[str, Names | Ints | Floats] = dict(cohort.names)
        for name, moments in self._merging(self.visitors, cohort, metrics).items():
            wanted = moments.columns() if metrics[name].variables else {"n": moments.n}
            columns |= {level_column(name, field): column for field, column in wanted.items()}
        return _in_a_level(table_of(columns))

    def _buckets(self, cohort: Cohort, metrics: Mapping[str, Values]) -> Iterator[pa.Table]:
        for name, (rows, measurement, _) in metrics.items():
            if measurement and measurement.buckets:
                visitors = self.visitors if isinstance(rows, slice) else self.visitors.take(rows)
                cell, bucket, columns = measurement.buckets.summarise(
                    measurement, visitors, cohort.cell[rows]
                )
                names = {key: column[cell] for key, column in cohort.names.items()}
                yield table_of(
                    {**names, "metric": Names.repeat(name, len(cell)), "bucket": bucket, **columns}
                )


def countings(plan: Plan, due: Tables) -> list[Counting]:
    """One for each table of visitors who are `due`."""
    return [Counting(plan, due[table_name(wait)], wait) for wait in waits(plan) if table_name(wait) in due]


def summaries(counted: Iterable[Counting]) -> Tables:
    """Gives `moments`, any `buckets`, and with segments the same for the levels."""
    tables: dict[str, list[pa.Table]] = {}
    for counting in counted:
        for name, table in counting.tables():
            tables.setdefault(name, []).append(table)
    return {name: concat(parts) for name, parts in tables.items()}


def _in_a_level(table: pa.Table) -> pa.Table:
    return select(table, ~Names.of(table, "level").equals(""))
