"""`distinct`: how many different values a visitor's events have."""

from collections.abc import Iterator

import numpy as np

from ...stats.arrays import Floats
from ...stats.runs import Runs, sort_order
from ..keys.fields import Name
from ..tables.columns import numbers
from ..tables.hashing import pair
from .caps import Accumulating
from .outcomes import Outcomes
from .variables import Measure

MOST_DISTINCT = 10_000  # values of one visitor in one metric


class Distinct(Accumulating):
    figure = "distinct"
    reads = "ids"

    value: Name | None = None

    def mistakes(self) -> Iterator[str]:
        yield from super().mistakes()
        if not self.value:
            yield "say what to count the different values of, with `value`"

    def update(self, so_far: Floats, outcomes: Outcomes, measure: Measure) -> Floats:
        visitor, event = outcomes.within(measure).pairs()
        value = numbers(outcomes.events, measure.source or "", 0)[event]
        counts = (value != 0) & (so_far[visitor] < MOST_DISTINCT)
        visitor, value = visitor[counts], value[counts]
        keys = pair(measure.keys(outcomes.visitors)[visitor], value)
        order = sort_order(keys)
        new = order[Runs.of(keys[order]).starts]
        new = new[~outcomes.kept.has(keys[new])]

        total = so_far + np.bincount(visitor[new], minlength=len(so_far))
        if (total > MOST_DISTINCT).any():
            outcomes.warnings.add(
                f"A distinct count stops at {MOST_DISTINCT:,} values a visitor, and some have reached that."
            )
        new = new[total[visitor[new]] < MOST_DISTINCT]
        outcomes.keep(measure, visitor[new], key=keys[new])
        return np.minimum(total, MOST_DISTINCT)
