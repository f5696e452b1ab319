"""Gives new visitors their outcomes from before exposure, which an earlier step may have read."""

import pyarrow as pa

from ...stats.arrays import Bools
from ..folding import Folded
from ..metrics.outcomes import Outcomes
from ..plan import Plan
from ..tables.columns import Names, Tables, compact, concat, distinct, numbers, replaced, select
from ..tables.layers import Layers
from .outcomes import credit, credited, relevant


def with_history(
    plan: Plan, state: Tables, events: pa.Table, new: pa.Table, through: int, folded: Folded
) -> pa.Table:
    """The `new` visitors with the figures of their covariates. The state's `history` has the events."""
    if not (measures := plan.measures_before):
        return new
    history, events = Layers(state, "history", "visitor"), relevant(events, measures)
    past = concat([*history.all_of(distinct(numbers(new, "visitor"))), events])
    new = credit(new, Outcomes(new, past, Layers({}, "values", "key")), measures)
    history.expire(through + min(measure.start for measure in measures))
    history.add(events)
    folded.state |= history.state()
    return new


class Recent:
    """The state's `recent` outcomes, which a metric with a negative `after` may yet credit."""

    def __init__(self, plan: Plan, state: Tables, folded: Folded) -> None:
        self._plan, self._folded, self._events = plan, folded, state.get("recent")
        self._measures = [measure for measure in plan.measures if measure.start < 0]

    def credit(self, new: pa.Table, kept: Layers) -> pa.Table:
        """The `new` visitors with those of earlier steps added to their figures."""
        if self._events is None or not self._measures:
            return new
        outcomes = Outcomes(new, self._events, kept, self._plan.end_of)
        before, now = numbers(self._events, "credited", False), credited(self._plan, outcomes)
        self._folded.tally["credited"].update(Names.of(self._events, "event")[now & ~before].counts())
        self._events = replaced(self._events, {"credited": before | now})
        return credit(new, outcomes, self._measures)

    def keep(self, events: pa.Table, is_credited: Bools, through: int) -> None:
        """Adds this step's outcomes, and drops all that are too old for a later exposure."""
        if self._measures:
            since = through + min(measure.start for measure in self._measures)
            parts = self._events, replaced(events, {"credited": is_credited})
            kept = (select(part, numbers(part, "time") >= since) for part in parts if part is not None)
            self._folded.state["recent"] = compact(concat(kept))
