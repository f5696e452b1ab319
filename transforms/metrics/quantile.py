"""`quantile`: a percentile of an event's values, or of visitors' values."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
import pyarrow as pa
from pydantic import Field

from ...stats import quantiles
from ...stats.arrays import Floats, Ints
from ...stats.runs import sort_order
from ..keys.fields import Name
from ..tables.columns import group, numbers, view, whole
from ..tables.kernels import pc
from .assessed import Assessed
from .buckets import Arrivals, Buckets, Cells, Columns
from .kind import OfEvent, Part
from .measurement import Measurement
from .outcomes import Outcomes
from .variables import Measure

_CELLS = 1 << 17  # of the histograms that are built at a time


class Quantile(OfEvent):
    """Over an event's values, the figure is how many a visitor has."""

    figure = "values"
    reads = "amounts"
    lists_values = True
    has_early_look = False
    takes_covariates = False

    quantile: Annotated[float, Field(gt=0, lt=1, strict=True)] | None = None
    value: Name | None = None
    column: Name | None = None
    of: Part = None

    def mistakes(self) -> Iterator[str]:
        if self.quantile is None:
            yield "say which quantile, such as quantile = 0.95"
        if sum(map(bool, (self.event, self.column, self.of))) != 1:
            yield "a quantile takes one of `event`, `column` and `of`"
        if not self.event and (self.value or self.where):
            yield "`value` and `where` need `event`; with `of`, put them on that metric"

    @property
    def parts(self) -> tuple[Any, ...]:
        return (self.of,) if self.of else ()

    @property
    def buckets(self) -> Buckets:
        return Histograms(self.quantile or 0.5, of_events=bool(self.event))

    def update(self, so_far: Floats, outcomes: Outcomes, measure: Measure) -> Floats:
        visitor, _, values = outcomes.amounts(measure)
        outcomes.keep(measure, visitor, key=measure.keys(outcomes.visitors)[visitor], value=values)
        return so_far + np.bincount(visitor, minlength=len(so_far))


@dataclass(frozen=True)
class Histograms:
    share: float
    of_events: bool
    description: ClassVar[str] = "a quantile"

    def summarise(self, measurement: Measurement, visitors: pa.Table, cell: Ints) -> Cells:
        if self.of_events:
            lists = whole(visitors[measurement.measures[0].values_column])
            visitor, values = view(pc.list_parent_indices(lists)), view(lists.flatten())
        else:
            visitor, values = np.arange(len(visitors)), measurement.variables(visitors)[0]
        cell, bucket = cell[visitor], quantiles.bucket_of(values)
        row, examples = group(cell, bucket)
        columns = self.merge(quantiles.terms(visitor, values), row, len(examples))
        return Cells(cell[examples], bucket[examples], columns)

    def columns(self, measurement: Measurement, table: pa.Table) -> Columns:
        return {name: numbers(table, name) for name in quantiles.MERGES}

    def merge(self, columns: Columns, group: Ints, groups: int) -> Columns:
        merged = {}
        for name, (combine, empty) in quantiles.MERGES.items():
            merged[name] = np.full(groups, empty)
            combine.at(merged[name], group, columns[name])
        return merged

    def assess(self, measurement: Measurement, arrivals: Arrivals, n: Floats) -> Assessed:
        fewest = 10 / min(self.share, 1 - self.share) * (1 - 1e-12)
        assessed = []
        for windows, totals in self._running(arrivals, *n.shape):
            control = quantiles.Histogram({name: column[:1] for name, column in totals.items()})
            variants = quantiles.Histogram({name: column[1:] for name, column in totals.items()})
            n0, n1 = n[:1, windows], n[1:, windows]
            ready = np.minimum(n0, n1) >= max(measurement.min_visitors, 2)
            ready &= np.minimum(control.visitors, variants.visitors) >= fewest
            assessed.append(Assessed.of(quantiles.difference(control, variants, self.share, n0, n1), ready))
        return Assessed.joined(assessed, axis=1)

    def _running(self, arrivals: Arrivals, arms: int, windows: int) -> Iterator[tuple[slice, Columns]]:
        """The histograms so far by arm, window and bucket, for a few windows at a time."""
        arrivals = arrivals.take(sort_order(arrivals.window))
        place, examples = group(arrivals.bucket)
        buckets = max(len(examples), 1)
        step = max(1, _CELLS // (arms * buckets))
        totals = {name: np.full((arms, 1, buckets), empty) for name, (_, empty) in quantiles.MERGES.items()}
        for first in range(0, windows, step):
            count = min(step, windows - first)
            rows = slice(*np.searchsorted(arrivals.window, [first, first + count]))
            own = arrivals.take(rows)
            cell = (own.arm * count + own.window - first) * buckets + place[rows]
            for name, gains in self.merge(own.columns, cell, arms * count * buckets).items():
                combine, gains = quantiles.MERGES[name][0], gains.reshape(arms, count, buckets)
                gains[:, 0] = combine(gains[:, 0], totals[name][:, -1])
                totals[name] = combine.accumulate(gains, axis=1)
            yield slice(first, first + count), totals
