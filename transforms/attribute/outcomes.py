"""Credits outcomes to the exposures that can claim them."""

from collections import defaultdict

import numpy as np
import pyarrow as pa

from ...stats.arrays import Bools
from ..metrics.outcomes import Outcomes
from ..metrics.variables import Measure
from ..plan import Plan
from ..tables.columns import Names, numbers, replaced, select
from ..tables.tally import Tally


def credit(visitors: pa.Table, outcomes: Outcomes, measures: list[Measure]) -> pa.Table:
    """`visitors` with the outcomes added to the running figure of each measure."""
    figures = {}
    for measure in measures:
        figure = numbers(visitors, measure.column, measure.kind.initial).astype(float)
        is_known = measure.column in visitors.column_names  # or else all are alike, and need no gathering
        so_far = figure[outcomes.matched] if is_known else figure[: len(outcomes.matched)].copy()
        figure[outcomes.matched] = measure.kind.update(so_far, outcomes, measure)
        figures[measure.column] = figure
    return replaced(visitors, figures)


def relevant(events: pa.Table, measures: list[Measure]) -> pa.Table:
    """The rows and columns of `events` that the measures read."""
    names = {name for measure in measures for name in measure.events}
    read = {"visitor", "time", "event", *(name for it in measures for name in (it.source, it.flag))}
    columns = [name for name in events.column_names if name in read]
    return select(events.select(columns), Names.of(events, "event").map(names.__contains__, bool))


def credited(plan: Plan, outcomes: Outcomes) -> Bools:
    """Which events count towards a metric of some experiment that their visitor is in."""
    selections = defaultdict(set)
    for name, measurement in plan.measurements.items():
        unused = tuple(each for each in plan.experiments if name not in plan.metrics_of(each))
        for measure in measurement.measures:
            selections[measure.start, measure.end, measurement.start, unused].add(
                (measure.events, measure.flag)
            )

    found = np.zeros(len(outcomes.events), bool)
    for (start, end, since, unused), selected in selections.items():
        counts = outcomes.exposed >= since
        if unused:
            counts &= ~Names.of(outcomes.visitors, "experiment").map(unused.__contains__, bool)
        named = np.logical_or.reduce([outcomes.named(events, flag) for events, flag in selected])
        found |= named & outcomes.covered(start, end, counts)
    return found


def tally_outcomes(events: pa.Table, credited: Bools, visitors: pa.Table, tally: Tally) -> None:
    """Tallies each event: how many were seen, were `credited`, and had an exposed visitor."""
    event = Names.of(events, "event")
    seen, counted = event.counts(), event[credited].counts()
    tally["seen"].update(seen)
    tally["credited"].update(counted)
    if seen.keys() - counted.keys():
        known = np.isin(numbers(events, "visitor"), numbers(visitors, "visitor"))
        tally["of known visitors"].update(event[known].counts())
