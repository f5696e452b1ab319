"""`max`, `min`, `first` and `last`: one of the values of a visitor's events."""

from typing import ClassVar

import numpy as np

from ...stats.arrays import Floats, Ints
from ...stats.runs import Runs
from ..keys.fields import Name, Number
from ..tables.columns import numbers
from .caps import Capped
from .kind import OfEvent
from .outcomes import Outcomes
from .variables import Measure


class _Pick(OfEvent, Capped):
    """An event without a value is passed over. The figure is NaN until there is one."""

    reads = "amounts"
    initial = np.nan

    value: Name | None = None
    otherwise: Number = 0.0

    def update(self, so_far: Floats, outcomes: Outcomes, measure: Measure) -> Floats:
        visitor, event, values = outcomes.amounts(measure)
        runs, figure = Runs.of(visitor), so_far.copy()
        time = numbers(outcomes.events, "time")[event]
        figure[visitor[runs.starts]] = self._pick(so_far[visitor[runs.starts]], values, time, runs)
        return figure

    def _pick(self, so_far: Floats, values: Floats, time: Ints, runs: Runs) -> Floats:
        """The figure of each visitor, whose events are a run, in order of time."""
        raise NotImplementedError

    def finish(self, figure: Floats, measure: Measure) -> Floats:
        return np.where(np.isnan(figure), self.otherwise, figure)


class _Extreme(_Pick):
    keeps: ClassVar[np.ufunc]

    def _pick(self, so_far: Floats, values: Floats, time: Ints, runs: Runs) -> Floats:
        return self.keeps(so_far, runs.reduce(self.keeps, values))


class Max(_Extreme):
    figure = "max"
    keeps = np.fmax


class Min(_Extreme):
    figure = "min"
    keeps = np.fmin


class First(_Pick):
    figure = "first"

    def _pick(self, so_far: Floats, values: Floats, time: Ints, runs: Runs) -> Floats:
        return np.where(np.isnan(so_far), _greatest_at(time[runs.starts], values, time, runs), so_far)


class Last(_Pick):
    figure = "last"

    def _pick(self, so_far: Floats, values: Floats, time: Ints, runs: Runs) -> Floats:
        return _greatest_at(time[runs.lasts], values, time, runs)


def _greatest_at(instant: Ints, values: Floats, time: Ints, runs: Runs) -> Floats:
    return runs.reduce(np.maximum, np.where(time == runs.spread(instant), values, -np.inf))
