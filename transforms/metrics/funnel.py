"""`funnel`: whether some events occurred in order. The figure is the number of steps reached."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ...stats.arrays import Floats
from ..keys.fields import Names
from .kind import FromEvents, listed
from .outcomes import Outcomes
from .variables import Measure


class Funnel(FromEvents):
    figure = "funnel"

    steps: Names = ()

    def mistakes(self) -> Iterator[str]:
        if len(self.steps) < 2:
            yield 'a funnel takes two or more `steps`, such as ["cart", "purchase"]'

    @property
    def events(self) -> tuple[str, ...]:
        return listed(self.steps)

    @property
    def is_rate(self) -> bool:
        return True

    @property
    def signature(self) -> tuple[Any, ...]:
        return (), self.steps

    def update(self, so_far: Floats, outcomes: Outcomes, measure: Measure) -> Floats:
        """Takes the earliest event that will do for each step, since a later one is never a better choice."""
        reached, since, taken = so_far, outcomes.exposed + measure.start, {}
        for number, step in enumerate(self.steps):
            found = outcomes.within(measure, (step,))
            # One event does not make two steps.
            at = np.maximum(found.timeline.search(since), taken.get(step, -1) + 1)
            passes = (reached == number) & (at < found.high)
            taken[step] = np.where(passes, at, taken.get(step, -1))
            since = np.where(passes, found.timeline.time_at(at), since)
            reached = reached + passes
        return reached

    def finish(self, figure: Floats, measure: Measure) -> Floats:
        return np.floor(figure / len(self.steps))
