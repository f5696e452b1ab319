"""Drafts a `conversion_window` that holds nearly all of the sample's outcomes."""

import numpy as np
import pyarrow as pa

from ....stats.arrays import Ints
from ....transforms.metrics.variables import filter_flag
from ....transforms.plan import Metric, Plan
from ....transforms.tables.columns import Names, group, numbers
from ....transforms.tables.instants import DAY, SECOND, TIMELESS
from .metrics import is_goal
from .outline import Outline

_DAYS = (2, 3, 7, 14, 21, 30, 45, 60, 90, 180, 365)
_SLACK = 60 * SECOND  # missing the first day by less is no reason to wait another
_ENOUGH = 0.95  # of the outcomes, for the default to stay
_NEARLY_ALL = 0.99


def draft_window(outline: Outline, plan: Plan, rows: pa.Table) -> None:
    """Lengthens the plan's window for its goals, and gives a metric that needs still longer its own.

    Args:
        rows: The sample as stage 2 takes it under `plan`.
    """
    if plan.conversion_window != "24h" or not len(rows):
        return
    delays = _delays(plan, rows)
    own = {name: _of_metric(plan.parts(name)[0], rows, delays) for name in plan.metrics}
    days = {name: _days_needed(own[name]) for name in own if len(own[name])}
    if not days:
        return
    priced = {keys["event"] for keys in outline.metrics.values() if keys["type"] == "sum"}
    goals = [name for name in days if is_goal(name) or outline.metrics[name].get("event") in priced]
    slowest = max(goals or days, key=days.__getitem__)
    if days[slowest] > 1:
        outline.top["conversion_window"] = f"{days[slowest]}d"
        outline.remarks.append(
            f"Only {(own[slowest] <= DAY).mean():.0%} of {slowest!r} came within 24 hours of the exposure, "
            f"so `conversion_window` is {days[slowest]} days. Without --complete, a visitor waits that long "
            "to be counted."
        )
    for name in days:
        if days[name] > days[slowest]:
            outline.metrics[name]["conversion_window"] = f"{days[name]}d"


def _delays(plan: Plan, rows: pa.Table) -> Ints:
    """How long before each row its visitor last joined an experiment; -1 if they had joined none."""
    time = numbers(rows, "time")
    visitor = np.unique(numbers(rows, "visitor"), return_inverse=True)[1]
    exposes = ~Names.of(rows, "variant").equals("")
    experiment = Names.of(rows, "experiment").codes
    if plan.input.assignments:  # an assigned visitor's first event is their exposure
        exposes = np.isin(visitor, visitor[exposes]) & (time != TIMELESS)
        experiment = np.zeros_like(experiment)
    order = np.lexsort((~exposes, time, visitor))
    exposures = np.flatnonzero(exposes[order])
    seats, _ = group(visitor[order[exposures]], experiment[order[exposures]])
    joins = np.full(len(rows), -1)
    firsts = exposures[np.unique(seats, return_index=True)[1]]
    joins[firsts] = firsts
    latest = np.maximum.accumulate(joins)
    has_joined = (latest >= 0) & (visitor[order[latest]] == visitor[order])
    delays = np.full(len(rows), -1)
    delays[order[has_joined]] = time[order[has_joined]] - time[order[latest[has_joined]]]
    return delays


def _of_metric(metric: Metric, rows: pa.Table, delays: Ints) -> Ints:
    chosen = Names.of(rows, "event").map(metric.events.__contains__, bool) & (delays >= 0)
    if metric.where:
        chosen &= numbers(rows, filter_flag(metric.where), False).astype(bool)
    return delays[chosen]


def _days_needed(delays: Ints) -> int:
    if (delays <= DAY + _SLACK).mean() >= _ENOUGH:
        return 1
    return next((days for days in _DAYS if (delays <= days * DAY).mean() >= _NEARLY_ALL), _DAYS[-1])
