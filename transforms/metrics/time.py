"""`time`: the seconds from exposure to a visitor's first such event, or the whole conversion window."""

import numpy as np

from ...stats.arrays import Floats
from ..tables.instants import SECOND
from .caps import Capped
from .kind import OfEvent
from .outcomes import Outcomes
from .variables import Measure


class Time(OfEvent, Capped):
    figure = "time"
    initial = np.nan
    direction = "down"
    measures_time = True

    def update(self, so_far: Floats, outcomes: Outcomes, measure: Measure) -> Floats:
        found = outcomes.within(measure)
        seconds = (found.timeline.time_at(found.low) - outcomes.exposed) / SECOND
        return np.where(np.isnan(so_far) & (found.count > 0), seconds, so_far)

    def finish(self, figure: Floats, measure: Measure) -> Floats:
        return np.where(np.isnan(figure), max(measure.end, 0) / SECOND, figure)
