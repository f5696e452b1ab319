"""The keys that reshape a visitor's value: `cap`, at a number or a percentile, and `at_least`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
import pyarrow as pa
from pydantic import AfterValidator, Discriminator, Tag

from ...stats import caps
from ...stats.arrays import Floats, Ints
from ...stats.moments import Moments, column_names
from ..keys.fields import FORM, Number
from ..tables.columns import group, numbers
from .assessed import Assessed
from .buckets import Arrivals, Buckets, Cells, Columns
from .kind import Kind, OfEvent
from .measurement import Measurement
from .variables import Measure


def _percentile(text: str) -> str:
    if not (re.fullmatch(r"\d+(\.\d+)? ?%", text) and 0 < float(text[:-1]) <= 100):
        raise ValueError(f'{text!r} is no cap; write a number without quotes, or a percentile such as "99%"')
    return text


def _form(value: Any) -> str:
    return FORM + ("percentile" if isinstance(value, str) else "number")


Cap = Annotated[
    Annotated[Number, Tag(FORM + "number")]
    | Annotated[str, AfterValidator(_percentile), Tag(FORM + "percentile")],
    Discriminator(_form),
]


class Capped(Kind):
    """A kind whose values may be capped."""

    cap: Cap | None = None

    @property
    def limit(self) -> float | None:
        return None if isinstance(self.cap, str) else self.cap

    @property
    def buckets(self) -> Buckets | None:
        return PercentileCap(float(self.cap[:-1]) / 100) if isinstance(self.cap, str) else None


class Accumulating(OfEvent, Capped):
    """A kind whose figure adds up, so that a metric can also ask whether it reaches a threshold."""

    at_least: Number | None = None

    def mistakes(self) -> Iterator[str]:
        if self.is_rate and self.cap is not None:
            yield "with `at_least` a value is 0 or 1, and needs no `cap`; remove one"

    @property
    def is_rate(self) -> bool:
        return self.at_least is not None

    def finish(self, figure: Floats, measure: Measure) -> Floats:
        if self.at_least is None:
            return figure
        # In binary, 0.1 + 0.7 falls just short of 0.8.
        return (figure >= self.at_least - 1e-12 * abs(self.at_least)).astype(float)


@dataclass(frozen=True)
class PercentileCap:
    """Moments by bucket, from which those under any cap follow."""

    share: float
    description: ClassVar[str] = "a percentile `cap`"

    def summarise(self, measurement: Measurement, visitors: pa.Table, cell: Ints) -> Cells:
        variables = measurement.variables(visitors)
        bucket = caps.bucket_of(variables[0])
        row, examples = group(cell, bucket)
        moments = Moments.of_variables(variables, group=row, groups=len(examples))
        return Cells(cell[examples], bucket[examples], moments.columns())

    def columns(self, measurement: Measurement, table: pa.Table) -> Columns:
        return {name: numbers(table, name, 0.0) for name in column_names(measurement.size)}

    def merge(self, columns: Columns, group: Ints, groups: int) -> Columns:
        return Moments.named(columns).pooled(group=group, groups=groups).columns()

    def assess(self, measurement: Measurement, arrivals: Arrivals, n: Floats) -> Assessed:
        arms, windows = n.shape
        chosen = self._choose(arrivals, windows)
        totals = Moments.named({name: np.zeros(n.shape) for name in arrivals.columns})
        for bucket in np.unique(chosen).tolist():  # few, since the cap soon settles
            at = np.flatnonzero(chosen == bucket)
            so_far = arrivals.take(np.flatnonzero(arrivals.window <= at[-1]))
            cap = caps.cap_of(np.array([bucket])).item()
            moments = caps.capped(Moments.named(so_far.columns), so_far.bucket > bucket, cap)
            cell = so_far.arm * len(at) + np.searchsorted(at, so_far.window)
            running = (
                moments.pooled(group=cell, groups=arms * len(at))
                .map(lambda it: it.reshape(arms, -1))
                .so_far()
            )
            for name, column in running.columns().items():
                totals.columns()[name][:, at] = column
        assessed = measurement.assess(totals[np.zeros(arms - 1, np.int64)], totals[1:])
        cap = np.where(chosen > 0, caps.cap_of(chosen), np.nan)
        return assessed._replace(cap=np.broadcast_to(cap, assessed.status.shape))

    def _choose(self, arrivals: Arrivals, windows: int) -> Ints:
        """The bucket of the cap at each window."""
        if not len(arrivals.bucket):
            return np.zeros(windows, np.int64)
        place, examples = group(arrivals.bucket)
        cell = arrivals.window * len(examples) + place
        counts = np.bincount(cell, arrivals.columns["n"], windows * len(examples)).reshape(windows, -1)
        return caps.choose(arrivals.bucket[examples], counts.cumsum(axis=0), self.share)
