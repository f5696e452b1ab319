"""Stage 2: from a shard's events to moments for each arm, metric and window."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from ..stats.arrays import Bools
from ..stats.moments import Moments
from . import instants
from .columns import Names, Tables, compact, concat, group, numbers, select, table_of
from .duplicates import deduplicate
from .enrolment import enrol, expose_assigned, tally_arms, within_span
from .events import event_schema
from .folding import ENROLLED, Folded, without_ended
from .outcomes import credit, measures, recall, values
from .plan import Plan
from .waiting import take_due


def attribute(plan: Plan, state: Tables, batch: Tables, through: int) -> Folded:
    """Counts each visitor whose conversion window closes before `through`.

    The state holds the `roll` of enrolled visitors, the `pending` ones with their running totals,
    the `history` that CUPED looks back on, recent event `ids`, and visitors `assigned` but unseen.
    """
    folded = Folded({})
    events = batch.get("rows", event_schema(plan).empty_table())
    assigned = None
    if plan.input.assignments:
        untimed = numbers(events, "time") == instants.TIMELESS
        assigned, events = concat([state.get("assigned"), select(events, untimed)]), select(events, ~untimed)
    due, since = take_due(state, events, through, folded)

    longest = max(map(plan.delay, plan.metrics))
    events, ids = deduplicate(due, state.get("ids"), keep_from=through - max(longest, instants.DAY))
    folded.tally["rows"]["duplicates"] += len(due) - len(events)

    exposures = select(events, ~Names.of(events, "variant").equals(""))
    if assigned is not None:
        implied, assigned = expose_assigned(plan, assigned, events)
        exposures = concat([exposures, implied])
        folded.state["assigned"] = without_ended(plan, assigned, through)
    exposures = select(exposures, within_span(plan, exposures))
    new, roll = enrol(plan, exposures, state.get("roll"), folded.tally)
    tally_arms(new, folded.tally)

    if earlier := measures(plan, before=True):
        history = recall(state.get("history"), events, earlier)
        new = credit(new, history, earlier)
        needed = numbers(history, "time") >= through + min(measure.start for measure in earlier)
        folded.state["history"] = compact(select(history, needed))
    visitors = credit(concat([state.get("pending"), new]), events, measures(plan))
    folded.output = [{"moments": concat(_count(plan, visitors, since, through))}]

    def wait(experiment: str) -> int:
        return max(map(delays.__getitem__, plan.metrics_of(experiment)))

    delays = {metric: plan.delay(metric) for metric in plan.metrics}
    closes = numbers(visitors, "time") + Names.of(visitors, "experiment").map(wait, np.int64)
    pending = compact(select(visitors, closes >= through))
    folded.levels["pending"].update(Names.of(pending, "experiment").counts())
    folded.state |= {"pending": pending, "roll": without_ended(plan, roll, through)}
    if ids is not None:
        folded.state["ids"] = ids
    return folded


def _count(plan: Plan, visitors: pa.Table, since: int, through: int) -> Iterator[pa.Table]:
    """The moments of the visitors whose windows close in [since, through)."""
    for delay in {0, *map(plan.delay, plan.metrics)}:
        closes = numbers(visitors, "time") + delay
        counted = select(visitors, (since <= closes) & (closes < through))
        experiment, variant = Names.of(counted, "experiment"), Names.of(counted, "variant")
        window = (numbers(counted, "time") + delay) // plan.window_length
        cell, examples = group(experiment.codes, variant.codes, window)
        cells = table_of(
            {
                "experiment": experiment[examples],
                "variant": variant[examples],
                "window": (window[examples] + 1) * plan.window_length,
            }
        )
        if delay == 0:
            n = np.bincount(cell).astype(float)
            yield _rows(cells, ENROLLED, Moments(n, np.zeros_like(n), np.zeros_like(n)))
        for metric in (name for name in plan.metrics if plan.delay(name) == delay):
            y, x = values(plan, metric, counted)
            known = _takes(plan, experiment, metric) & ~np.isnan(y if x is None else y + x)
            rows = slice(None) if known.all() else known
            x = None if x is None else x[rows]
            yield _rows(cells, metric, Moments.of(y[rows], x, group=cell[rows], groups=len(cells)))


def _takes(plan: Plan, experiment: Names, metric: str) -> Bools:
    return experiment.map(lambda name: metric in plan.metrics_of(name), bool)


def _rows(cells: pa.Table, metric: str, moments: Moments) -> pa.Table:
    table = cells.append_column("metric", Names.repeat(metric, len(cells)).arrow())
    for name, column in moments.columns().items():
        table = table.append_column(name, pa.array(column))
    return select(table, moments.n > 0)
