"""The check for one visitor whose value hides an effect."""

from collections.abc import Iterator
from typing import TypedDict

import numpy as np
import pyarrow as pa

from ...folding import Folded, without_ended
from ...metrics.caps import Capped
from ...metrics.measurement import Measurement
from ...plan import Plan
from ...tables.columns import Names, Tables, concat, numbers, select, table_of
from .base import SIGNS, Check, Log, Shard
from .strata import LARGEST, summed

_VALUES = SIGNS + "values"
_NOTE = "outlier"
_KEYS = ("experiment", "variant", "metric")  # the variant is always "", and only routes the rows
_LEAST_POSITIVE = 40  # values, below which no percentile would cap the largest
_ENOUGH_FOR_99 = 200
_MOST_WARNINGS = 5


class Outlier(TypedDict):
    metric: str
    value: float
    share: float  # of the squared deviations from the experiment's mean
    positive: int


class Outliers(Check):
    """One visitor who holds over half of the variance of an undecided metric."""

    def observe_shard(self, shard: Shard, folded: Folded) -> None:
        tables = [
            _sums(name, Names.of(counting.visitors, "experiment")[rows], variables[0])
            for counting in shard.counted
            for name, (rows, measurement, variables) in counting.metrics.items()
            if measurement and _takes_a_cap(measurement) and len(variables[0])
        ]
        if tables:
            folded.output = [*folded.output, {_VALUES: concat(tables)}]

    def observe_experiments(
        self, plan: Plan, state: Tables, batch: Tables, through: int, folded: Folded
    ) -> None:
        if not (parts := [table for table in (state.get(_VALUES), batch.get(_VALUES)) if table]):
            return
        sums = summed(concat(parts), _KEYS)
        folded.state[_VALUES] = without_ended(plan, sums, through)
        running = Names.of(folded.state[_VALUES], "experiment").counts()
        n, total, squares, positive, top = (
            numbers(sums, it) for it in ("n", "total", "squares", "positive", LARGEST)
        )
        scatter = squares - total**2 / n
        share = (top - total / n) ** 2 / np.where(scatter > 1e-9 * squares, scatter, np.inf)
        experiment, metric = Names.of(sums, "experiment"), Names.of(sums, "metric")
        for row in np.flatnonzero((share > 0.5) & (positive >= _LEAST_POSITIVE)):
            outlier = Outlier(
                metric=metric.name(row),
                value=float(top[row]),
                share=float(share[row]),
                positive=int(positive[row]),
            )
            tally = folded.levels if experiment.name(row) in running else folded.tally
            tally.note(_NOTE, experiment.name(row), outlier)

    def warnings(self, log: Log) -> Iterator[str]:
        found = [(name, each) for name in log.experiments for each in log.tally.noted(_NOTE, name)]
        if not (found and log.latest):
            return
        rows = select(log.latest, Names.of(log.latest, "decision").equals("undecided"))
        undecided = set(zip(rows["experiment"].to_pylist(), rows["metric"].to_pylist(), strict=True))
        found = [(name, each) for name, each in found if (name, each["metric"]) in undecided]
        for name, outlier in found[:_MOST_WARNINGS]:
            cap = "99%" if outlier["positive"] >= _ENOUGH_FOR_99 else "95%"
            yield (
                f"In {name!r}, one visitor's value of {outlier['value']:,.10g} holds {outlier['share']:.0%} "
                f"of the variance of {outlier['metric']!r}, which is undecided. Next time set cap = "
                f'"{cap}" for that metric. A cap that is chosen after seeing the results does not keep the '
                "test's guarantee."
            )
        if more := len(found[_MOST_WARNINGS:]):
            yield f"One visitor holds over half of the variance in {more:,} more undecided metrics."


def _takes_a_cap(measurement: Measurement) -> bool:
    kind = measurement.kind
    return isinstance(kind, Capped) and not kind.is_rate and not measurement.buckets


def _sums(metric: str, experiment: Names, values: np.ndarray) -> pa.Table:
    """A row for each experiment. Most visitors have a value of 0, which only adds to the count."""
    size, rows = len(experiment.vocabulary), np.flatnonzero(values != 0)
    codes, values = experiment.codes[rows].astype(np.intp), values[rows]
    top = np.zeros(size)
    np.maximum.at(top, codes, values)
    names = Names(np.arange(size), experiment.vocabulary), Names.repeat("", size), Names.repeat(metric, size)
    n = np.bincount(experiment.codes, minlength=size)
    terms = {"total": values, "squares": values**2, "positive": values > 0}
    sums = {name: np.bincount(codes, term, size).astype(float) for name, term in terms.items()}
    return select(table_of({**dict(zip(_KEYS, names, strict=True)), "n": n, **sums, LARGEST: top}), n > 0)
