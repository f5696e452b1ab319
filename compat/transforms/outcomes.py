from dataclasses import dataclass

import pyarrow as pa

from ...stats.arrays import Floats
from ...transforms.attribute import outcomes
from ...transforms.metrics import variables
from ...transforms.metrics.count import Count
from ...transforms.metrics.outcomes import Outcomes
from ...transforms.metrics.sum import Sum
from ...transforms.plan import Plan
from ...transforms.tables.columns import concat
from ...transforms.tables.layers import Layers


@dataclass(frozen=True)
class Measure:
    """The count or the total of an event, from `start` to `end` after exposure."""

    event: str
    summed: bool
    start: int
    end: int

    @property
    def column(self) -> str:
        return _today(self).column


def _today(measure: Measure | variables.Measure) -> variables.Measure:
    if not isinstance(measure, Measure):
        return measure
    if measure.summed:
        return variables.Measure(Sum(event=measure.event), measure.start, measure.end, source="value")
    return variables.Measure(Count(event=measure.event), measure.start, measure.end)


def measures(plan: Plan, *, before: bool = False) -> list[Measure | variables.Measure]:
    found = []
    for measure in plan.measures_before if before else plan.measures:
        old = Measure(measure.events[0], measure.kind.figure == "sum", measure.start, measure.end)
        found.append(old if old.column == measure.column else measure)
    return found


def values(plan: Plan, metric: str, visitors: pa.Table) -> tuple[Floats, Floats | None]:
    first, *others = plan.measurements[metric].variables(visitors)
    return first, others[0] if others else None


def credit(visitors: pa.Table, events: pa.Table, wanted: list[Measure]) -> pa.Table:
    found = Outcomes(visitors, events, Layers({}, "values", "key"))
    return outcomes.credit(visitors, found, list(map(_today, wanted)))


def recall(history: pa.Table | None, events: pa.Table, wanted: list[Measure]) -> pa.Table:
    return concat([history, outcomes.relevant(events, list(map(_today, wanted)))])
