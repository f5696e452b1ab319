"""Stage 2: from a shard's events to moments for each arm, metric and window."""

import pyarrow as pa

from ..check import flaws
from ..check.events import event_schema
from ..folding import Folded, Timing, without, without_ended
from ..metrics.outcomes import Outcomes
from ..plan import Plan
from ..tables import instants
from ..tables.columns import Names, Tables, compact, concat, select
from ..tables.layers import Layers
from .counting import countings, summaries
from .due import due, is_pending, table_name
from .duplicates import without_repeats
from .earlier import Recent, with_history
from .early import pending_strata
from .enrolment import enrol_new, expose_assigned, tally_arms, within_span
from .forecast import tally_arrivals
from .interactions import forgotten, with_other_arms
from .orders import without_resent_orders
from .outcomes import credit, credited, relevant, tally_outcomes
from .waiting import split_assignments, take_due


def attribute(plan: Plan, state: Tables, batch: Tables, through: int, timing: Timing = Timing()) -> Folded:
    """Counts each visitor whose conversion window closes before `through`.

    The state holds the `roll` of enrolled visitors, the `pending` ones with their running figures and
    single `values`, the outcomes that a later exposure may look back on, recent `event_ids`, and visitors
    `assigned` but unseen. The next stage summarises the visitors who are in clusters, or are sparse.
    """
    folded = Folded({})
    assigned, events = split_assignments(plan, batch.get("rows", event_schema(plan).empty_table()))
    events, since = take_due(state, events, through, folded)
    events = _without_duplicates(plan, state, events, through, folded)
    exposures = _exposures(plan, state, events, assigned, through, folded)
    new = _enrol(plan, state, exposures, through, folded)
    new = with_history(plan, state, events, new, through, folded)

    values = Layers(state, "values", "key")
    values.expire(since)
    visitors, outcomes = _credit(plan, state, events, new, values, through, folded)
    pending = compact(select(visitors, is_pending(plan, visitors, through)))
    folded.state |= {"pending": pending, **values.state()}
    folded.levels["pending"].update(Names.of(pending, "experiment").counts())

    output = due(plan, visitors, values, since, through, timing.latest)
    counted = [] if plan.columns.cluster else countings(plan, output)
    dense = [counting for counting in counted if not counting.is_sparse]
    for counting in dense:
        del output[table_name(counting.wait)]
    output |= summaries(dense)
    folded.output = [output | pending_strata(plan, pending, through) if timing.early else output]

    covariates = {name: it for each in plan.measurements.values() for name, it in each.covariates.items()}
    shard = flaws.Shard(
        plan=plan,
        state=state,
        batch=batch,
        events=events,
        exposures=exposures,
        enrolled=new,
        covariates={name: covariate.of(new) for name, covariate in covariates.items()},
        through=through,
        outcomes=outcomes,
        counted=counted,
    )
    flaws.observe_shard(shard, folded)
    return folded


def _without_duplicates(
    plan: Plan, state: Tables, events: pa.Table, through: int, folded: Folded
) -> pa.Table:
    ids, older = Layers(state, "event_ids", "key"), Layers(state, "ids", "key")
    longest = max([instants.DAY, *(measure.end for measure in plan.measures)])
    keep_from = instants.BEGINNING if longest == instants.FOREVER else through - longest
    events, duplicates = without_repeats(events, ids, keep_from=keep_from, older=older)
    older.expire(keep_from)
    folded.state |= ids.state() | older.state()
    if plan.input.once_per:
        orders = Layers(state, "orders", "key")
        events, resent = without_resent_orders(events, orders)
        duplicates += resent
        folded.state |= orders.state()
    folded.tally["rows"]["duplicates"] += duplicates
    return events


def _exposures(
    plan: Plan, state: Tables, events: pa.Table, assigned: pa.Table, through: int, folded: Folded
) -> pa.Table:
    unread = {"event", "value", "event_id"}.intersection(events.column_names)
    exposures = select(events.drop_columns(list(unread)), ~Names.of(events, "variant").equals(""))
    if plan.input.assignments:
        implied, unseen = expose_assigned(plan, concat([state.get("assigned"), assigned]), events)
        exposures = concat([exposures, implied])
        folded.state["assigned"] = without_ended(plan, unseen, through)
    return select(exposures, within_span(plan, exposures))


def _enrol(plan: Plan, state: Tables, exposures: pa.Table, through: int, folded: Folded) -> pa.Table:
    """Gives the visitors who are new to an experiment."""
    roll, over = Layers(state, "roll", "seat"), forgotten(plan, through)
    new = with_other_arms(plan, enrol_new(plan, exposures, roll, folded.tally), roll)
    tally_arms(new, folded.tally)
    tally_arrivals(plan, state.get("pending"), new, folded.tally)
    roll.prune(lambda layer: without(layer, over))
    folded.state |= roll.state()
    return new


def _credit(
    plan: Plan, state: Tables, events: pa.Table, new: pa.Table, values: Layers, through: int, folded: Folded
) -> tuple[pa.Table, Outcomes | None]:
    """Gives the pending and the `new` visitors with the events added to their figures, and their outcomes."""
    recent = Recent(plan, state, folded)
    visitors = concat([state.get("pending"), recent.credit(new, values)])
    if not plan.measures:
        return visitors, None
    outcomes = Outcomes(visitors, relevant(events, plan.measures), values, plan.end_of)
    visitors = credit(visitors, outcomes, plan.measures)
    is_credited = credited(plan, outcomes)
    tally_outcomes(outcomes.events, is_credited, visitors, folded.tally)
    folded.tally["warnings"].update(outcomes.warnings)
    recent.keep(outcomes.events, is_credited, through)
    return visitors, outcomes
