"""`sum`: the total of an event's values, less those of the events under `minus`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...stats.arrays import Floats
from ..keys.fields import Events, Name
from ..tables.columns import numbers
from .caps import Accumulating
from .kind import listed
from .outcomes import Outcomes
from .variables import Measure


class Sum(Accumulating):
    figure = "sum"
    reads = "amounts"
    from_summaries = True

    value: Name | None = None
    minus: Events | None = None

    def mistakes(self) -> Iterator[str]:
        yield from super().mistakes()
        if set(listed(self.event)) & set(listed(self.minus)):
            yield "an event cannot be in both `event` and `minus`"
        if self.minus and not self.event:
            yield 'say what `minus` is taken off, with event = "..."'

    @property
    def events(self) -> tuple[str, ...]:
        return listed(self.event) + listed(self.minus)

    @property
    def signature(self) -> tuple[Any, ...]:
        return listed(self.minus), ()

    def update(self, so_far: Floats, outcomes: Outcomes, measure: Measure) -> Floats:
        amounts = numbers(outcomes.events, measure.source or "", 0)
        if self.minus:
            amounts = np.where(outcomes.named(listed(self.minus)), -np.abs(amounts), amounts)
        found = outcomes.within(measure)
        return so_far + found.timeline.total(found.low, found.high, summed=True, amounts=amounts)
