"""Stage 2: from a shard's events to moments for each arm, metric and window."""

import numpy as np
import pyarrow as pa

from ..check import flaws
from ..check.events import event_schema
from ..folding import Folded, without_ended
from ..metrics.outcomes import Outcomes
from ..plan import Plan
from ..tables import instants
from ..tables.columns import Names, Tables, compact, concat, numbers, select
from ..tables.layers import Layers
from .counting import counted
from .duplicates import without_repeats
from .enrolment import enrol_new, expose_assigned, tally_arms, within_span
from .orders import without_resent_orders
from .outcomes import credit, credited, relevant, tally_outcomes
from .waiting import split_assignments, take_due


def attribute(plan: Plan, state: Tables, batch: Tables, through: int) -> Folded:
    """Counts each visitor whose conversion window closes before `through`.

    The state holds the `roll` of enrolled visitors, the `pending` ones with their running figures and
    distinct `values`, the `history` that CUPED looks back on, recent `event_ids`, and visitors
    `assigned` but unseen.
    """
    folded = Folded({})
    assigned, events = split_assignments(plan, batch.get("rows", event_schema(plan).empty_table()))
    events, since = take_due(state, events, through, folded)

    delays = {metric: plan.delay(metric) for metric in plan.metrics}
    ids, older = Layers(state, "event_ids", "key"), Layers(state, "ids", "key")
    keep_from = through - max(*delays.values(), instants.DAY)
    events, duplicates = without_repeats(events, ids, keep_from=keep_from, older=older)
    older.expire(keep_from)
    folded.tally["rows"]["duplicates"] += duplicates
    if plan.input.once_per:
        orders = Layers(state, "orders", "key")
        events, resent = without_resent_orders(events, orders)
        folded.tally["rows"]["duplicates"] += resent
        folded.state |= orders.state()

    exposures, new = _enrol(plan, state, events, assigned, through, folded)
    new = _look_back(plan, state, events, new, through, folded)
    visitors, values = concat([state.get("pending"), new]), Layers(state, "values", "key")
    values.expire(since)
    if plan.measures:
        outcomes = Outcomes(visitors, relevant(events, plan.measures), values)
        visitors = credit(visitors, outcomes, plan.measures)
        tally_outcomes(outcomes.events, credited(plan, outcomes), visitors, folded.tally)
        folded.tally["warnings"].update(outcomes.warnings)
    folded.output = [counted(plan, visitors, since, through)]

    def wait(experiment: str) -> int:
        return max(map(delays.__getitem__, plan.metrics_of(experiment)))

    closes = numbers(visitors, "time") + Names.of(visitors, "experiment").map(wait, np.int64)
    pending = compact(select(visitors, closes >= through))
    folded.levels["pending"].update(Names.of(pending, "experiment").counts())
    folded.state |= {"pending": pending, **ids.state(), **older.state(), **values.state()}
    shard = flaws.Shard(
        plan=plan,
        state=state,
        batch=batch,
        events=events,
        exposures=exposures,
        enrolled=new,
        covariates={
            name: it.of(new) for each in plan.measurements.values() for name, it in each.covariates.items()
        },
        through=through,
    )
    flaws.observe_shard(shard, folded)
    return folded


def _enrol(
    plan: Plan, state: Tables, events: pa.Table, assigned: pa.Table, through: int, folded: Folded
) -> tuple[pa.Table, pa.Table]:
    exposures = select(events, ~Names.of(events, "variant").equals(""))
    if plan.input.assignments:
        implied, unseen = expose_assigned(plan, concat([state.get("assigned"), assigned]), events)
        exposures = concat([exposures, implied])
        folded.state["assigned"] = without_ended(plan, unseen, through)
    roll = Layers(state, "roll", "seat")
    exposures = select(exposures, within_span(plan, exposures))
    new = enrol_new(plan, exposures, roll, folded.tally)
    roll.prune(lambda layer: without_ended(plan, layer, through))
    folded.state |= roll.state()
    tally_arms(new, folded.tally)
    return exposures, new


def _look_back(
    plan: Plan, state: Tables, events: pa.Table, new: pa.Table, through: int, folded: Folded
) -> pa.Table:
    """The `new` visitors with their figures from before exposure."""
    if not (earlier := plan.measures_before):
        return new
    history, recent = Layers(state, "history", "visitor"), relevant(events, earlier)
    past = concat([*history.all_of(np.unique(numbers(new, "visitor"))), recent])
    new = credit(new, Outcomes(new, past, Layers({}, "values", "key")), earlier)
    history.expire(through + min(measure.start for measure in earlier))
    history.add(recent)
    folded.state |= history.state()
    return new
