"""`count`: how often an event occurred. `binary`: whether it did, or a column of yes and no."""

from collections.abc import Iterator

import numpy as np

from ...stats.arrays import Floats
from ..keys.fields import Name
from .caps import Accumulating
from .kind import OfEvent
from .outcomes import Outcomes
from .variables import Measure


class _Counting(OfEvent):
    figure = "count"
    from_summaries = True

    def update(self, so_far: Floats, outcomes: Outcomes, measure: Measure) -> Floats:
        return so_far + outcomes.within(measure).count


class Count(_Counting, Accumulating):
    pass


class Binary(_Counting):
    column: Name | None = None

    def mistakes(self) -> Iterator[str]:
        if self.event and self.column:
            yield "give `event` or `column`, not both"

    @property
    def is_rate(self) -> bool:
        return True

    def finish(self, figure: Floats, measure: Measure) -> Floats:
        return np.minimum(figure, 1)
